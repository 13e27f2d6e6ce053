//! Advice to the system about pages of memory.

/// Asks for huge pages under memory that is about to be written. torch's allocator does not, and the kernels read
/// small pages more slowly.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn prefer_huge_pages(bytes: &[u8]) {
    #[cfg(target_os = "linux")]
    // SAFETY: this advice changes no contents, so it does no harm to neighbours on the first and the last page.
    unsafe {
        advise(bytes, libc::MADV_HUGEPAGE)
    };
}

/// Takes the pages under `bytes` out of the process's resident set. They are read again when next touched.
///
/// # Safety
///
/// `bytes` must lie in a read-only, shared mapping of a file.
#[cfg_attr(not(unix), allow(unused_variables))]
pub unsafe fn release_pages(bytes: &[u8]) {
    #[cfg(unix)]
    // SAFETY: a mapping is whole pages, whose contents are the file's whether they are resident or not.
    unsafe {
        advise(bytes, libc::MADV_DONTNEED)
    };
}

/// # Safety
///
/// The advice must be harmless for every page that `bytes` touches.
#[cfg(unix)]
unsafe fn advise(bytes: &[u8], advice: libc::c_int) {
    if !bytes.is_empty() {
        // SAFETY: the range is widened only to the start of its first page.
        unsafe {
            let lead = bytes.as_ptr().addr() % libc::sysconf(libc::_SC_PAGESIZE) as usize;
            libc::madvise(bytes.as_ptr().wrapping_sub(lead).cast_mut().cast(), lead + bytes.len(), advice);
        }
    }
}

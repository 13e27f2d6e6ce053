//! Gives the memory of mapped files back.

/// Takes the pages under `bytes` out of the process's resident set. They are read again when next touched.
///
/// # Safety
///
/// `bytes` must lie in a read-only, shared mapping of a file.
#[cfg_attr(not(unix), allow(unused_variables))]
pub unsafe fn release_pages(bytes: &[u8]) {
    #[cfg(unix)]
    if !bytes.is_empty() {
        // SAFETY: a mapping is whole pages, so the widened range stays inside it, and its contents are the file's
        // whether they are resident or not.
        unsafe {
            let lead = bytes.as_ptr().addr() % libc::sysconf(libc::_SC_PAGESIZE) as usize;
            libc::madvise(bytes.as_ptr().wrapping_sub(lead).cast_mut().cast(), lead + bytes.len(), libc::MADV_DONTNEED);
        }
    }
}

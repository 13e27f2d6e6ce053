//! Advice to the system about pages of memory.

/// Runs `write` on memory that is to end up on huge pages. torch's allocator does not ask for them, and the kernels
/// read small pages more slowly.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub fn on_huge_pages<T>(bytes: &mut [u8], write: impl FnOnce(&mut [u8]) -> T) -> T {
    const HUGE_PAGE: usize = 2 << 20;
    let (start, end) = (bytes.as_ptr().addr(), bytes.as_ptr().addr() + bytes.len());
    let advise = |start: usize, end: usize, advice| {
        // SAFETY: both kinds of advice change no contents, and the system refuses them where they do not apply.
        unsafe { libc::madvise(std::ptr::without_provenance_mut(start), end.saturating_sub(start), advice) };
    };
    advise(start.next_multiple_of(HUGE_PAGE), end / HUGE_PAGE * HUGE_PAGE, libc::MADV_HUGEPAGE);
    let outcome = write(bytes);
    // This reaches pages that were in use before, and those shared with neighbours, which are mostly other layers.
    advise(start / HUGE_PAGE * HUGE_PAGE, end.next_multiple_of(HUGE_PAGE), libc::MADV_COLLAPSE);
    outcome
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn on_huge_pages<T>(bytes: &mut [u8], write: impl FnOnce(&mut [u8]) -> T) -> T {
    write(bytes)
}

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

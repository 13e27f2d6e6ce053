//! Advice to the system about pages of memory.

const HUGE_PAGE: usize = 2 << 20;

/// Runs `write` on memory that is to end up on huge pages. torch's allocator does not ask for them, and the kernels
/// read small pages more slowly.
pub fn on_huge_pages<T>(bytes: &mut [u8], write: impl FnOnce(&mut [u8]) -> T) -> T {
    let (start, end) = (bytes.as_ptr().addr(), bytes.as_ptr().addr() + bytes.len());
    let outcome = fresh(bytes, write);
    // This reaches pages that were in use before, and those shared with neighbours, which are mostly other layers.
    advise(start / HUGE_PAGE * HUGE_PAGE, end.next_multiple_of(HUGE_PAGE), true);
    outcome
}

/// Runs `write` on memory that may never have been touched. Faults on small pages would cost more than the writing.
pub fn fresh<V, T>(values: &mut [V], write: impl FnOnce(&mut [V]) -> T) -> T {
    let start = values.as_ptr().addr();
    advise(start.next_multiple_of(HUGE_PAGE), (start + size_of_val(values)) / HUGE_PAGE * HUGE_PAGE, false);
    write(values)
}

#[cfg_attr(not(all(target_os = "linux", target_env = "gnu")), allow(unused_variables))]
fn advise(start: usize, end: usize, collapses: bool) {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if start < end {
        let advice = if collapses { libc::MADV_COLLAPSE } else { libc::MADV_HUGEPAGE };
        // SAFETY: both kinds of advice change no contents, and the system refuses them where they do not apply.
        unsafe { libc::madvise(std::ptr::without_provenance_mut(start), end - start, advice) };
    }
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

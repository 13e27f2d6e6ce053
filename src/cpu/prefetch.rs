//! Software prefetching that also keeps the hardware's stream prefetcher engaged.
//!
//! A core has too few miss buffers to reach its bandwidth by software prefetches alone; the L2 prefetcher must help,
//! and it follows only misses that arrive in order. The kernels read a group's lines out of order, and the compiler
//! and the core both reorder independent prefetches. So each prefetch here depends on the one before it, and they
//! are spread through the loop. On Zen 4 that streams odd widths half as fast again as a plain burst does.

/// Two blocks of 4-bit codes. A kernel that goes through a block in turns reads most of its lines in the first.
const DISTANCE: usize = 8192;
pub(super) const CACHE_LINE: usize = 64;

/// Prefetches the start of `data`: the part that a [`Prefetcher`] is already past.
#[inline]
pub(super) fn start<T>(data: &[T]) {
    let mut next = Prefetcher(data.as_ptr().addr());
    (0..size_of_val(data).min(DISTANCE).div_ceil(CACHE_LINE)).for_each(|_| next.step());
}

/// The next line to prefetch. It may run past the data, because a prefetch never faults.
pub(super) struct Prefetcher(usize);

impl Prefetcher {
    #[inline(always)]
    pub fn ahead_of<T>(data: &[T]) -> Self {
        Self(data.as_ptr().addr() + DISTANCE)
    }

    /// Moves on by one line.
    #[inline(always)]
    pub fn step(&mut self) {
        // SAFETY: the two instructions change only this integer and the flags.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::asm!("prefetcht0 [{0}]", "add {0}, {1}", inout(reg) self.0, const CACHE_LINE, options(nomem, nostack));
        }
        // SAFETY: the two instructions change only this integer.
        #[cfg(target_arch = "aarch64")]
        unsafe {
            std::arch::asm!("prfm pldl1keep, [{0}]", "add {0}, {0}, {1}", inout(reg) self.0, const CACHE_LINE, options(nomem, nostack, preserves_flags));
        }
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        {
            self.0 += CACHE_LINE;
        }
    }

    /// Moves on by the whole lines that are due when `bytes` are read in `parts` equal parts, and this is `part`.
    #[inline(always)]
    pub fn keep_up(&mut self, bytes: usize, part: usize, parts: usize) {
        let lines = bytes / CACHE_LINE;
        for _ in (lines * part).div_ceil(parts)..(lines * (part + 1)).div_ceil(parts) {
            self.step();
        }
    }
}

//! Memory for weights, on huge pages where the system has them.
//!
//! On small pages TLB misses halve a core's bandwidth, and the hardware prefetcher stops every 4 KB. Most layers are
//! smaller than a few huge pages, so layers are laid end to end in large shared mappings.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use memmap2::{MmapOptions, MmapRaw};

use super::prefetch::CACHE_LINE;
use crate::error::error;
use crate::{Result, memory};

const HUGE_PAGE: usize = 2 << 20;
/// The least address space of a mapping. Only what is written becomes resident.
const MAPPING: usize = 64 << 20;

/// The newest mapping, and where its unused part starts. No part of a mapping is given out twice.
static NEWEST: Mutex<(Weak<MmapRaw>, usize)> = Mutex::new((Weak::new(), 0));

/// Zeroed bytes that start on a cache line.
#[derive(Debug)]
pub(crate) struct Pages {
    mapping: Arc<MmapRaw>,
    start: usize,
    len: usize,
}

impl Pages {
    pub fn new(len: usize) -> Result<Self> {
        memory::ensure_room(len as u64, "the layer")?;
        let mut newest = NEWEST.lock().unwrap_or_else(PoisonError::into_inner);
        let (mapping, start) = match newest.0.upgrade() {
            Some(mapping) if newest.1 + len <= mapping.len() => (mapping, newest.1),
            _ => {
                let mapping = MmapOptions::new().len(len.max(MAPPING) + HUGE_PAGE).map_anon();
                let mapping =
                    MmapRaw::from(mapping.map_err(|cause| error!(OutOfMemory, "{len} bytes of weights: {cause}"))?);
                // Only a hint: a kernel without transparent huge pages refuses it.
                #[cfg(target_os = "linux")]
                let _ = mapping.advise(memmap2::Advice::HugePage);
                let start = mapping.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
                (Arc::new(mapping), start)
            }
        };
        *newest = (Arc::downgrade(&mapping), (start + len).next_multiple_of(CACHE_LINE));
        Ok(Self { mapping, start, len })
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range lies within a live anonymous mapping, and was given to this value alone.
        unsafe { std::slice::from_raw_parts(self.mapping.as_ptr().add(self.start), self.len) }
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.mapping.as_mut_ptr().add(self.start), self.len) }
    }
}

/// Gives the memory back even while other layers keep the mapping.
#[cfg(unix)]
impl Drop for Pages {
    fn drop(&mut self) {
        /// A multiple of every system's small page.
        const PAGE: usize = 64 << 10;
        let base = self.mapping.as_ptr().addr();
        let (first, end) = ((base + self.start).next_multiple_of(PAGE), (base + self.start + self.len) / PAGE * PAGE);
        if first < end {
            // SAFETY: these whole pages lie within this value's own range, which nothing reads again.
            let _ = unsafe {
                self.mapping.unchecked_advise_range(memmap2::UncheckedAdvice::DontNeed, first - base, end - first)
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dropping_a_neighbour_leaves_the_others_intact() {
        let sizes = [0, 1, 100_001, 300_000, 65_536, MAPPING + 1, 200_003, 77];
        let mut all: Vec<Pages> = sizes.iter().map(|&size| Pages::new(size).unwrap()).collect();
        for pages in &mut all {
            assert!(pages.as_ptr().addr().is_multiple_of(CACHE_LINE) && pages.iter().all(|&byte| byte == 0));
            pages.fill(7);
        }
        for index in [3, 4, 1] {
            all.remove(index);
            assert!(all.iter().all(|pages| pages.iter().all(|&byte| byte == 7)));
        }
    }
}

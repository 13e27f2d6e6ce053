//! Memory for weights, and a way for threads to write disjoint parts of one slice.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};

use memmap2::MmapMut;

use crate::error::error;
use crate::{Result, memory};

/// Zeroed bytes that start on a page. Large ones ask for huge pages, without which TLB misses cap the bandwidth.
#[derive(Debug)]
pub(crate) struct Pages(MmapMut);

impl Pages {
    pub fn new(bytes: usize) -> Result<Self> {
        memory::ensure_room(bytes as u64, "the layer")?;
        let map =
            MmapMut::map_anon(bytes).map_err(|cause| error!(OutOfMemory, "{bytes} bytes for weights: {cause}"))?;
        // Only a hint: a kernel without transparent huge pages refuses it.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        Ok(Self(map))
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

/// A mutable slice that several threads write to, each in its own places.
pub(crate) struct SharedSlice<'a, T> {
    start: *mut T,
    len: usize,
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: the only access is `part`, whose callers keep their ranges apart; that is like sending `&mut [T]`.
unsafe impl<T: Send> Sync for SharedSlice<'_, T> {}

impl<'a, T> SharedSlice<'a, T> {
    pub fn new(slice: &'a mut [T]) -> Self {
        Self { start: slice.as_mut_ptr(), len: slice.len(), borrow: PhantomData }
    }

    /// # Safety
    ///
    /// No other part that is alive at the same time may overlap `range`.
    #[expect(clippy::mut_from_ref, reason = "the caller guarantees that parts do not overlap")]
    pub unsafe fn part(&self, range: Range<usize>) -> &mut [T] {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: the range is within the borrowed slice, and the caller rules out aliasing.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(range.start), range.len()) }
    }
}

//! GPU memory for the layers that we allocate.
//!
//! The driver rounds an allocation up to 2 MiB, which would waste a tenth of a model. So a layer keeps as many whole
//! tiles as fill such pages in an allocation of its own. The rest, and its tables, share a slab with other layers.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use cudarc::driver::result;
use cudarc::driver::sys::CUstream;

use super::capture::{Capture, beside_captures};
use super::driver::{Context, failure};
use super::layout::{Part, Shape};
use super::pending::Pending;
use crate::Result;
use crate::error::ensure;

/// What the kernels' widest load needs.
const IMAGE_ALIGNMENT: u64 = 16;
const PAGE: usize = 2 << 20;
/// One small layer can keep its whole slab alive, so slabs stay small.
const MOST_SLAB_BYTES: usize = 8 * PAGE;
/// A new slab may be this share of those that there are.
const SLAB_GROWTH: usize = 8;

static SLABS: Mutex<Vec<Slab>> = Mutex::new(Vec::new());

/// Space is given out from the start of a slab, and never twice. The slab goes with its last layer.
struct Slab {
    context: u64,
    allocation: Weak<Allocation>,
    used: usize,
    bytes: usize,
}

#[derive(Debug)]
struct Allocation {
    address: u64,
    context: Context,
    context_id: u64,
}

/// The memory of one or more layers. It is empty where they borrow theirs.
#[derive(Debug, Default)]
pub(super) struct Holding {
    /// It is dropped first, and waits.
    calls: Pending,
    allocations: Vec<Arc<Allocation>>,
    /// With the driver's rounding, and without what other layers have or may yet get of a slab.
    pub bytes: usize,
}

impl Holding {
    /// Uploads one layer's image.
    pub fn add(&mut self, context: &Context, shape: &Shape, image: &[u8]) -> Result<Part> {
        let whole_pages = (image.len() - shape.bytes_before(0)) / PAGE * PAGE;
        let head_tiles = shape.tiles() - whole_pages.checked_div(shape.tile_bytes as usize).unwrap_or(0) as u32;
        let (head, tail) = image.split_at(shape.bytes_before(head_tiles));

        let head_address = self.add_whole(context, head)?;
        if tail.is_empty() {
            return Ok(shape.at(head_address, head_tiles, 0));
        }
        let tail_address = self.fill(context, Allocation::new(context, tail.len())?, 0, tail)?;
        self.bytes += tail.len().next_multiple_of(PAGE);
        Ok(shape.at(head_address, head_tiles, tail_address))
    }

    /// Uploads an image that must lie in one piece, and gives its address.
    pub fn add_whole(&mut self, context: &Context, image: &[u8]) -> Result<u64> {
        let (slab, offset) = share(context, image.len())?;
        self.bytes += image.len();
        self.fill(context, slab, offset, image)
    }

    /// Runs `enqueue` in `context`, and keeps the memory for the work that it puts on `stream`.
    ///
    /// # Safety
    ///
    /// The stream must be a live one of the context, which must be that of the memory.
    pub unsafe fn use_on(
        &self,
        context: &Context,
        stream: CUstream,
        enqueue: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        context.enter(|| {
            // A call that fails may have made some of its launches.
            let outcome = enqueue();
            if self.allocations.is_empty() {
                return outcome;
            }
            // SAFETY: the caller vouches for the stream, and the context is current.
            outcome.and(unsafe {
                match Capture::of(stream)? {
                    Some(capture) => self.allocations.iter().try_for_each(|allocation| capture.keep(allocation)),
                    None => self.calls.note(context, stream),
                }
            })
        })
    }

    fn fill(&mut self, context: &Context, allocation: Arc<Allocation>, offset: usize, data: &[u8]) -> Result<u64> {
        let address = allocation.address + offset as u64;
        self.allocations.push(allocation);
        // SAFETY: that much of the allocation was set aside for `data`.
        unsafe { upload(context, address, data) }?;
        Ok(address)
    }
}

/// Fails unless so many `bytes` of the caller's at `address` can hold an image.
pub(super) fn ensure_borrowable(address: u64, bytes: usize, image_bytes: usize) -> Result<()> {
    ensure!(address != 0, InvalidInput, "the weights' memory is a null pointer");
    ensure!(
        address.is_multiple_of(IMAGE_ALIGNMENT),
        InvalidInput,
        "the weights' memory is at {address:#x}, which is not aligned to {IMAGE_ALIGNMENT} bytes"
    );
    ensure!(
        bytes >= image_bytes && address.checked_add(bytes as u64).is_some(),
        InvalidInput,
        "the weights' memory has {bytes} bytes, but the layer needs {image_bytes}"
    );
    Ok(())
}

/// When this returns, the data is there for work on any stream.
///
/// # Safety
///
/// `address` must be the context's, with room for `data`, and nothing else may be using that room.
pub(super) unsafe fn upload(context: &Context, address: u64, data: &[u8]) -> Result<()> {
    context.enter(|| {
        // SAFETY: the caller vouches for the memory.
        unsafe { result::memcpy_htod_sync(address, data) }.map_err(failure("uploading the layer"))?;
        // A copy from pageable memory may return once it is staged, and non-blocking streams do not wait for it.
        // SAFETY: the null stream always exists.
        unsafe { result::stream::synchronize(result::stream::null()) }.map_err(failure("uploading the layer"))
    })
}

/// Sets `bytes` aside in the first slab that has them, and gives their offset there.
fn share(context: &Context, bytes: usize) -> Result<(Arc<Allocation>, usize)> {
    let id = context.id()?;
    let mut slabs = SLABS.lock().unwrap_or_else(PoisonError::into_inner);
    slabs.retain(|slab| slab.allocation.strong_count() > 0);

    let mut held = 0;
    for slab in slabs.iter_mut().filter(|slab| slab.context == id) {
        held += slab.bytes;
        if slab.used + bytes <= slab.bytes
            && let Some(allocation) = slab.allocation.upgrade()
        {
            slab.used += bytes;
            return Ok((allocation, slab.used - bytes));
        }
    }
    // With room for several, the end that is too short for another is a small share.
    let slab_bytes =
        (held / SLAB_GROWTH).max(held.min(4 * bytes)).min(MOST_SLAB_BYTES).max(bytes).next_multiple_of(PAGE);
    let allocation = Allocation::new(context, slab_bytes)?;
    slabs.push(Slab { context: id, allocation: Arc::downgrade(&allocation), used: bytes, bytes: slab_bytes });
    Ok((allocation, 0))
}

impl Allocation {
    fn new(context: &Context, bytes: usize) -> Result<Arc<Self>> {
        // SAFETY: `enter` makes a context current.
        let address =
            context.enter(|| unsafe { result::malloc_sync(bytes) }.map_err(failure("allocating the layer")))?;
        Ok(Arc::new(Self { address, context: context.clone(), context_id: context.id()? }))
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // A graph may release it after its context has gone, and the address may by then be another's.
        if self.context.id().ok() != Some(self.context_id) {
            return;
        }
        // SAFETY: the allocation is ours, its layers have waited for their calls, and no graph keeps it.
        let free = || unsafe { result::free_sync(self.address) }.map_err(failure("freeing"));
        // A garbage collector may drop a layer during a capture. Errors are dropped: at exit the driver may be gone.
        let _ = self.context.enter(|| beside_captures(free));
    }
}

//! Zeroed counters, and scratch memory, for stacks whose allocator keeps nothing between calls.
//!
//! They cannot be the stack's memory: a graph's private pool must hold nothing that outlives its outputs, and vLLM's
//! sleep mode would lose their zeros.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::{self, ThreadId};

use cudarc::driver::result::{self, stream::StreamKind};
use cudarc::driver::sys::CUstream;

use super::COUNTER_BYTES;
use super::capture::{Capture, beside_captures};
use super::driver::{failure, stream_id};
use crate::Result;

/// One page of the driver's.
const SLAB_BYTES: usize = 2 << 20;
/// So many streams get this much scratch memory, which spares their eager calls an allocation.
const MOST_SCRATCHES: usize = 8;
pub(super) const SCRATCH_BYTES: usize = 16 << 20;
/// The handle that names another stream in each thread.
const PER_THREAD: usize = 2;

/// The sets of one context. Calls that follow each other on a stream share one.
#[derive(Debug, Default)]
pub(super) struct CounterPool(Mutex<Sets>);

#[derive(Debug, Default)]
struct Sets {
    free: Vec<u64>,
    of_streams: BTreeMap<u64, u64>,
    /// By the address of their stream's counters. Each is locked while a call's launches are enqueued.
    scratches: BTreeMap<u64, Arc<Mutex<u64>>>,
    /// A graph may run on any stream, so each capture has its own.
    of_captures: BTreeMap<u64, Vec<(Branch, u64)>>,
}

/// One of a capture's streams. The driver gives no stream's id during a capture.
type Branch = (usize, Option<ThreadId>);

/// Gives a capture's sets back when its graph has gone.
struct Lease(Weak<CounterPool>, u64);

impl CounterPool {
    /// Counters that no work which may run beside the stream's next call uses.
    ///
    /// # Safety
    ///
    /// The pool's context must be current, and the stream live.
    pub unsafe fn get(self: &Arc<Self>, stream: CUstream, capture: Option<Capture>) -> Result<u64> {
        let mut sets = self.lock();
        let Some(capture) = capture else {
            // SAFETY: the stream is live.
            let id = unsafe { stream_id(stream) }?;
            if !sets.of_streams.contains_key(&id) {
                let address = sets.take()?;
                sets.of_streams.insert(id, address);
            }
            return Ok(sets.of_streams[&id]);
        };

        let branch = (stream.addr(), (stream.addr() == PER_THREAD).then(|| thread::current().id()));
        let branches = sets.of_captures.get(&capture.id);
        if let Some(&(_, address)) = branches.into_iter().flatten().find(|(own, _)| *own == branch) {
            return Ok(address);
        }
        let address = sets.take()?;
        sets.of_captures.entry(capture.id).or_default().push((branch, address));
        drop(sets);
        capture.keep(&Arc::new(Lease(Arc::downgrade(self), capture.id)))?;
        Ok(address)
    }

    /// The address of the scratch memory of the stream that has these counters. The pool's context must be current.
    pub fn scratch(&self, counters: u64) -> Option<Arc<Mutex<u64>>> {
        let scratches = &mut self.lock().scratches;
        if !scratches.contains_key(&counters) && scratches.len() < MOST_SCRATCHES {
            // SAFETY: a context is current, and the kernels read nothing of a workspace that they have not written.
            let address =
                beside_captures(|| unsafe { result::malloc_sync(SCRATCH_BYTES) }.map_err(failure("allocating")));
            scratches.insert(counters, Arc::new(Mutex::new(address.ok()?)));
        }
        scratches.get(&counters).cloned()
    }

    fn lock(&self) -> MutexGuard<'_, Sets> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Sets {
    fn take(&mut self) -> Result<u64> {
        if let Some(address) = self.free.pop() {
            return Ok(address);
        }
        let slab = beside_captures(|| zeroed_slab().map_err(failure("allocating counters")))?;
        self.free.extend((slab..slab + SLAB_BYTES as u64).step_by(COUNTER_BYTES).skip(1));
        Ok(slab)
    }
}

/// It is cleared on a stream of its own, since the legacy stream may not be used during a capture.
fn zeroed_slab() -> Result<u64, result::DriverError> {
    let stream = result::stream::create(StreamKind::NonBlocking)?;
    // SAFETY: the memory that is cleared is that which was just allocated, and the stream is used nowhere else.
    unsafe {
        let slab = result::malloc_sync(SLAB_BYTES).and_then(|slab| {
            result::memset_d8_async(slab, 0, SLAB_BYTES, stream)?;
            result::stream::synchronize(stream).map(|()| slab)
        });
        result::stream::destroy(stream).and(slab)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(pool) = self.0.upgrade() else { return };
        let mut sets = pool.lock();
        let branches = sets.of_captures.remove(&self.1).unwrap_or_default();
        sets.free.extend(branches.into_iter().map(|(_, address)| address));
    }
}

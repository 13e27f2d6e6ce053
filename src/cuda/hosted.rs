//! What a stack such as PyTorch needs beside the raw calls. It owns the memory, the streams and the contexts.

use std::any::Any;
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::sync::{Arc, Mutex, PoisonError};

use super::capture::Capture;
use super::counters::SCRATCH_BYTES;
use super::driver::Context;
use super::kernels::Kernels;
use super::{CudaLayer, RawCall};
use crate::Result;

/// Runs `action` in a context of GPU number `ordinal`, and gives it that context's id. That is the thread's own context
/// if it is on this GPU, such as a green one, and otherwise the primary one. The thread's own stays current.
pub fn on_gpu<T>(ordinal: usize, action: impl FnOnce(u64) -> T) -> Result<T> {
    static PRIMARY: Mutex<BTreeMap<usize, Context>> = Mutex::new(BTreeMap::new());
    // SAFETY: a context is not destroyed while it is current on a thread that is using it.
    if let Some(own) = unsafe { Context::current_on(ordinal) }? {
        return own.id().map(action);
    }
    let mut primaries = PRIMARY.lock().unwrap_or_else(PoisonError::into_inner);
    let primary = match primaries.get(&ordinal) {
        Some(primary) => primary.clone(),
        None => primaries.entry(ordinal).or_insert(Context::primary_for_good(ordinal)?).clone(),
    };
    drop(primaries);
    primary.enter(|| primary.id().map(action))
}

/// Loads the kernels, so that the first call need not.
pub fn prepare(ordinal: usize) -> Result<()> {
    // SAFETY: the context is current, and so alive, for the length of the call.
    on_gpu(ordinal, |_| Kernels::get(&unsafe { Context::current() }?).map(drop))?
}

/// A stream that is about to be given work.
#[derive(Clone, Copy)]
pub struct Stream {
    handle: *mut c_void,
    capture: Option<Capture>,
}

impl Stream {
    /// # Safety
    ///
    /// While the result is used, the stream must be live, its context current, and no capture may begin or end on it.
    pub unsafe fn new(handle: *mut c_void) -> Result<Self> {
        // SAFETY: the caller vouches for the stream.
        Ok(Self { handle, capture: unsafe { Capture::of(handle.cast()) }? })
    }

    /// As the raw calls take it.
    pub fn handle(self) -> *mut c_void {
        self.handle
    }

    /// Enqueues a product in the layer's context, which must be current, with counters that are ours.
    ///
    /// Without a `workspace` it takes the stream's scratch memory. If that does not serve it enqueues nothing, and
    /// gives the bytes of the workspace to try again with.
    ///
    /// # Safety
    ///
    /// As for [`CudaLayer::matmul_raw`], for the call that `call` makes of a workspace's address and size.
    pub unsafe fn matmul(
        self,
        layer: &CudaLayer,
        tokens: usize,
        workspace: Option<u64>,
        call: impl FnOnce(u64, usize) -> RawCall,
    ) -> Result<Option<usize>> {
        let (pool, bytes) = (&layer.kernels.counters, layer.plan(tokens.max(1))?.workspace_bytes());
        // SAFETY: the pool's context is current, and `new` was promised a live stream.
        let counters = unsafe { pool.get(self.handle.cast(), self.capture) }?;
        // SAFETY: the counters are this stream's alone, and the caller vouches for the rest.
        let enqueue = |address| unsafe { layer.matmul_raw(self.handle, &call(address, bytes).counters(counters)) };
        if let Some(address) = workspace {
            return enqueue(address).map(|()| None);
        }
        match (self.capture.is_none() && bytes <= SCRATCH_BYTES).then(|| pool.scratch(counters)).flatten() {
            Some(scratch) => {
                // Another thread's launches on this stream must not come between this call's.
                let address = scratch.lock().unwrap_or_else(PoisonError::into_inner);
                enqueue(*address).map(|()| None)
            }
            None => Ok(Some(bytes)),
        }
    }

    /// If the stream is capturing, has its graph keep the value that `make` gives.
    pub fn keep_in_graph<T: Any + Send + Sync>(self, make: impl FnOnce() -> Arc<T>) -> Result<()> {
        self.capture.map_or(Ok(()), |capture| capture.keep(&make()))
    }
}

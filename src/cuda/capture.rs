//! Working beside the capture of CUDA graphs, and keeping what a graph uses alive for as long as the graph.

use std::any::Any;
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::{Arc, Mutex, PoisonError};

use cudarc::driver::sys::{self, CUgraph, CUstream, CUstreamCaptureMode};

use super::driver::{failure, loaded};
use crate::Result;

/// `cuStreamGetCaptureInfo_v2`. Every driver has it, but cudarc binds it only for some toolkits.
pub(super) type CaptureInfo =
    unsafe extern "C" fn(CUstream, *mut u32, *mut u64, *mut CUgraph, *mut c_void, *mut c_void) -> sys::CUresult;

type Value = Arc<dyn Any + Send + Sync>;

/// What each live graph keeps, by the id of its capture and then by address.
static KEPT: Mutex<BTreeMap<u64, BTreeMap<usize, Value>>> = Mutex::new(BTreeMap::new());

/// A capture that is under way.
#[derive(Clone, Copy)]
pub(super) struct Capture {
    pub id: u64,
    graph: CUgraph,
}

impl Capture {
    /// # Safety
    ///
    /// The stream must be live, and the result must not be used once its capture has ended.
    pub unsafe fn of(stream: CUstream) -> Result<Option<Self>> {
        const ACTIVE: u32 = sys::CUstreamCaptureStatus::CU_STREAM_CAPTURE_STATUS_ACTIVE as u32;
        let (mut status, mut id, mut graph) = (0, 0, null_mut());
        // SAFETY: the results go to live variables, and the last two may be declined.
        let outcome =
            unsafe { (loaded()?.capture_info)(stream, &mut status, &mut id, &mut graph, null_mut(), null_mut()) };
        outcome.result().map_err(failure("asking whether the stream is capturing"))?;
        Ok((status == ACTIVE).then_some(Self { id, graph }))
    }

    /// Keeps a value until the graph and all its executables are destroyed, and their last launch has ended.
    pub fn keep(self, value: &Arc<impl Any + Send + Sync>) -> Result<()> {
        let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
        if !kept.contains_key(&self.id) {
            const NO_DESTRUCTOR_SYNC: u32 = sys::CUuserObject_flags::CU_USER_OBJECT_NO_DESTRUCTOR_SYNC as u32;
            const MOVE: u32 = sys::CUuserObjectRetain_flags::CU_GRAPH_USER_OBJECT_MOVE as u32;
            let (mut object, id) = (null_mut(), std::ptr::without_provenance_mut(self.id as usize));
            // SAFETY: the graph is live while it is captured, and takes over the object's one reference.
            unsafe {
                sys::cuUserObjectCreate(&mut object, id, Some(release), 1, NO_DESTRUCTOR_SYNC)
                    .result()
                    .and_then(|()| sys::cuGraphRetainUserObject(self.graph, object, 1, MOVE).result())
            }
            .map_err(failure("attaching memory to a graph"))?;
        }
        kept.entry(self.id).or_default().insert(Arc::as_ptr(value).addr(), value.clone());
        Ok(())
    }
}

/// The driver's thread may neither block nor call the driver, so another thread drops the values.
extern "C" fn release(id: *mut c_void) {
    let id = id.addr() as u64;
    // With no thread to be had, they are kept for good.
    let _ = std::thread::Builder::new().spawn(move || {
        let values = KEPT.lock().unwrap_or_else(PoisonError::into_inner).remove(&id);
        drop(values);
    });
}

/// Runs driver calls that touch no capturing stream, but that would spoil any capture in the thread's usual mode:
/// allocating, freeing, loading a module, and waiting for an event or a stream.
pub(super) fn beside_captures<T>(action: impl FnOnce() -> Result<T>) -> Result<T> {
    let mut mode = CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_RELAXED;
    let mut exchange = || {
        // SAFETY: the mode is a live variable, and the second exchange restores the thread's own.
        unsafe { sys::cuThreadExchangeStreamCaptureMode(&mut mode) }
            .result()
            .map_err(failure("setting the capture mode"))
    };
    exchange()?;
    let outcome = action();
    exchange().and(outcome)
}

//! What the process keeps for each GPU: its context, and the zeroed counters that spare a call its memset.
//!
//! The counters are not torch's memory. A graph's private pool must hold nothing that outlives its outputs, and
//! vLLM's sleep mode would lose their zeros.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, PoisonError};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use watersic::cuda::cudarc::driver::sys::CUstreamCaptureStatus;
use watersic::cuda::cudarc::driver::{CudaContext, DriverError, result};
use watersic::cuda::{self, COUNTER_BYTES};

use crate::work::exception;

/// Enough for the graphs that vLLM captures of a large model. Later calls go without.
const SETS: usize = 4096;
/// Calls of more tokens have no use for counters.
const FEW_TOKENS: usize = 16;

pub struct Gpu {
    context: Arc<CudaContext>,
    counters: Mutex<Counters>,
}

#[derive(Default)]
struct Counters {
    /// The address of all the sets, once they are allocated.
    memory: Option<u64>,
    taken: usize,
    of_stream: HashMap<usize, u64>,
}

impl Gpu {
    /// Makes the GPU's primary context current on this thread.
    pub fn enter(ordinal: usize) -> PyResult<&'static Self> {
        static GPUS: Mutex<BTreeMap<usize, &Gpu>> = Mutex::new(BTreeMap::new());
        let mut gpus = GPUS.lock().unwrap_or_else(PoisonError::into_inner);
        let gpu = match gpus.get(&ordinal) {
            Some(&gpu) => gpu,
            None => {
                let gpu = Self { context: cuda::context(ordinal).map_err(exception)?, counters: Mutex::default() };
                *gpus.entry(ordinal).or_insert(Box::leak(Box::new(gpu)))
            }
        };
        gpu.context.bind_to_thread().map_err(failure)?;
        Ok(gpu)
    }

    /// Counters that no work which may run beside this call uses. The context must be current.
    ///
    /// The calls on a stream share one set. A captured call gets its own, since its graph may run on any stream.
    pub fn counters(&self, stream: usize, tokens: usize) -> PyResult<Option<u64>> {
        // SAFETY: the package passes a live stream of this context.
        let status = unsafe { result::stream::is_capturing(stream as *mut _) }.map_err(failure)?;
        let mut counters = self.counters.lock().unwrap_or_else(PoisonError::into_inner);
        if status != CUstreamCaptureStatus::CU_STREAM_CAPTURE_STATUS_NONE {
            return Ok(if tokens <= FEW_TOKENS { counters.take() } else { None });
        }
        if counters.memory.is_none() {
            counters.memory = self.allocate().ok();
        }
        let found = counters.of_stream.get(&stream).copied().or_else(|| counters.take());
        counters.of_stream.extend(found.map(|address| (stream, address)));
        Ok(found)
    }

    fn allocate(&self) -> Result<u64, DriverError> {
        // SAFETY: the context is current, and the memory that is cleared is that which was just allocated.
        let address = unsafe {
            let address = result::malloc_sync(SETS * COUNTER_BYTES)?;
            result::memset_d8_sync(address, 0, SETS * COUNTER_BYTES)?;
            address
        };
        // torch's streams do not wait for the one that clears it.
        self.context.default_stream().synchronize()?;
        Ok(address)
    }
}

impl Counters {
    fn take(&mut self) -> Option<u64> {
        let address = self.memory.filter(|_| self.taken < SETS)? + (self.taken * COUNTER_BYTES) as u64;
        self.taken += 1;
        Some(address)
    }
}

fn failure(cause: DriverError) -> PyErr {
    PyRuntimeError::new_err(format!("the CUDA driver failed: {cause}"))
}

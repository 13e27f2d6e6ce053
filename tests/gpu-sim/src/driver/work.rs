//! The work that streams carry out, at once or when a graph replays it.

use std::ffi::c_void;
use std::sync::Arc;

use super::plant::Plants;
use super::queues::Queue;
use super::state::{Context, Driver, lock};
use super::{Handle, report};
use crate::error::{Result, bail};
use crate::exec::{self, Shape};
use crate::kernel::Kernel;
use crate::memory::Footprint;

#[derive(Clone)]
pub(super) struct Job {
    pub context: Context,
    pub work: Work,
}

#[derive(Clone)]
pub(super) enum Work {
    Launch { kernel: Arc<Kernel>, shape: Shape, params: Vec<u8>, overlaps: bool },
    Fill { address: u64, size: usize, word: [u8; 4] },
    Upload { address: u64, host: HostBuffer },
    Download { address: u64, host: HostBuffer },
    Copy { address: u64, size: usize, source: u64, source_context: Context },
}

/// Host memory that a copy reads or writes whenever it runs.
#[derive(Clone, Copy)]
pub(super) struct HostBuffer {
    address: usize,
    size: usize,
}

impl HostBuffer {
    /// # Safety
    /// `pointer` must be valid for the copy's access of `size` bytes each time that the copy runs.
    pub unsafe fn new(pointer: *const c_void, size: usize) -> Self {
        Self { address: pointer.expose_provenance(), size }
    }

    fn pointer(self) -> Result<*mut u8> {
        if self.address == 0 {
            bail!(InvalidValue, "the host pointer is null");
        }
        Ok(std::ptr::with_exposed_provenance_mut(self.address))
    }
}

/// Makes a piece of work for the stream's context, then captures or runs it.
pub(super) fn submit(stream: Handle, make: impl FnOnce(&mut Driver, &Context) -> Result<Work>) -> Result {
    let (job, queue, seed, plants) = Driver::with(|driver| {
        driver.enter_stream(stream)?;
        let context = driver.context_of(stream)?;
        let work = make(driver, &context)?;
        Ok((driver.capture(stream, Job { context, work })?, driver.queue(stream)?, driver.seed, driver.plants.clone()))
    })?;
    job.map_or(Ok(()), |job| job.run(stream, queue, seed, &plants))
}

impl Job {
    fn run(self, stream: Handle, queue: Queue, seed: u64, plants: &Plants) -> Result {
        let Context { memory, queues, .. } = &self.context;
        // Anything but an overlapping launch starts only when the stream's kernels have ended.
        let mut unfinished = lock(queues).overlappable.remove(&queue).unwrap_or_default();
        match self.work {
            Work::Fill { size: 0, .. } | Work::Copy { size: 0, .. } => Ok(()),
            Work::Upload { host, .. } | Work::Download { host, .. } if host.size == 0 => Ok(()),
            Work::Launch { kernel, .. } if !plants.lets_run(&kernel.name)? => Ok(()),
            Work::Launch { kernel, shape, params, overlaps } => {
                let (mut rng, counting) = report::launch_settings(seed);
                let overlapped = overlaps.then_some(&unfinished);
                let outcome = exec::launch(&kernel, shape, &params, overlapped, &mut lock(memory), &mut rng, counting)
                    .and_then(|outcome| lock(queues).add(queue, &kernel, &outcome).map(|()| outcome))
                    .map_err(|error| error.at(format!("kernel `{}`", kernel.name)))?;
                if !overlaps {
                    unfinished = Footprint::default();
                }
                unfinished.add(&outcome.written);
                lock(queues).overlappable.insert(queue, unfinished);
                report::record_launch(&kernel, stream, shape, outcome);
                Ok(())
            }
            Work::Fill { address, size, word } => lock(memory).fill(address, size, word),
            Work::Upload { address, host } => {
                // SAFETY: the pointer is not null, and `HostBuffer::new` requires it to be readable now.
                let bytes = unsafe { std::slice::from_raw_parts(host.pointer()?, host.size) };
                lock(memory).upload(address, bytes)
            }
            Work::Download { address, host } => {
                // A copy to pageable memory returns only when it has ended.
                lock(queues).wait_for_queue(queue);
                let bytes = lock(memory).download(address, host.size)?;
                // SAFETY: `bytes` has `host.size` bytes, which `HostBuffer::new` requires to be writable now.
                unsafe { host.pointer()?.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
                Ok(())
            }
            Work::Copy { address, size, source, source_context } => {
                let bytes = lock(&source_context.memory).export(source, size)?;
                lock(memory).import(address, &bytes)
            }
        }
    }
}

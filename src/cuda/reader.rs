//! The plain read that benchmarks compare with.

use std::sync::Arc;

use cudarc::driver::{CudaSlice, CudaStream, DevicePtr, DevicePtrMut};

use super::abi::WS_READ_THREADS;
use super::catalog::Kernel;
use super::driver::{Context, failure, parameter};
use super::kernels::{Kernels, Launch};
use crate::Result;

pub(crate) struct Reader {
    context: Context,
    kernels: Arc<Kernels>,
    stream: Arc<CudaStream>,
    checks: CudaSlice<u32>,
}

impl Reader {
    const WARPS_PER_BLOCK: usize = WS_READ_THREADS as usize / 32;
    const BLOCKS_PER_MULTIPROCESSOR: usize = 4;

    pub fn new(stream: &Arc<CudaStream>) -> Result<Self> {
        let context = Context::shared(stream.context())?;
        let kernels = Kernels::get(&context)?;
        let warps = kernels.multiprocessors * Self::BLOCKS_PER_MULTIPROCESSOR * Self::WARPS_PER_BLOCK;
        let checks = stream.alloc_zeros(warps).map_err(failure("allocating"))?;
        Ok(Self { context, kernels, stream: Arc::clone(stream), checks })
    }

    /// Waits for the last read, and gives the XOR of its 32-bit words.
    pub fn checksum(&self) -> Result<u32> {
        let checks = self.stream.clone_dtoh(&self.checks).map_err(failure("reading"))?;
        Ok(checks.into_iter().fold(0, |all, check| all ^ check))
    }

    /// Enqueues a read of the whole 16-byte words of `data`.
    pub fn read(&mut self, data: &CudaSlice<u8>) -> Result<()> {
        let launch = Launch::new([(self.checks.len() / Self::WARPS_PER_BLOCK) as u32, 1], WS_READ_THREADS);
        let (mut source, _reading) = data.device_ptr(&self.stream);
        let (mut checks, _writing) = self.checks.device_ptr_mut(&self.stream);
        let mut count = data.len() as u64 / 16;
        let parameters = &mut [parameter(&mut source), parameter(&mut count), parameter(&mut checks)];
        // SAFETY: these are the parameters of `ws_read`. Allocations are aligned, `checks` has a word for each
        // warp, and cudarc frees both buffers in stream order.
        self.context.enter(|| unsafe {
            launch.enqueue(self.kernels.function(Kernel::Read)?, self.stream.cu_stream(), parameters)
        })
    }
}

//! Buffers whose type is named at run time, and calls on them.

use std::sync::Arc;

use cudarc::driver::{CudaSlice, CudaStream, DevicePtr, DeviceRepr};
use half::{bf16, f16};

use crate::bench::private_stream;
use crate::cuda::{COUNTER_BYTES, CudaLayer, DevicePointer, RawCall, failure};
use crate::format::Tensor;
use crate::{Batch, FloatType, Result};

/// A stream, with its own counters.
pub struct Rig {
    pub stream: Arc<CudaStream>,
    counters: CudaSlice<u8>,
}

/// Floats on the GPU.
pub struct Floats {
    bytes: CudaSlice<u8>,
    pub float_type: FloatType,
}

impl Floats {
    pub fn address(&self) -> u64 {
        address(&self.bytes)
    }

    pub fn pointer(&self) -> DevicePointer {
        DevicePointer::new(self.address(), self.float_type)
    }
}

pub fn address<T>(buffer: &CudaSlice<T>) -> u64 {
    buffer.device_ptr(buffer.stream()).0
}

impl Rig {
    pub fn new(gpu: usize) -> Result<Self> {
        let stream = private_stream(gpu)?;
        Ok(Self { counters: stream.alloc_zeros(COUNTER_BYTES).map_err(failure("allocating"))?, stream })
    }

    /// Another stream on the same GPU.
    pub fn beside(&self) -> Result<Self> {
        Self::new(self.stream.context().ordinal())
    }

    pub fn upload<T: DeviceRepr>(&self, values: &[T]) -> Result<CudaSlice<T>> {
        self.stream.clone_htod(values).map_err(failure("uploading"))
    }

    pub fn floats(&self, values: &[f32], float_type: FloatType) -> Result<Floats> {
        Ok(Floats { bytes: self.upload(Tensor::rounded(&[values.len()], values, float_type)?.as_bytes())?, float_type })
    }

    pub fn refill(&self, floats: &mut Floats, values: &[f32]) -> Result<()> {
        let rounded = Tensor::rounded(&[values.len()], values, floats.float_type)?;
        self.stream.memcpy_htod(rounded.as_bytes(), &mut floats.bytes).map_err(failure("uploading"))
    }

    /// NaN in every type, so that an output which is not written shows.
    pub fn poisoned(&self, count: usize, float_type: FloatType) -> Result<Floats> {
        Ok(Floats { bytes: self.scratch(count * float_type.size())?, float_type })
    }

    pub fn scratch(&self, bytes: usize) -> Result<CudaSlice<u8>> {
        self.upload(&vec![0xff; bytes.max(1)])
    }

    /// Waits for the stream.
    pub fn download(&self, floats: &Floats) -> Result<Vec<f32>> {
        self.wait()?;
        let bytes = self.stream.clone_dtoh(&floats.bytes).map_err(failure("downloading"))?;
        self.wait()?;
        Ok(match floats.float_type {
            FloatType::F32 => bytemuck::pod_collect_to_vec(&bytes),
            FloatType::F16 => bytemuck::pod_collect_to_vec::<_, f16>(&bytes).into_iter().map(f32::from).collect(),
            FloatType::BF16 => bytemuck::pod_collect_to_vec::<_, bf16>(&bytes).into_iter().map(f32::from).collect(),
        })
    }

    pub fn wait(&self) -> Result<()> {
        self.stream.synchronize().map_err(failure("running it"))
    }

    pub fn call(&self, tokens: usize, x: &Floats, y: &Floats, scratch: &CudaSlice<u8>) -> RawCall {
        RawCall::new(Batch::new(tokens), x.pointer(), y.pointer(), address(scratch), scratch.len())
            .counters(address(&self.counters))
    }

    /// # Safety
    ///
    /// The call's buffers must have this layer's sizes, and be this stream's alone until they are dropped.
    pub unsafe fn multiply(&self, layer: &CudaLayer, call: &RawCall) -> Result<()> {
        // SAFETY: the caller vouches for the buffers, which cudarc frees in the order of their stream.
        unsafe { layer.matmul_raw(self.handle(), call) }
    }

    pub fn handle(&self) -> *mut std::ffi::c_void {
        self.stream.cu_stream().cast()
    }
}

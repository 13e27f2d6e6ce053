//! Calls on raw device pointers, for stacks that own their memory and streams.

use std::ffi::c_void;

use super::CudaLayer;
use super::abi::*;
use super::driver::parameter;
use super::kernels::launch;
use super::plan::WORKSPACE_ALIGNMENT;
use crate::error::ensure;
use crate::{Batch, FloatType, Result};

/// The address of floats in GPU memory. It need only be aligned to one element.
#[derive(Clone, Copy, Debug)]
pub struct DevicePointer {
    address: u64,
    float_type: FloatType,
}

impl DevicePointer {
    /// Floats of this type at this address.
    pub fn new(address: u64, float_type: FloatType) -> Self {
        Self { address, float_type }
    }

    /// The address and the kernels' name for the type.
    fn checked(self, name: &str) -> Result<(u64, u32)> {
        let (address, size) = (self.address, self.float_type.size() as u64);
        ensure!(address != 0, InvalidInput, "{name} is a null pointer");
        ensure!(address % size == 0, InvalidInput, "{name} is at {address:#x}, which is not aligned to {size} bytes");
        let code = match self.float_type {
            FloatType::F32 => WS_F32,
            FloatType::F16 => WS_F16,
            FloatType::BF16 => WS_BF16,
        };
        Ok((address, code))
    }
}

/// The arguments of [`CudaLayer::matmul_raw`].
#[derive(Clone, Copy, Debug)]
pub struct RawCall {
    batch: Batch,
    x: DevicePointer,
    y: DevicePointer,
    bias: u64,
    workspace: u64,
    workspace_bytes: usize,
}

impl RawCall {
    /// A call that reads `x` [M, K], writes `y` [M, N] and uses `workspace_bytes` of scratch at `workspace`.
    pub fn new(batch: Batch, x: DevicePointer, y: DevicePointer, workspace: u64, workspace_bytes: usize) -> Self {
        Self { batch, x, y, bias: 0, workspace, workspace_bytes }
    }

    /// Adds the N f32 values at this address to each token. Zero means no bias.
    pub fn bias(self, address: u64) -> Self {
        Self { bias: address, ..self }
    }
}

impl CudaLayer {
    /// Enqueues `y = x · Wᵀ + bias` on `stream`, a `CUstream` or `cudaStream_t`. The thread's current context is
    /// left as it was. Null is always the legacy default stream; code built for per-thread default streams passes
    /// `cudaStreamPerThread`.
    ///
    /// # Safety
    ///
    /// The stream and all the memory must belong to the layer's context, be as large as the call says, and stay
    /// valid until the work has run. Nothing else may touch `y` or the workspace, or write to `x` or the bias, while
    /// it runs.
    pub unsafe fn matmul_raw(&self, stream: *mut c_void, call: &RawCall) -> Result<()> {
        let strides = call.batch.resolve(self.out_features(), self.in_features())?;
        if strides.tokens == 0 {
            return Ok(());
        }
        let plan = self.plan(strides.tokens)?;
        let ((x, x_type), (y, y_type)) = (call.x.checked("x")?, call.y.checked("y")?);
        if call.bias != 0 {
            DevicePointer::new(call.bias, FloatType::F32).checked("the bias")?;
        }
        let (given, needed) = (call.workspace_bytes, plan.workspace.bytes);
        ensure!(call.workspace != 0, InvalidInput, "the workspace is a null pointer");
        ensure!(given >= needed, InvalidInput, "the workspace has {given} bytes, but this call needs {needed}");
        let start = call.workspace.next_multiple_of(WORKSPACE_ALIGNMENT as u64);
        let mut arguments = WsCall {
            layer: self.shape,
            x,
            y,
            bias: call.bias,
            activations: start,
            token_info: start + plan.workspace.token_info as u64,
            partials: start + plan.workspace.partials as u64,
            arrivals: start + plan.workspace.arrivals as u64,
            x_stride: strides.x_stride as u64,
            y_stride: strides.y_stride as u64,
            x_type,
            y_type,
            tokens: strides.tokens as u32,
            block_tokens: plan.variant.0,
            arrival_count: plan.arrivals,
            split_groups: plan.split_groups,
        };
        let (kernels, stream, tokens) = (&self.kernels, stream.cast(), arguments.tokens);
        let (matmul, shared_bytes) = (kernels.matmul(self.codebook, plan.variant), plan.variant.shared_bytes());
        let parameters = &mut [parameter(&mut arguments)];
        // SAFETY: both kernels take one `WsCall`, `enter` makes their context current, the workspace was checked
        // against the plan, and the caller vouches for the pointers.
        kernels.context.enter(|| unsafe {
            launch(kernels.prologue(), [tokens, 1, 1], plan.prologue_threads, 0, stream, parameters)?;
            launch(matmul, plan.grid, WS_BLOCK_THREADS, shared_bytes, stream, parameters)
        })
    }

    /// Enqueues the expansion of the layer to dense weights, [N, K] in row-major order.
    ///
    /// # Safety
    ///
    /// As for [`CudaLayer::matmul_raw`], with `dense` holding N · K values.
    pub unsafe fn dequantize_raw(&self, stream: *mut c_void, dense: DevicePointer) -> Result<()> {
        let (dense, dense_type) = dense.checked("the dense matrix")?;
        let mut arguments = WsExpand { layer: self.shape, dense, dense_type };
        let grid = [self.shape.tiles, self.shape.in_features.div_ceil(WS_STRIP), 1];
        let (function, parameters) = (self.kernels.dequantizer(self.codebook), &mut [parameter(&mut arguments)]);
        // SAFETY: the kernel takes one `WsExpand`, `enter` makes its context current, and the caller vouches for
        // the pointer.
        self.kernels.context.enter(|| unsafe { launch(function, grid, WS_STRIP_THREADS, 0, stream.cast(), parameters) })
    }
}

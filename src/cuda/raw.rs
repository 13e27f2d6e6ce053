//! Calls on raw device pointers, for stacks that own their memory and streams.

use std::ffi::c_void;

use cudarc::driver::result;
use cudarc::driver::sys::{CUfunction, CUstream};

use super::CudaLayer;
use super::abi::*;
use super::catalog::Kernel;
use super::driver::{failure, parameter};
use super::kernels::{Kernels, Launch};
use super::layout::Part;
use super::plan::Pass;
use crate::error::ensure;
use crate::{Batch, FloatType, Result};

/// The address of floats in GPU memory. It need only be aligned to one element.
#[derive(Clone, Copy, Debug)]
pub struct DevicePointer {
    address: u64,
    pub(super) float_type: FloatType,
}

impl DevicePointer {
    /// Floats of this type at this address.
    pub fn new(address: u64, float_type: FloatType) -> Self {
        Self { address, float_type }
    }

    /// The address and the kernels' name for the type.
    pub(super) fn checked(self, name: &str) -> Result<(u64, u32)> {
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
    pub(super) batch: Batch,
    pub(super) x: DevicePointer,
    pub(super) y: DevicePointer,
    pub(super) bias: u64,
    pub(super) workspace: u64,
    workspace_bytes: usize,
    counters: u64,
    pub(super) overlap: bool,
}

impl RawCall {
    /// A call that reads `x` [M, K], writes `y` [M, N] and uses `workspace_bytes` of scratch at `workspace`.
    pub fn new(batch: Batch, x: DevicePointer, y: DevicePointer, workspace: u64, workspace_bytes: usize) -> Self {
        Self { batch, x, y, bias: 0, workspace, workspace_bytes, counters: 0, overlap: true }
    }

    /// Adds the N f32 values at this address to each token. Zero means no bias.
    pub fn bias(self, address: u64) -> Self {
        Self { bias: address, ..self }
    }

    /// Lends the call [`COUNTER_BYTES`](super::COUNTER_BYTES) of zeros, aligned to 4 bytes, which it leaves zero.
    /// Calls can share them as they share a workspace. Without them, a call of few tokens starts with a memset.
    pub fn counters(self, address: u64) -> Self {
        Self { counters: address, ..self }
    }

    /// On sm_90 and later a call is a programmatic dependent launch: it may start before the kernel ahead of it on the
    /// stream has ended, and lets the next do so. That changes no result. `WATERSIC_PDL=0` turns it off for the
    /// process.
    pub fn overlap(self, overlap: bool) -> Self {
        Self { overlap, ..self }
    }

    pub(super) fn ensure_workspace(&self, needed: usize) -> Result<()> {
        let given = self.workspace_bytes;
        ensure!(self.workspace != 0, InvalidInput, "the workspace is a null pointer");
        ensure!(given >= needed, InvalidInput, "the workspace has {given} bytes, but this call needs {needed}");
        Ok(())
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
    /// valid until the work has run. Nothing else may touch `y`, the workspace or the counters, or write to `x` or the
    /// bias, while it runs.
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
        call.ensure_workspace(plan.workspace_bytes())?;
        let counters = call.counters;
        ensure!(
            counters.is_multiple_of(4),
            InvalidInput,
            "the counters are at {counters:#x}, which is not aligned to 4 bytes"
        );

        // The stride of a single token can be any number, and is never used.
        let [x_size, y_size] = [call.x, call.y].map(|pointer| pointer.float_type.size() as u64);
        let arguments = WsCall {
            x,
            y,
            bias: call.bias,
            x_row_bytes: (strides.x_stride as u64).wrapping_mul(x_size),
            y_row_bytes: (strides.y_stride as u64).wrapping_mul(y_size),
            x_size: x_size as u32,
            y_size: y_size as u32,
            x_type,
            y_type,
            overlaps: u32::from(call.overlap && self.kernels.overlaps),
            ..WsCall::default()
        };
        let enqueue = || {
            plan.passes.iter().try_for_each(|pass| {
                let arguments = pass.arguments(arguments, &self.parts, call.workspace);
                // SAFETY: the context is current, the workspace was checked against the plan, and the caller vouches
                // for the pointers.
                unsafe { self.enqueue_pass(stream.cast(), pass, arguments, counters) }
            })
        };
        // SAFETY: the caller vouches for the stream.
        unsafe { self.memory.use_on(&self.context, stream.cast(), enqueue) }
    }

    /// # Safety
    ///
    /// The layer's context must be current, and the pointers as [`CudaLayer::matmul_raw`] asks.
    unsafe fn enqueue_pass(&self, stream: CUstream, pass: &Pass, mut arguments: WsCall, counters: u64) -> Result<()> {
        let (variant, matmul) = (pass.schedule.variant, self.kernels.function(pass.kernel())?);
        if !variant.gathers() {
            let padded_tokens = arguments.token_blocks.value * variant.0;
            let prologue = Launch::new([padded_tokens, arguments.part_count], pass.prologue_threads);
            let prologue = prologue.overlaps(arguments.overlaps != 0);
            // SAFETY: the kernel takes one `WsCall`, and the caller vouches for the rest.
            unsafe {
                prologue.enqueue(self.kernels.function(Kernel::Prologue)?, stream, &mut [parameter(&mut arguments)])
            }?;
        } else if counters != 0 {
            arguments.counters = counters;
        } else if arguments.counter_count > 0 {
            // Only kernels overlap.
            arguments.overlaps = 0;
            // SAFETY: the plan keeps this much of the workspace for the counters.
            unsafe { result::memset_d8_async(arguments.counters, 0, 4 * arguments.counter_count as usize, stream) }
                .map_err(failure("clearing the workspace"))?;
        }
        let launch = Launch::new([pass.schedule.blocks(), 1], variant.threads());
        let launch = launch.shared_bytes(WS_SHARED_BYTES).overlaps(arguments.overlaps != 0);
        // SAFETY: as for the prologue.
        unsafe { launch.enqueue(matmul, stream, &mut [parameter(&mut arguments)]) }
    }

    /// Enqueues the expansion of the layer to dense weights, [N, K] in row-major order.
    ///
    /// # Safety
    ///
    /// As for [`CudaLayer::matmul_raw`], with `dense` holding N · K values.
    pub unsafe fn dequantize_raw(&self, stream: *mut c_void, dense: DevicePointer) -> Result<()> {
        let parts = self.parts.iter().copied();
        // SAFETY: `use_on` makes the context current, and the caller vouches for the rest.
        unsafe { self.memory.use_on(&self.context, stream.cast(), || dequantize(&self.kernels, stream, parts, dense)) }
    }

    /// Enqueues an embedding's lookup: for each of the `count` i64 values at `ids`, that row of the weights goes to
    /// `rows`, which is [count, K]. An id that is no row gives zeros. A group of layers is refused.
    ///
    /// # Safety
    ///
    /// As for [`CudaLayer::matmul_raw`], with `ids` and `rows` as large as stated.
    pub unsafe fn lookup_raw(&self, stream: *mut c_void, ids: u64, count: usize, rows: DevicePointer) -> Result<()> {
        let (part, layers) = (&self.parts[0], self.parts.len());
        ensure!(layers == 1, InvalidInput, "rows are looked up in one layer, not in a group of {layers}");
        ensure!(count <= i32::MAX as usize, InvalidInput, "{count} ids is above the limit of {}", i32::MAX);
        if count == 0 {
            return Ok(());
        }
        ensure!(
            ids != 0 && ids.is_multiple_of(8),
            InvalidInput,
            "the ids are at {ids:#x}, which is null or not aligned to 8"
        );
        let (dense, dense_type) = rows.checked("the rows")?;
        let arguments = WsExpand { layer: part.layer, dense, ids, dense_type };
        let function = self.kernels.function(Kernel::Lookup(part.codebook))?;
        // SAFETY: `use_on` makes the context current, and the caller vouches for the stream and the pointers.
        unsafe {
            self.memory.use_on(&self.context, stream.cast(), || expand(stream, function, count as u32, arguments))
        }
    }
}

/// Enqueues the expansion of layers that share an input, one below the other.
///
/// # Safety
///
/// The kernels' context must be current, the layers must lie in it, and `dense` must have room for them all.
pub(super) unsafe fn dequantize(
    kernels: &Kernels,
    stream: *mut c_void,
    parts: impl Iterator<Item = Part>,
    dense: DevicePointer,
) -> Result<()> {
    let (size, (mut dense, dense_type)) = (dense.float_type.size() as u64, dense.checked("the dense matrix")?);
    for Part { codebook, layer } in parts {
        let arguments = WsExpand { layer, dense, ids: 0, dense_type };
        // SAFETY: the caller vouches for the stream, and for the rows of every part.
        unsafe { expand(stream, kernels.function(Kernel::Dequantize(codebook))?, layer.tiles, arguments) }?;
        dense += u64::from(layer.out_features) * u64::from(layer.in_features) * size;
    }
    Ok(())
}

/// # Safety
///
/// `function` must be one of the current context's that takes a `WsExpand`, whose pointers must serve `blocks`.
unsafe fn expand(stream: *mut c_void, function: CUfunction, blocks: u32, mut arguments: WsExpand) -> Result<()> {
    let launch = Launch::new([blocks, arguments.layer.in_features.div_ceil(WS_STRIP)], WS_STRIP);
    // SAFETY: the caller vouches for all of it.
    unsafe { launch.enqueue(function, stream.cast(), &mut [parameter(&mut arguments)]) }
}

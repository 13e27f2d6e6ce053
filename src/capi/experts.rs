//! Mixtures of experts, on either backend.

#![cfg_attr(not(feature = "cuda"), allow(unused_variables))]

use std::ffi::c_void;

use super::arguments::{create, destroy, reference, values};
use super::call::WatersicCall;
use super::cpu::{HostCall, on_host};
use super::cuda::with_cuda;
use super::layer::WatersicLayer;
use super::status::{WatersicStatus, guard};
use crate::cpu::CpuExperts;
use crate::error::{ensure, error};
use crate::{Activation, Batch, Element, Expert, Result};
#[cfg(feature = "cuda")]
use {
    super::arguments::ensure_addressable,
    crate::FloatType,
    crate::cuda::{CudaExperts, DevicePointer, Routes},
};

/// `g * sigmoid(g)`.
pub const WATERSIC_SILU: u32 = 1;
/// The exact GELU.
pub const WATERSIC_GELU: u32 = 2;
/// GELU's approximation by tanh.
pub const WATERSIC_GELU_TANH: u32 = 3;
/// The square of `max(g, 0)`.
pub const WATERSIC_SQUARED_RELU: u32 = 4;
/// `g * sigmoid(slope * g)`, times `up + offset`, after `g` is cut off above `limit` and `up` on both sides.
pub const WATERSIC_CLAMPED_SILU: u32 = 5;

/// What an expert applies to its gate, or to `up` if it has none.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct WatersicActivation {
    /// `WATERSIC_SILU` or one of the four after it.
    function: u32,
    /// These three are for `WATERSIC_CLAMPED_SILU` alone.
    slope: f32,
    limit: f32,
    offset: f32,
}

/// `down(activation(gate(x)) * up(x))`. The experts of a set have the same shapes, and as many outputs as inputs.
#[repr(C)]
pub struct WatersicExpert {
    /// NULL for `down(activation(up(x)))`.
    gate: *const WatersicLayer,
    up: *const WatersicLayer,
    down: *const WatersicLayer,
    /// In host memory, the bias of `gate` followed by that of `up`, or NULL.
    inner_bias: *const f32,
    /// In host memory, the bias of `down`, or NULL.
    down_bias: *const f32,
}

/// A set of experts, repacked for the fastest kernel that this CPU can run.
pub struct WatersicCpuExperts(CpuExperts<'static>);

/// A set of experts of one codebook, in the memory of one GPU.
pub struct WatersicCudaExperts {
    #[cfg(feature = "cuda")]
    experts: CudaExperts,
}

impl WatersicActivation {
    fn checked(self) -> Result<Activation> {
        let Self { function, slope, limit, offset } = self;
        match function {
            WATERSIC_SILU => Ok(Activation::Silu),
            WATERSIC_GELU => Ok(Activation::Gelu),
            WATERSIC_GELU_TANH => Ok(Activation::GeluTanh),
            WATERSIC_SQUARED_RELU => Ok(Activation::SquaredRelu),
            WATERSIC_CLAMPED_SILU => Ok(Activation::ClampedSilu { slope, limit, offset }),
            _ => Err(error!(InvalidInput, "`activation.function` is {function}, not WATERSIC_SILU or one of its like")),
        }
    }
}

/// # Safety
///
/// `experts` is null, or points to `count` experts with live handles, and with biases of their layers' sizes.
unsafe fn read<'a>(experts: *const WatersicExpert, count: usize) -> Result<Vec<Expert<'a>>> {
    // SAFETY: the caller vouches for the array and for all that it points to.
    let one = |expert: &WatersicExpert| unsafe {
        let gate = (!expert.gate.is_null()).then(|| reference(expert.gate, "gate")).transpose()?.map(|gate| &gate.0);
        let (up, down) = (&reference(expert.up, "up")?.0, &reference(expert.down, "down")?.0);
        let bias = |bias: *const f32, len, name| (!bias.is_null()).then(|| values(bias, len, name)).transpose();
        let inner_outputs = up.out_features() + gate.map_or(0, |gate| gate.out_features());
        let inner_bias = bias(expert.inner_bias, inner_outputs, "inner_bias")?;
        Ok(Expert::new(gate, up, down).biases(inner_bias, bias(expert.down_bias, down.out_features(), "down_bias")?))
    };
    // SAFETY: as above.
    unsafe { values(experts, count, "experts") }?.iter().map(one).collect()
}

/// Repacks `count` experts for the CPU. Their layers and biases are not needed afterwards.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cpu_experts_new(
    experts: *const WatersicExpert,
    count: usize,
    activation: WatersicActivation,
    result: *mut *mut WatersicCpuExperts,
) -> WatersicStatus {
    // SAFETY: the header asks for live handles, biases of their sizes and a writable `result`.
    unsafe { create(result, || CpuExperts::new(&read(experts, count)?, activation.checked()?).map(WatersicCpuExperts)) }
}

/// Frees a set of experts.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cpu_experts_free(experts: *mut WatersicCpuExperts) {
    // SAFETY: the header asks for a live handle, freed once.
    unsafe { destroy(experts) }
}

/// Each row of `y` becomes the weighted sum, in a fixed order, of the experts that its token has chosen. `ids` and
/// `weights` are [M, chosen], and an id that is no expert's, such as -1, adds nothing. The call has no bias, and
/// `flags` is as for `watersic_cpu_matmul_with`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cpu_experts_forward(
    experts: *const WatersicCpuExperts,
    call: *const WatersicCall,
    chosen: usize,
    ids: *const i32,
    weights: *const f32,
    flags: u32,
) -> WatersicStatus {
    guard(|| {
        // SAFETY: the header asks for a live handle and a call of the size that it states.
        let (experts, call) = unsafe { (&reference(experts, "experts")?.0, WatersicCall::read(call)?) };
        ensure!(call.bias.is_null(), InvalidInput, "a call on experts takes no bias: each has its own");
        let mut routed = Routed { experts, ids: Vec::new(), weights: Vec::new() };
        if let pairs @ 1.. = call.tokens.saturating_mul(chosen) {
            // SAFETY: the header asks for so many of each. They are copied, since `y` may lie over them.
            (routed.ids, routed.weights) =
                unsafe { (values(ids, pairs, "ids")?.into(), values(weights, pairs, "weights")?.into()) };
        }
        // SAFETY: the header asks for buffers of the sizes and types that the call states.
        unsafe { on_host(&routed, &call, flags) }
    })
}

struct Routed<'a> {
    experts: &'a CpuExperts<'static>,
    ids: Vec<i32>,
    weights: Vec<f32>,
}

impl HostCall for Routed<'_> {
    fn shape(&self) -> (usize, usize) {
        (self.experts.features(), self.experts.features())
    }

    fn run<X: Element, Y: Element>(&self, batch: Batch, x: &[X], _: Option<&[f32]>, y: &mut [Y]) -> Result<()> {
        self.experts.forward(batch, x, &self.ids, &self.weights, y)
    }
}

/// The GPU memory that these experts take, whoever allocates it. This needs no GPU.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_experts_bytes(
    experts: *const WatersicExpert,
    count: usize,
    result: *mut usize,
) -> WatersicStatus {
    guard(|| {
        with_cuda!({
            ensure_addressable(result, 1, "result")?;
            // SAFETY: `result` was checked, and the header asks for it to be writable and for live handles.
            unsafe { result.write(CudaExperts::image_bytes(&read(experts, count)?)?) };
            Ok(())
        })
    })
}

/// As `watersic_cuda_group_new`, for a set of experts.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_experts_new(
    experts: *const WatersicExpert,
    count: usize,
    activation: WatersicActivation,
    memory: *mut c_void,
    bytes: usize,
    result: *mut *mut WatersicCudaExperts,
) -> WatersicStatus {
    let upload = || {
        with_cuda!({
            // SAFETY: the header asks for live handles, a context that outlives the result, and memory of that size.
            let experts =
                unsafe { CudaExperts::at(&read(experts, count)?, activation.checked()?, memory as u64, bytes) };
            Ok(WatersicCudaExperts { experts: experts? })
        })
    };
    // SAFETY: the header asks for a writable `result`.
    unsafe { create(result, upload) }
}

/// As `watersic_cuda_layer_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_experts_free(experts: *mut WatersicCudaExperts) {
    // SAFETY: the header asks for a live handle, freed once.
    unsafe { destroy(experts) }
}

/// As `watersic_cuda_workspace_bytes`, for calls in which each token chooses up to `chosen` experts.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_experts_workspace_bytes(
    experts: *const WatersicCudaExperts,
    tokens: usize,
    chosen: usize,
    result: *mut usize,
) -> WatersicStatus {
    guard(|| {
        with_cuda!({
            ensure_addressable(result, 1, "result")?;
            // SAFETY: `result` was checked, and the header asks for it to be writable and for a live handle.
            unsafe { result.write(reference(experts, "experts")?.experts.workspace_bytes(tokens, chosen)?) };
            Ok(())
        })
    })
}

/// As `watersic_cpu_experts_forward`, enqueued as `watersic_cuda_matmul` is. `ids` and `weights` are device memory, and
/// only the GPU reads them, so a graph can be replayed with other routes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_experts_forward(
    experts: *const WatersicCudaExperts,
    call: *const WatersicCall,
    chosen: usize,
    ids: *const i32,
    weights: *const f32,
    workspace: *mut c_void,
    workspace_bytes: usize,
    stream: *mut c_void,
) -> WatersicStatus {
    guard(|| {
        with_cuda!({
            // SAFETY: the header asks for a live handle and a call of the size that it states.
            let (experts, call) = unsafe { (&reference(experts, "experts")?.experts, WatersicCall::read(call)?) };
            let routes = Routes::new(chosen, ids as u64, DevicePointer::new(weights as u64, FloatType::F32));
            // SAFETY: the header asks of the stream and the memory what `forward_raw` does.
            unsafe { experts.forward_raw(stream, &call.on_device(workspace, workspace_bytes)?, &routes) }
        })
    })
}

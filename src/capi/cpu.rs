//! Multiplying on the CPU.

use half::{bf16, f16};

use super::arguments::{create, destroy, reference, values, values_mut};
use super::call::WatersicCall;
use super::layer::WatersicLayer;
use super::status::{WatersicStatus, guard};
use crate::cpu::{self, CpuLayer};
use crate::error::{ensure, error};
use crate::{ActivationBits, Batch, Element, FloatType, Result};

/// Lets a CPU round the activations to bytes. It is faster, with a relative error of about 1e-2.
pub const WATERSIC_CPU_8_BIT_ACTIVATIONS: u32 = 1;

/// A layer repacked for the fastest kernel that this CPU can run.
pub struct WatersicCpuLayer(CpuLayer);

/// Repacks a layer for the CPU.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cpu_layer_new(
    layer: *const WatersicLayer,
    result: *mut *mut WatersicCpuLayer,
) -> WatersicStatus {
    // SAFETY: the header asks for a live handle and a writable `result`.
    unsafe { create(result, || CpuLayer::new(&reference(layer, "layer")?.0).map(WatersicCpuLayer)) }
}

/// Frees a CPU layer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cpu_layer_free(layer: *mut WatersicCpuLayer) {
    // SAFETY: the header asks for a live handle, freed once.
    unsafe { destroy(layer) }
}

/// The memory that the layer holds, or 0 for NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cpu_layer_resident_bytes(layer: *const WatersicCpuLayer) -> usize {
    // SAFETY: the header asks for a live handle.
    unsafe { layer.as_ref() }.map_or(0, |layer| layer.0.resident_bytes())
}

/// Sets how many threads each CPU call may use, the caller's included. Zero restores the default: the environment
/// variable WATERSIC_THREADS, or else the number of CPUs available.
#[unsafe(no_mangle)]
pub extern "C" fn watersic_cpu_set_threads(threads: usize) {
    cpu::set_threads(threads);
}

/// Multiplies, with the call's pointers in host memory. From its first element to its last, `y` must not overlap
/// `x` or the bias.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cpu_matmul(
    layer: *const WatersicCpuLayer,
    call: *const WatersicCall,
) -> WatersicStatus {
    // SAFETY: the header asks the same of both functions.
    unsafe { watersic_cpu_matmul_with(layer, call, 0) }
}

/// As `watersic_cpu_matmul`. `flags` is 0 or `WATERSIC_CPU_8_BIT_ACTIVATIONS`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cpu_matmul_with(
    layer: *const WatersicCpuLayer,
    call: *const WatersicCall,
    flags: u32,
) -> WatersicStatus {
    guard(|| {
        // SAFETY: the header asks for a live handle and a call of the size that it states.
        let (layer, call) = unsafe { (&reference(layer, "layer")?.0, WatersicCall::read(call)?) };
        // SAFETY: the header asks for buffers of the sizes and types that the call states.
        unsafe { on_host(layer, &call, flags) }
    })
}

/// What a `WatersicCall` in host memory can be made on.
pub(super) trait HostCall {
    /// N and K.
    fn shape(&self) -> (usize, usize);

    fn run<X: Element, Y: Element>(&self, batch: Batch, x: &[X], bias: Option<&[f32]>, y: &mut [Y]) -> Result<()>;
}

impl HostCall for CpuLayer {
    fn shape(&self) -> (usize, usize) {
        (self.out_features(), self.in_features())
    }

    fn run<X: Element, Y: Element>(&self, batch: Batch, x: &[X], bias: Option<&[f32]>, y: &mut [Y]) -> Result<()> {
        self.matmul_batch(batch, x, bias, y)
    }
}

/// # Safety
///
/// Each of the call's pointers is null, or points to as many values of its type as the call says.
pub(super) unsafe fn on_host<T: HostCall>(layer: &T, call: &WatersicCall, flags: u32) -> Result<()> {
    let bits = match flags {
        0 => ActivationBits::Sixteen,
        WATERSIC_CPU_8_BIT_ACTIVATIONS => ActivationBits::Eight,
        _ => {
            return Err(error!(
                Unsupported,
                "`flags` is {flags}, which is for a GPU or newer: mend it, or upgrade watersic"
            ));
        }
    };
    let (x_type, y_type) = call.types()?;
    let multiply = match x_type {
        FloatType::F32 => multiplier::<T, f32>(y_type),
        FloatType::F16 => multiplier::<T, f16>(y_type),
        FloatType::BF16 => multiplier::<T, bf16>(y_type),
    };
    // SAFETY: it is the function for the call's types, and the caller vouches for the rest.
    unsafe { multiply(layer, call, call.batch().activations(bits)) }
}

fn multiplier<T: HostCall, X: Element>(y_type: FloatType) -> unsafe fn(&T, &WatersicCall, Batch) -> Result<()> {
    match y_type {
        FloatType::F32 => multiply::<T, X, f32>,
        FloatType::F16 => multiply::<T, X, f16>,
        FloatType::BF16 => multiply::<T, X, bf16>,
    }
}

/// # Safety
///
/// As for [`on_host`], and the call must have these types and this batch.
unsafe fn multiply<T: HostCall, X: Element, Y: Element>(layer: &T, call: &WatersicCall, batch: Batch) -> Result<()> {
    let (n, k) = layer.shape();
    let strides = batch.resolve(n, k)?;
    if strides.tokens == 0 {
        return Ok(());
    }
    let (y_start, y_end) = (call.y.addr(), call.y.addr().saturating_add(strides.y_span * size_of::<Y>()));
    let inputs = [("x", call.x.addr(), strides.x_span * size_of::<X>()), ("bias", call.bias.addr(), 4 * n)];
    for (name, start, bytes) in inputs {
        let is_apart = start == 0 || start >= y_end || start.saturating_add(bytes) <= y_start;
        ensure!(is_apart, InvalidInput, "`y` overlaps `{name}`");
    }
    // SAFETY: the caller vouches for the sizes, and `y` was just found to be apart from the others.
    let (x, bias, y) = unsafe {
        (
            values(call.x.cast::<X>(), strides.x_span, "x")?,
            (!call.bias.is_null()).then(|| values(call.bias, n, "bias")).transpose()?,
            values_mut(call.y.cast::<Y>(), strides.y_span, "y")?,
        )
    };
    layer.run(batch, x, bias, y)
}

//! Multiplying on a GPU. A build without the `cuda` feature exports the same functions, and they say so.

#![cfg_attr(not(feature = "cuda"), allow(unused_variables, dead_code))]

use std::ffi::c_void;

use super::arguments::{create, destroy};
use super::call::{WatersicCall, WatersicType};
use super::layer::WatersicLayer;
use super::status::{WatersicStatus, guard};
#[cfg(feature = "cuda")]
use super::{
    arguments::{ensure_addressable, reference, values},
    call::float_type,
};
#[cfg(feature = "cuda")]
use crate::{
    PackedLayer, Result,
    cuda::{CudaLayer, DevicePointer, Layout},
    error::ensure,
};

/// The block in a build with the CUDA backend, and an error in one without.
macro_rules! with_cuda {
    ($body:block) => {{
        #[cfg(feature = "cuda")]
        $body
        #[cfg(not(feature = "cuda"))]
        Err(crate::error::error!(Unsupported, "this watersic was built without CUDA: rebuild it with the `cuda` feature"))
    }};
}
pub(super) use with_cuda;

/// The length of the counters that `watersic_cuda_matmul_with` takes.
pub const WATERSIC_CUDA_COUNTER_BYTES: usize = 4096;
/// A flag: the call does not start before the kernel ahead of it has ended, and nor does the next before this one.
pub const WATERSIC_CUDA_NO_OVERLAP: u32 = 2;

#[cfg(feature = "cuda")]
const _: () = assert!(WATERSIC_CUDA_COUNTER_BYTES == crate::cuda::COUNTER_BYTES);

/// A layer, or a group of layers that share an input, in the memory of one GPU, sm_80 or later.
pub struct WatersicCudaLayer {
    #[cfg(feature = "cuda")]
    layer: CudaLayer,
}

/// Repacks a layer and uploads it, in the CUDA context that is current on this thread: call `cudaSetDevice` or
/// `cuCtxSetCurrent` first. That context must outlive the result. A library built without CUDA returns
/// `WATERSIC_STATUS_UNSUPPORTED`. This may not happen while a graph is being captured.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_layer_new(
    layer: *const WatersicLayer,
    result: *mut *mut WatersicCudaLayer,
) -> WatersicStatus {
    let upload = || {
        with_cuda!({
            // SAFETY: the header asks for a live handle, and a context that outlives the result.
            let layer = unsafe { CudaLayer::in_current_context(&reference(layer, "layer")?.0) }?;
            Ok(WatersicCudaLayer { layer })
        })
    };
    // SAFETY: the header asks for a writable `result`.
    unsafe { create(result, upload) }
}

/// # Safety
///
/// `layers` is null, or points to `count` live handles.
#[cfg(feature = "cuda")]
unsafe fn group<'a>(layers: *const *const WatersicLayer, count: usize) -> Result<Vec<&'a PackedLayer>> {
    // SAFETY: the caller vouches for the array and for its handles.
    unsafe { values(layers, count, "layers")?.iter().map(|&layer| Ok(&reference(layer, "layers[i]")?.0)).collect() }
}

/// The GPU memory that `watersic_cuda_group_new` needs from the caller for these layers. This needs no GPU.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_group_bytes(
    layers: *const *const WatersicLayer,
    count: usize,
    result: *mut usize,
) -> WatersicStatus {
    guard(|| {
        with_cuda!({
            ensure_addressable(result, 1, "result")?;
            // SAFETY: `result` was checked, and the header asks for it to be writable and for live handles.
            unsafe { result.write(Layout::of(&group(layers, count)?)?.bytes()) };
            Ok(())
        })
    })
}

/// As `watersic_cuda_layer_new`, for one layer or for several that share an input, such as q, k and v. The result is
/// one layer whose outputs are theirs side by side.
///
/// If `memory` is NULL the library allocates. Otherwise the weights go into those `bytes` of the caller's device
/// memory, aligned to 16 and best to 128. They hold no addresses, and must be there whenever a call runs.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_group_new(
    layers: *const *const WatersicLayer,
    count: usize,
    memory: *mut c_void,
    bytes: usize,
    result: *mut *mut WatersicCudaLayer,
) -> WatersicStatus {
    let upload = || {
        with_cuda!({
            // SAFETY: the header asks for live handles, a context that outlives the result, and memory of that size.
            let layer = unsafe {
                let layers = group(layers, count)?;
                match memory as u64 {
                    0 => CudaLayer::group_in_current_context(&layers),
                    address => CudaLayer::group_at(&layers, address, bytes),
                }
            };
            Ok(WatersicCudaLayer { layer: layer? })
        })
    };
    // SAFETY: the header asks for a writable `result`.
    unsafe { create(result, upload) }
}

/// Frees the layer, even during a capture. Unless its memory is the caller's, this waits for its calls, and a graph that
/// has captured one keeps the memory.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_layer_free(layer: *mut WatersicCudaLayer) {
    // SAFETY: the header asks for a live handle, freed once.
    unsafe { destroy(layer) }
}

/// The GPU memory that the layer holds or borrows, or 0 for NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_layer_resident_bytes(layer: *const WatersicCudaLayer) -> usize {
    #[cfg(feature = "cuda")]
    // SAFETY: the header asks for a live handle.
    return unsafe { layer.as_ref() }.map_or(0, |handle| handle.layer.resident_bytes());
    #[cfg(not(feature = "cuda"))]
    return 0;
}

/// The size of a workspace that serves every call of up to `tokens`. It needs no alignment and no initial value,
/// and calls that follow one another on a stream can share it, whatever their layers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_workspace_bytes(
    layer: *const WatersicCudaLayer,
    tokens: usize,
    result: *mut usize,
) -> WatersicStatus {
    guard(|| {
        with_cuda!({
            ensure_addressable(result, 1, "result")?;
            // SAFETY: `result` was checked, and the header asks for it to be writable and for a live handle.
            unsafe { result.write(reference(layer, "layer")?.layer.workspace_bytes(tokens)?) };
            Ok(())
        })
    })
}

/// Enqueues the multiplication on `stream`, a `cudaStream_t` or `CUstream`. The call's pointers and the workspace
/// are device memory of the layer's context, and must stay valid until the work has run. Nothing is allocated,
/// copied or waited for, so the call can be captured in a graph.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_matmul(
    layer: *const WatersicCudaLayer,
    call: *const WatersicCall,
    workspace: *mut c_void,
    workspace_bytes: usize,
    stream: *mut c_void,
) -> WatersicStatus {
    // SAFETY: the header asks the same of both functions.
    unsafe { watersic_cuda_matmul_with(layer, call, workspace, workspace_bytes, std::ptr::null_mut(), 0, stream) }
}

/// As `watersic_cuda_matmul`, and faster: up to 16 tokens take one launch and no memset. `counters` is NULL, or
/// `WATERSIC_CUDA_COUNTER_BYTES` of zeroed device memory, which each call leaves zero and calls can share as they share
/// a workspace. `flags` is 0 or `WATERSIC_CUDA_NO_OVERLAP`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_matmul_with(
    layer: *const WatersicCudaLayer,
    call: *const WatersicCall,
    workspace: *mut c_void,
    workspace_bytes: usize,
    counters: *mut c_void,
    flags: u32,
    stream: *mut c_void,
) -> WatersicStatus {
    guard(|| {
        with_cuda!({
            let is_known = flags & !WATERSIC_CUDA_NO_OVERLAP == 0;
            ensure!(
                is_known,
                Unsupported,
                "`flags` is {flags}, which is for a CPU or newer: mend it, or upgrade watersic"
            );
            // SAFETY: the header asks for a live handle and a call of the size that it states.
            let (layer, call) = unsafe { (&reference(layer, "layer")?.layer, WatersicCall::read(call)?) };
            let raw = call.on_device(workspace, workspace_bytes)?;
            let raw = raw.counters(counters as u64).overlap(flags & WATERSIC_CUDA_NO_OVERLAP == 0);
            // SAFETY: the header asks of the stream and the memory what `matmul_raw` does.
            unsafe { layer.matmul_raw(stream, &raw) }
        })
    })
}

/// Enqueues the expansion of the layer into N * K values of device memory, [N, K] in row-major order, for a stack
/// that prefers its own GEMM on long prompts.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_cuda_dequantize(
    layer: *const WatersicCudaLayer,
    weights: *mut c_void,
    weight_type: WatersicType,
    stream: *mut c_void,
) -> WatersicStatus {
    guard(|| {
        with_cuda!({
            let weights = DevicePointer::new(weights as u64, float_type(weight_type, "weight_type")?);
            // SAFETY: the header asks for a live handle, and of the stream and the memory what `dequantize_raw` does.
            unsafe { reference(layer, "layer")?.layer.dequantize_raw(stream, weights) }
        })
    })
}

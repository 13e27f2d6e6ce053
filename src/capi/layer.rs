//! The device-neutral layer: reading, slicing and expanding it.

use std::ffi::c_void;

use super::arguments::{create, destroy, reference, values, values_mut};
use super::status::{WatersicStatus, guard};
use crate::error::ensure;
use crate::{PackedLayer, memory};

/// A packed layer of N outputs by K inputs, in the stored layout. To multiply by it, make a `WatersicCpuLayer` or a
/// `WatersicCudaLayer`.
pub struct WatersicLayer(pub(super) PackedLayer);

/// Reads a layer from a copy of the U8 tensor `NAME.weight`, for a stack that has its own safetensors reader.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_layer_from_bytes(
    bytes: *const c_void,
    size: usize,
    result: *mut *mut WatersicLayer,
) -> WatersicStatus {
    let read = || {
        // SAFETY: the header asks for `size` readable bytes.
        let bytes = unsafe { values(bytes.cast::<u8>(), size, "bytes") }?;
        let mut copy = memory::zeroed(size, "a copy of the layer")?;
        copy.copy_from_slice(bytes);
        PackedLayer::from_bytes(copy).map(WatersicLayer)
    };
    // SAFETY: the header asks for a writable `result`.
    unsafe { create(result, read) }
}

/// Frees a layer. Whatever was made from it stays valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_layer_free(layer: *mut WatersicLayer) {
    // SAFETY: the header asks for a live handle, freed once.
    unsafe { destroy(layer) }
}

/// N, or 0 for NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_layer_out_features(layer: *const WatersicLayer) -> usize {
    // SAFETY: the header asks for a live handle.
    unsafe { layer.as_ref() }.map_or(0, |layer| layer.0.out_features())
}

/// K, or 0 for NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_layer_in_features(layer: *const WatersicLayer) -> usize {
    // SAFETY: the header asks for a live handle.
    unsafe { layer.as_ref() }.map_or(0, |layer| layer.0.in_features())
}

/// The layer of the outputs from `start` up to, but not including, `end`: a column-parallel shard. The shards'
/// results concatenate to the whole layer's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_layer_slice_outputs(
    layer: *const WatersicLayer,
    start: usize,
    end: usize,
    result: *mut *mut WatersicLayer,
) -> WatersicStatus {
    // SAFETY: the header asks for a live handle and a writable `result`.
    unsafe { create(result, || reference(layer, "layer")?.0.slice_outputs(start..end).map(WatersicLayer)) }
}

/// The layer of the inputs from `start` up to, but not including, `end`: a row-parallel shard. The shards' results
/// add up to the whole layer's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_layer_slice_inputs(
    layer: *const WatersicLayer,
    start: usize,
    end: usize,
    result: *mut *mut WatersicLayer,
) -> WatersicStatus {
    // SAFETY: the header asks for a live handle and a writable `result`.
    unsafe { create(result, || reference(layer, "layer")?.0.slice_inputs(start..end).map(WatersicLayer)) }
}

/// Writes the dense weights, [N, K] in row-major order. `count` must be N * K.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_layer_dequantize(
    layer: *const WatersicLayer,
    weights: *mut f32,
    count: usize,
) -> WatersicStatus {
    guard(|| {
        // SAFETY: the header asks for a live handle and `count` writable values.
        let (layer, weights) = unsafe { (&reference(layer, "layer")?.0, values_mut(weights, count, "weights")?) };
        let (n, k) = (layer.out_features(), layer.in_features());
        ensure!(count == n * k, InvalidInput, "`weights` has {count} values, but the layer is {n} x {k}");
        crate::cpu::CpuLayer::new(layer)?.dequantize(weights)
    })
}

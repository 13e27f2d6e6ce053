//! The calls on candle's CUDA storage.
//!
//! Each runs on its device's one stream, and takes its output and its workspace from candle's allocator, which frees
//! in that stream's order. Every address comes with cudarc's guard, which keeps the events that candle tracks.

use candle_core::backend::BackendStorage;
use candle_core::cuda_backend::CudaDType;
use candle_core::{CudaDevice, CudaStorage, DType, Device, Layout, Result, Storage, Tensor};
use cudarc::driver::{CudaStream, DevicePtr, DevicePtrMut, DeviceRepr, SyncOnDrop};

use super::placed;
use crate::cuda::hosted::Stream;
use crate::cuda::{CudaExperts, CudaLayer, DevicePointer, RawCall, Routes};
use crate::error::error;
use crate::{Batch, Element, PackedLayer};

type Operand<'a> = (&'a CudaStorage, &'a Layout);

pub fn upload(layers: &[&PackedLayer], device: &CudaDevice) -> crate::Result<CudaLayer> {
    let stream = device.cuda_stream();
    let layer = CudaLayer::group(layers, stream.context())?;
    // A call of no tokens sets the stream's counters aside, so that a real one need not wait for them.
    let nothing = DevicePointer::new(0, f32::TYPE);
    // SAFETY: such a call touches no memory.
    unsafe { enqueue(&layer, &stream, RawCall::new(Batch::new(0), nothing, nothing, 0, 0), 0) }?;
    Ok(layer)
}

/// # Safety
///
/// As for [`CudaLayer::matmul_raw`].
unsafe fn enqueue(layer: &CudaLayer, stream: &CudaStream, call: RawCall, tokens: usize) -> crate::Result<()> {
    stream.context().bind_to_thread().map_err(|cause| error!(Device, "entering candle's context: {cause}"))?;
    // SAFETY: the stream is live and its context current, and the caller vouches for the call.
    unsafe { Stream::new(stream.cu_stream().cast())?.matmul(layer, tokens, Some(0), |_, _| call) }.map(drop)
}

/// The address of a tensor's first value.
fn read<'a, T: CudaDType + 'a>(
    (storage, layout): Operand<'a>,
    stream: &'a CudaStream,
) -> Result<(u64, SyncOnDrop<'a>)> {
    let (address, guard) = storage.as_cuda_slice::<T>()?.device_ptr(stream);
    Ok((address + (layout.start_offset() * size_of::<T>()) as u64, guard))
}

fn read_floats<'a>(operand: Operand<'a>, stream: &'a CudaStream) -> Result<(DevicePointer, SyncOnDrop<'a>)> {
    with_element!(operand.0.dtype(), |T| {
        read::<T>(operand, stream).map(|(address, guard)| (DevicePointer::new(address, T::TYPE), guard))
    })
}

/// New storage of `count` values, which `fill` must enqueue the writing of. It also gets a workspace of so many
/// `bytes`.
fn output(
    device: &CudaDevice,
    (dtype, count): (DType, usize),
    bytes: usize,
    fill: impl FnOnce(DevicePointer, u64) -> crate::Result<()>,
) -> Result<CudaStorage> {
    fn of<T: Element + CudaDType + DeviceRepr>(
        device: &CudaDevice,
        count: usize,
        bytes: usize,
        fill: impl FnOnce(DevicePointer, u64) -> crate::Result<()>,
    ) -> Result<CudaStorage> {
        // SAFETY: `fill` writes all of the output, and the kernels read nothing of a workspace that they have not
        // written.
        let (mut y, mut workspace) =
            unsafe { (device.alloc::<T>(count.max(1))?, (bytes > 0).then(|| device.alloc::<u8>(bytes)).transpose()?) };
        if count > 0 {
            let stream = device.cuda_stream();
            let (address, _writing) = y.device_ptr_mut(&stream);
            let scratch = workspace.as_mut().map(|workspace| workspace.device_ptr_mut(&stream));
            fill(DevicePointer::new(address, T::TYPE), scratch.as_ref().map_or(address, |scratch| scratch.0))?;
        }
        Ok(CudaStorage::wrap_cuda_slice(y, device.clone()))
    }
    with_element!(dtype, |T| of::<T>(device, count, bytes, fill))
}

pub fn multiply(layer: &CudaLayer, batch: Batch, x: Operand<'_>, bias: Option<&Tensor>) -> Result<CudaStorage> {
    let (device, tokens) = (x.0.device(), placed::leading(x.1).iter().product::<usize>());
    let (stream, bias) = (device.cuda_stream(), bias.map(Tensor::storage_and_layout));
    let bias = match bias.as_ref().map(|(storage, layout)| (&**storage, *layout)) {
        Some((Storage::Cuda(storage), layout)) => Some(read::<f32>((storage, layout), &stream)?),
        _ => None,
    };
    let ((rows, _reading), bytes) = (read_floats(x, &stream)?, layer.plan(tokens.max(1))?.workspace_bytes());
    output(device, (x.0.dtype(), tokens * layer.out_features()), bytes, |y, workspace| {
        let call = RawCall::new(batch, rows, y, workspace, bytes).bias(bias.as_ref().map_or(0, |bias| bias.0));
        // SAFETY: the module has checked the device and the shapes, and the buffers are freed in the stream's order.
        unsafe { enqueue(layer, &stream, call, tokens) }
    })
}

/// The ids are contiguous, and i64.
pub fn look_up(layer: &CudaLayer, ids: Operand<'_>, dtype: DType) -> Result<CudaStorage> {
    let (stream, count) = (ids.0.device().cuda_stream(), ids.1.shape().elem_count());
    let (address, _reading) = read::<i64>(ids, &stream)?;
    // SAFETY: as in `multiply`.
    let fill = |y, _| unsafe { layer.lookup_raw(stream.cu_stream().cast(), address, count, y) };
    output(ids.0.device(), (dtype, count * layer.in_features()), 0, fill)
}

pub fn expand(layer: &CudaLayer, dtype: DType, device: &Device) -> Result<Tensor> {
    let (device, shape) = (device.as_cuda_device()?, (layer.out_features(), layer.in_features()));
    // SAFETY: as in `multiply`.
    let fill = |dense, _| unsafe { layer.dequantize_raw(device.cuda_stream().cu_stream().cast(), dense) };
    Ok(Tensor::from((Storage::Cuda(output(device, (dtype, shape.0 * shape.1), 0, fill)?), shape)))
}

/// The ids and the weights are contiguous.
pub fn mix(
    experts: &CudaExperts,
    batch: Batch,
    x: Operand<'_>,
    ids: Operand<'_>,
    weights: Operand<'_>,
) -> Result<CudaStorage> {
    let (device, count) = (x.0.device(), x.1.shape().elem_count());
    let (stream, chosen) = (device.cuda_stream(), ids.1.dims().last().copied().unwrap_or(0));
    let ((rows, _reading), (shares, _reading_shares)) = (read_floats(x, &stream)?, read_floats(weights, &stream)?);
    let (address, _reading_ids) = match ids.0.dtype() {
        DType::U32 => read::<u32>(ids, &stream),
        DType::I32 => read::<i32>(ids, &stream),
        _ => read::<i64>(ids, &stream),
    }?;
    let routes = Routes::new(chosen, address, shares);
    let routes = if ids.0.dtype() == DType::I64 { routes.wide_ids() } else { routes };
    let bytes = experts.workspace_bytes(count / experts.features(), chosen)?;
    output(device, (x.0.dtype(), count), bytes, |y, workspace| {
        // SAFETY: as in `multiply`.
        unsafe {
            experts.forward_raw(stream.cu_stream().cast(), &RawCall::new(batch, rows, y, workspace, bytes), &routes)
        }
    })
}

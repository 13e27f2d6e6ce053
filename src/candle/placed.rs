//! Weights on one of candle's devices, and the tensors that they can take.

use candle_core::{Device, Layout, Tensor};

use crate::cpu::{CpuExperts, CpuLayer};
#[cfg(feature = "candle-cuda")]
use crate::cuda::{CudaExperts, CudaLayer};
use crate::error::{ensure, error};
use crate::{Activation, Expert, PackedLayer, Result};

/// Layers that share an input.
#[derive(Debug)]
pub(super) enum Layers {
    Cpu(CpuLayer),
    #[cfg(feature = "candle-cuda")]
    Cuda(CudaLayer),
}

#[derive(Debug)]
pub(super) enum Experts {
    Cpu(CpuExperts<'static>),
    #[cfg(feature = "candle-cuda")]
    Cuda(CudaExperts),
}

impl Layers {
    pub fn new(layers: &[&PackedLayer], device: &Device) -> Result<Self> {
        match device {
            Device::Cpu => CpuLayer::group(layers).map(Self::Cpu),
            #[cfg(feature = "candle-cuda")]
            Device::Cuda(device) => super::cuda::upload(layers, device).map(Self::Cuda),
            other => Err(unsupported(other)),
        }
    }

    /// N and K.
    pub fn shape(&self) -> (usize, usize) {
        match self {
            Self::Cpu(layer) => (layer.out_features(), layer.in_features()),
            #[cfg(feature = "candle-cuda")]
            Self::Cuda(layer) => (layer.out_features(), layer.in_features()),
        }
    }
}

impl Experts {
    pub fn new(experts: &[Expert<'_>], activation: Activation, device: &Device) -> Result<Self> {
        match device {
            Device::Cpu => CpuExperts::new(experts, activation).map(Self::Cpu),
            #[cfg(feature = "candle-cuda")]
            Device::Cuda(device) => {
                CudaExperts::new(experts, activation, device.cuda_stream().context()).map(Self::Cuda)
            }
            other => Err(unsupported(other)),
        }
    }

    pub fn features(&self) -> usize {
        match self {
            Self::Cpu(experts) => experts.features(),
            #[cfg(feature = "candle-cuda")]
            Self::Cuda(experts) => experts.features(),
        }
    }
}

fn unsupported(device: &Device) -> crate::Error {
    let place = device.location();
    error!(Unsupported, "packed layers cannot run on {place:?}: they need a CPU, or CUDA and the feature `candle-cuda`")
}

/// candle takes two `Device` values of one GPU for two devices, since it does not order their streams.
pub(super) fn ensure_on(device: &Device, name: &str, tensor: &Tensor) -> Result<()> {
    let (own, found) = (device.location(), tensor.device().location());
    let advice = if own == found { ", which was opened a second time: clone the first `Device`" } else { "" };
    ensure!(
        device.same_device(tensor.device()),
        InvalidInput,
        "the layer is on {own:?}, but {name} is on {found:?}{advice}"
    );
    Ok(())
}

/// `x` with its tokens evenly spaced, and the elements from one to the next. It is a copy only where they were not.
pub(super) fn rows(x: &Tensor, k: usize) -> candle_core::Result<(Tensor, usize)> {
    if x.dims().last() != Some(&k) {
        return Err(error!(InvalidInput, "the input has shape {:?}, but K is {k}", x.dims()).into());
    }
    row_stride(x.layout()).map_or_else(|| Ok((x.contiguous()?, k)), |stride| Ok((x.clone(), stride)))
}

fn row_stride(layout: &Layout) -> Option<usize> {
    let mut axes = layout.dims().iter().copied().zip(layout.stride().iter().copied()).rev();
    let (k, _) = axes.next().filter(|&(k, step)| k == 1 || step == 1)?;
    let mut axes = axes.filter(|&(size, _)| size > 1).peekable();
    let stride = axes.peek().map_or(k, |&(_, step)| step);
    axes.try_fold(stride, |expected, (size, step)| (step == expected).then_some(step * size))?;
    (stride >= k).then_some(stride)
}

/// All of a tensor's sizes but the last.
pub(super) fn leading(layout: &Layout) -> &[usize] {
    layout.dims().split_last().map_or(&[], |(_, leading)| leading)
}

/// A storage's values from a tensor's first on.
pub(super) fn from_start<'a, T>(values: &'a [T], layout: &Layout) -> &'a [T] {
    values.get(layout.start_offset()..).unwrap_or_default()
}

/// candle runs an operation where its input is, which `ensure_on` has compared with the weights' place.
#[cfg(feature = "candle-cuda")]
pub(super) fn elsewhere() -> candle_core::Error {
    error!(InvalidInput, "the layer and its input are on different devices").into()
}

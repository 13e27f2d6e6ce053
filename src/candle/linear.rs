//! Packed layers as a linear module.

use std::sync::Arc;

use candle_core::backend::BackendStorage;
use candle_core::{CpuStorage, CustomOp1, DType, Device, Layout, Module, Shape, Storage, Tensor, WithDType};

use super::placed::{self, Layers};
use crate::cpu::CpuLayer;
use crate::error::{ensure, error};
use crate::format::PackedFile;
use crate::{Batch, PackedLayer, Result, memory};

/// Takes the place of `candle_nn::Linear`. Cloning it shares the weights.
///
/// The input is [..., K] in f32, f16 or bf16, and the output is [..., N] in the same type. An input whose tokens
/// are evenly spaced rows is read in place; any other is made contiguous first. Gradients reach the input.
#[derive(Clone, Debug)]
pub struct PackedLinear {
    pub(super) layers: Arc<Layers>,
    pub(super) device: Device,
    /// In f32, and the whole of its storage.
    bias: Option<Tensor>,
}

impl PackedLinear {
    /// Repacks `layer` for the fastest kernel that this CPU can run.
    pub fn new(layer: &PackedLayer) -> Result<Self> {
        Self::group(&[layer], &Device::Cpu)
    }

    /// One layer on `device`, or several that share an input, with their outputs side by side.
    pub fn group(layers: &[&PackedLayer], device: &Device) -> Result<Self> {
        Ok(Self { layers: Layers::new(layers, device)?.into(), device: device.clone(), bias: None })
    }

    /// The layer `name` of a file on the CPU, with its `name.bias` if the file has one.
    pub fn load(file: &PackedFile, name: &str) -> Result<Self> {
        let linear = Self::new(&file.layer(name)?)?;
        let Some(bias) = file.bias(name)? else { return Ok(linear) };
        linear.with_bias(&bias).map_err(|cause| cause.about(format_args!("layer `{name}`")))
    }

    /// Adds a bias of N values to every token's output.
    pub fn with_bias(self, bias: &[f32]) -> Result<Self> {
        let n = self.out_features();
        ensure!(bias.len() == n, InvalidInput, "the bias has {} values, but N is {n}", bias.len());
        let bias = Tensor::new(bias, &self.device).map_err(|cause| error!(Device, "placing the bias: {cause}"))?;
        Ok(Self { bias: Some(bias), ..self })
    }

    /// N, the number of outputs.
    pub fn out_features(&self) -> usize {
        self.layers.shape().0
    }

    /// K, the number of input channels.
    pub fn in_features(&self) -> usize {
        self.layers.shape().1
    }
}

impl From<CpuLayer> for PackedLinear {
    fn from(layer: CpuLayer) -> Self {
        Self { layers: Layers::Cpu(layer).into(), device: Device::Cpu, bias: None }
    }
}

impl Module for PackedLinear {
    fn forward(&self, x: &Tensor) -> candle_core::Result<Tensor> {
        placed::ensure_on(&self.device, "its input", x)?;
        let (rows, stride) = placed::rows(x, self.in_features())?;
        rows.apply_op1(Product { linear: self.clone(), stride })
    }
}

struct Product {
    linear: PackedLinear,
    stride: usize,
}

impl Product {
    /// The call on a tensor of this layout, and its output's shape.
    fn call(&self, layout: &Layout) -> (Batch, Shape) {
        let leading = placed::leading(layout);
        let batch = Batch::new(leading.iter().product()).x_stride(self.stride);
        (batch, [leading, &[self.linear.out_features()]].concat().into())
    }
}

impl CustomOp1 for Product {
    fn name(&self) -> &'static str {
        "watersic-matmul"
    }

    fn cpu_fwd(&self, storage: &CpuStorage, layout: &Layout) -> candle_core::Result<(CpuStorage, Shape)> {
        let ((batch, shape), bias) = (self.call(layout), self.linear.bias.as_ref().map(Tensor::storage_and_layout));
        let bias = match bias.as_ref().map(|(storage, _)| &**storage) {
            Some(Storage::Cpu(bias)) => Some(bias.as_slice()?),
            _ => None,
        };
        match &*self.linear.layers {
            Layers::Cpu(layer) => with_element!(storage.dtype(), |T| {
                let mut y = memory::zeroed::<T>(shape.elem_count(), "the layer's output")?;
                layer.matmul_batch(batch, placed::from_start(storage.as_slice::<T>()?, layout), bias, &mut y)?;
                Ok((T::to_cpu_storage_owned(y), shape))
            }),
            #[cfg(feature = "candle-cuda")]
            Layers::Cuda(_) => Err(placed::elsewhere()),
        }
    }

    #[cfg(feature = "candle-cuda")]
    fn cuda_fwd(
        &self,
        x: &candle_core::CudaStorage,
        layout: &Layout,
    ) -> candle_core::Result<(candle_core::CudaStorage, Shape)> {
        let (Layers::Cuda(layer), (batch, shape)) = (&*self.linear.layers, self.call(layout)) else {
            return Err(placed::elsewhere());
        };
        Ok((super::cuda::multiply(layer, batch, (x, layout), self.linear.bias.as_ref())?, shape))
    }

    fn bwd(&self, x: &Tensor, _: &Tensor, gradient: &Tensor) -> candle_core::Result<Option<Tensor>> {
        let (n, k) = self.linear.layers.shape();
        let rows = gradient.reshape((gradient.elem_count() / n, n))?;
        let of_x = match &*self.linear.layers {
            Layers::Cpu(layer) => {
                let rows = rows.to_dtype(DType::F32)?.flatten_all()?.to_vec1::<f32>()?;
                let mut of_x = memory::zeroed::<f32>(rows.len() / n * k, "the gradient")?;
                layer.matmul_transposed(&rows, &mut of_x)?;
                Tensor::from_vec(of_x, x.shape(), x.device())?.to_dtype(x.dtype())?
            }
            #[cfg(feature = "candle-cuda")]
            Layers::Cuda(layer) => {
                rows.matmul(&super::cuda::expand(layer, x.dtype(), x.device())?)?.reshape(x.shape())?
            }
        };
        Ok(Some(of_x))
    }
}

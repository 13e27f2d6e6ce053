//! The packed layer as a [candle](candle_core) module.
//!
//! ```
//! use candle_core::{DType, Device, Module, Tensor};
//! use watersic::candle::PackedLinear;
//! use watersic::format::PackedFile;
//!
//! let file = PackedFile::open("tests/golden/v1/layers.safetensors")?;
//! let linear = PackedLinear::load(&file, "trellis")?;
//! let x = Tensor::ones((2, 5, linear.in_features()), DType::F32, &Device::Cpu)?;
//! assert_eq!(linear.forward(&x)?.dims(), [2, 5, linear.out_features()]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::sync::Arc;

pub use candle_core;
use candle_core::backend::BackendStorage;
use candle_core::{CpuStorage, CustomOp1, DType, Layout, Module, Shape, Tensor};

use crate::cpu::CpuLayer;
use crate::error::{ensure, error};
use crate::format::PackedFile;
use crate::{Batch, Element, Error, PackedLayer, Result, memory};

/// Takes the place of `candle_nn::Linear` on the CPU. Cloning it shares the weights.
///
/// The input is [..., K] in f32, f16 or bf16, and the output is [..., N] in the same type. An input whose tokens
/// are evenly spaced rows is read in place; any other is made contiguous first. Gradients reach the input.
#[derive(Clone, Debug)]
pub struct PackedLinear {
    layer: Arc<CpuLayer>,
    bias: Option<Arc<[f32]>>,
}

impl PackedLinear {
    /// Repacks `layer` for the fastest kernel that this CPU can run.
    pub fn new(layer: &PackedLayer) -> Result<Self> {
        CpuLayer::new(layer).map(Self::from)
    }

    /// The layer `name` of a file, with its `name.bias` if the file has one.
    pub fn load(file: &PackedFile, name: &str) -> Result<Self> {
        let linear = Self::new(&file.layer(name)?)?;
        let Some(bias) = file.bias(name)? else { return Ok(linear) };
        linear.with_bias(&bias).map_err(|cause| cause.about(format_args!("layer `{name}`")))
    }

    /// Adds a bias of N values to every token's output.
    pub fn with_bias(self, bias: &[f32]) -> Result<Self> {
        let n = self.out_features();
        ensure!(bias.len() == n, InvalidInput, "the bias has {} values, but N is {n}", bias.len());
        Ok(Self { bias: Some(bias.into()), ..self })
    }

    /// N, the number of outputs.
    pub fn out_features(&self) -> usize {
        self.layer.out_features()
    }

    /// K, the number of input channels.
    pub fn in_features(&self) -> usize {
        self.layer.in_features()
    }
}

impl From<CpuLayer> for PackedLinear {
    fn from(layer: CpuLayer) -> Self {
        Self { layer: Arc::new(layer), bias: None }
    }
}

impl Module for PackedLinear {
    fn forward(&self, x: &Tensor) -> candle_core::Result<Tensor> {
        let (device, k) = (x.device(), self.in_features());
        if !device.is_cpu() {
            let place = device.location();
            return Err(error!(Unsupported, "PackedLinear runs on the CPU, but its input is on {place:?}").into());
        }
        if x.dims().last() != Some(&k) {
            return Err(error!(InvalidInput, "the input has shape {:?}, but K is {k}", x.dims()).into());
        }
        match row_stride(x.layout()) {
            Some(stride) => x.apply_op1(Product { linear: self.clone(), stride }),
            None => x.contiguous()?.apply_op1(Product { linear: self.clone(), stride: k }),
        }
    }
}

impl From<Error> for candle_core::Error {
    fn from(error: Error) -> Self {
        Self::wrap(error)
    }
}

/// The elements from one token to the next, if that is the same throughout and each token is contiguous.
fn row_stride(layout: &Layout) -> Option<usize> {
    let mut axes = layout.dims().iter().copied().zip(layout.stride().iter().copied()).rev();
    let (k, _) = axes.next().filter(|&(k, step)| k == 1 || step == 1)?;
    let mut axes = axes.filter(|&(size, _)| size > 1).peekable();
    let stride = axes.peek().map_or(k, |&(_, step)| step);
    axes.try_fold(stride, |expected, (size, step)| (step == expected).then_some(step * size))?;
    (stride >= k).then_some(stride)
}

struct Product {
    linear: PackedLinear,
    stride: usize,
}

impl Product {
    fn run<T: Element>(&self, storage: &[T], start: usize, tokens: usize) -> Result<Vec<T>> {
        let PackedLinear { layer, bias } = &self.linear;
        let mut y = memory::zeroed(tokens.saturating_mul(layer.out_features()), "the layer's output")?;
        let x = storage.get(start..).unwrap_or_default();
        layer.matmul_batch(Batch::new(tokens).x_stride(self.stride), x, bias.as_deref(), &mut y)?;
        Ok(y)
    }
}

impl CustomOp1 for Product {
    fn name(&self) -> &'static str {
        "watersic-matmul"
    }

    fn cpu_fwd(&self, storage: &CpuStorage, layout: &Layout) -> candle_core::Result<(CpuStorage, Shape)> {
        let leading = &layout.dims()[..layout.dims().len() - 1];
        let (start, tokens) = (layout.start_offset(), leading.iter().product());
        let y = match storage {
            CpuStorage::F32(x) => CpuStorage::F32(self.run(x, start, tokens)?),
            CpuStorage::F16(x) => CpuStorage::F16(self.run(x, start, tokens)?),
            CpuStorage::BF16(x) => CpuStorage::BF16(self.run(x, start, tokens)?),
            other => {
                return Err(error!(InvalidInput, "the input is {:?}: use f32, f16 or bf16", other.dtype()).into());
            }
        };
        Ok((y, [leading, &[self.linear.out_features()]].concat().into()))
    }

    fn bwd(&self, x: &Tensor, _: &Tensor, gradient: &Tensor) -> candle_core::Result<Option<Tensor>> {
        let (n, k) = (self.linear.out_features(), self.linear.in_features());
        let rows = gradient.to_dtype(DType::F32)?.flatten_all()?.to_vec1::<f32>()?;
        let mut of_x = memory::zeroed::<f32>(rows.len() / n * k, "the gradient")?;
        self.linear.layer.matmul_transposed(&rows, &mut of_x)?;
        Tensor::from_vec(of_x, x.shape(), x.device())?.to_dtype(x.dtype()).map(Some)
    }
}

//! The CPU backend: decoding fused with the multiply, threaded, with the instruction set chosen at run time.
//!
//! ```
//! use watersic::cpu::CpuLayer;
//! use watersic::format::PackedFile;
//!
//! let file = PackedFile::open("tests/golden/v1/layers.safetensors")?;
//! let layer = CpuLayer::new(&file.layer("trellis")?)?;
//! let x = vec![1.0_f32; 3 * layer.in_features()];
//! let mut y = vec![0.0_f32; 3 * layer.out_features()];
//! layer.matmul(&x, None, &mut y)?;
//! # Ok::<(), watersic::Error>(())
//! ```

// Kernel loops index several arrays by one constant-bound counter, which is what lets them unroll into registers.
#![allow(clippy::needless_range_loop)]

mod activations;
mod decode;
mod direct;
mod kernel;
mod layout;
mod packed;
pub(crate) mod pages;
mod panel;
pub(crate) mod pool;
mod prefetch;
#[cfg(feature = "cli")]
pub(crate) mod read;
mod reference;
mod repack;
pub(crate) mod shared;
mod simd;
mod tables;
mod tile;

pub use kernel::Kernel;
pub use pool::{set_threads, threads};

use self::packed::Repacked;
use self::reference::Dense;
use self::shared::SharedSlice;
use crate::{Batch, Element, PackedLayer, Result};

/// Up to this many outputs a dense copy is no larger than a tile of codes. It also keeps the error bound where
/// a token's few outputs happen to be near zero.
const DENSE_OUTPUTS: usize = 8;

/// A layer in the memory layout of one CPU kernel. Any number of threads can multiply by it at once.
///
/// Each token's output has a relative L2 error of at most 1e-3, and typically 1e-4 or less, before it is rounded
/// to the output type, for activations of any magnitude from 1e-25 to 1e30. The same call gives the same bits
/// with any number of threads.
#[derive(Debug)]
pub struct CpuLayer {
    out_features: usize,
    in_features: usize,
    kernel: Kernel,
    weights: Weights,
}

#[derive(Debug)]
enum Weights {
    Repacked(Box<Repacked>),
    Dense(Dense),
}

impl CpuLayer {
    /// Repacks `layer` for the fastest kernel that this CPU can run.
    pub fn new(layer: &PackedLayer) -> Result<Self> {
        Self::with_kernel(layer, if layer.out_features() <= DENSE_OUTPUTS { Kernel::Reference } else { Kernel::best() })
    }

    /// Repacks `layer` for the given kernel.
    pub fn with_kernel(layer: &PackedLayer, kernel: Kernel) -> Result<Self> {
        let weights = match kernel.isa()? {
            Some(isa) => Weights::Repacked(Box::new(Repacked::new(layer, isa)?)),
            None => Weights::Dense(Dense::new(layer)?),
        };
        Ok(Self { out_features: layer.out_features(), in_features: layer.in_features(), kernel, weights })
    }

    /// N, the number of outputs.
    pub fn out_features(&self) -> usize {
        self.out_features
    }

    /// K, the number of input channels.
    pub fn in_features(&self) -> usize {
        self.in_features
    }

    /// The kernel that runs.
    pub fn kernel(&self) -> Kernel {
        self.kernel
    }

    /// The memory that the layer holds.
    pub fn resident_bytes(&self) -> usize {
        match &self.weights {
            Weights::Repacked(weights) => weights.resident_bytes(),
            Weights::Dense(weights) => weights.resident_bytes(),
        }
    }

    /// `y = x · Wᵀ + bias`, where `x` is [M, K] and `y` is [M, N], both row-major. M follows from the lengths.
    pub fn matmul<X: Element, Y: Element>(&self, x: &[X], bias: Option<&[f32]>, y: &mut [Y]) -> Result<()> {
        self.matmul_batch(Batch::filling(x.len(), y.len(), self.out_features, self.in_features)?, x, bias, y)
    }

    /// As [`CpuLayer::matmul`], for rows that have gaps between them.
    pub fn matmul_batch<X: Element, Y: Element>(
        &self,
        batch: Batch,
        x: &[X],
        bias: Option<&[f32]>,
        y: &mut [Y],
    ) -> Result<()> {
        let strides = batch.resolve(self.out_features, self.in_features)?;
        strides.ensure_fits(x.len(), bias.map(<[f32]>::len), y.len())?;
        let y = SharedSlice::new(y);
        self.run(&Call {
            tokens: strides.tokens,
            bias,
            load: &|token, row| X::widen(&x[token * strides.x_stride..][..row.len()], row),
            write: &|token, first, values| {
                let start = token * strides.y_stride + first;
                // SAFETY: only `Call::store` calls this, and its callers keep their outputs apart. Rows do not
                // overlap, because `resolve` checked the stride.
                Y::narrow(values, unsafe { y.part(start..start + values.len()) });
            },
        });
        Ok(())
    }

    fn run(&self, call: &Call<'_>) {
        match &self.weights {
            _ if call.tokens == 0 => {}
            Weights::Repacked(weights) => weights.matmul(call),
            Weights::Dense(weights) => weights.matmul(call),
        }
    }
}

/// A validated call with its element types erased, so that the kernels are compiled once.
struct Call<'a> {
    tokens: usize,
    bias: Option<&'a [f32]>,
    /// Reads one token's activations.
    load: &'a (dyn Fn(usize, &mut [f32]) + Sync),
    write: &'a WriteOutputs<'a>,
}

/// Takes a token, the first output and the values.
type WriteOutputs<'a> = dyn Fn(usize, usize, &[f32]) + Sync + 'a;

impl Call<'_> {
    /// Adds the bias to one token's outputs from `first` on, and writes them.
    ///
    /// # Safety
    ///
    /// No other thread may be storing any of the same outputs of the same token.
    unsafe fn store(&self, token: usize, first: usize, values: &mut [f32]) {
        if let Some(bias) = self.bias {
            values.iter_mut().zip(&bias[first..]).for_each(|(value, bias)| *value += bias);
        }
        (self.write)(token, first, values);
    }
}

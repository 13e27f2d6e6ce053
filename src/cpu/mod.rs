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
mod bytes;
mod call;
mod decode;
mod direct;
mod expand;
mod experts;
mod image;
mod kernel;
mod layout;
mod packed;
pub(crate) mod pages;
mod panel;
mod prefetch;
#[cfg(feature = "command")]
pub(crate) mod read;
mod reference;
mod repack;
mod simd;
mod sums;
mod sweep;
mod tables;
mod tile;
mod transposed;
mod view;

pub use experts::CpuExperts;
pub use image::Repacker;
pub use kernel::Kernel;
pub use view::CpuView;

use self::image::Part;
use self::pages::Pages;
pub use crate::threads::pool::{set_threads, threads};
use crate::{Batch, Element, PackedLayer, Result};

/// A layer in the memory layout of one CPU kernel. Any number of threads can multiply by it at once.
///
/// Each token's output has a relative L2 error of at most 1e-3, and typically 1e-4 or less, before it is rounded
/// to the output type, for activations of any magnitude from 1e-25 to 1e30. The same call gives the same bits
/// with any number of threads. [`Batch::activations`] trades accuracy for speed.
///
/// It owns its memory. For weights in memory of the caller's, see [`Repacker`] and [`CpuView`].
#[derive(Debug)]
pub struct CpuLayer {
    parts: Vec<Part>,
    image: Pages,
}

impl Repacker<'_> {
    /// Writes the image to memory of its own.
    pub fn layer(&self) -> Result<CpuLayer> {
        let mut image = Pages::new(self.image_bytes())?;
        self.write(&mut image)?;
        Ok(CpuLayer { parts: image::parse(&image)?, image })
    }
}

impl CpuLayer {
    /// Repacks `layer` for the fastest kernel that this CPU can run.
    pub fn new(layer: &PackedLayer) -> Result<Self> {
        Self::group(&[layer])
    }

    /// Repacks layers that share an input as one, whose outputs are theirs side by side.
    pub fn group(layers: &[&PackedLayer]) -> Result<Self> {
        Repacker::new(layers)?.layer()
    }

    /// Repacks `layer` for the given kernel.
    pub fn with_kernel(layer: &PackedLayer, kernel: Kernel) -> Result<Self> {
        Repacker::with_kernel(&[layer], kernel)?.layer()
    }

    pub(crate) fn view(&self) -> CpuView<'_> {
        CpuView::of_parts(&self.parts, &self.image)
    }

    /// N, the number of outputs.
    pub fn out_features(&self) -> usize {
        self.view().out_features()
    }

    /// K, the number of input channels.
    pub fn in_features(&self) -> usize {
        self.view().in_features()
    }

    /// The kernel that runs; in a group, that of the first layer.
    pub fn kernel(&self) -> Kernel {
        self.parts[0].kernel
    }

    /// The memory that the layer holds.
    pub fn resident_bytes(&self) -> usize {
        self.image.len()
    }

    /// `y = x · Wᵀ + bias`, where `x` is [M, K] and `y` is [M, N], both row-major. M follows from the lengths.
    pub fn matmul<X: Element, Y: Element>(&self, x: &[X], bias: Option<&[f32]>, y: &mut [Y]) -> Result<()> {
        self.matmul_batch(Batch::filling(x.len(), y.len(), self.out_features(), self.in_features())?, x, bias, y)
    }

    /// As [`CpuLayer::matmul`], for rows that have gaps between them, or for activations of 8 bits.
    pub fn matmul_batch<X: Element, Y: Element>(
        &self,
        batch: Batch,
        x: &[X],
        bias: Option<&[f32]>,
        y: &mut [Y],
    ) -> Result<()> {
        self.view().matmul_batch(batch, x, bias, y)
    }

    /// `of_x = gradient · W`, where `gradient` is [M, N] and `of_x` is [M, K]: the gradient of [`CpuLayer::matmul`].
    /// It has that call's accuracy, and does not expand the weights.
    pub fn matmul_transposed<X: Element, Y: Element>(&self, gradient: &[X], of_x: &mut [Y]) -> Result<()> {
        self.view().matmul_transposed(gradient, of_x)
    }

    /// Writes the dense weights, [N, K] in row-major order.
    pub fn dequantize<Y: Element>(&self, dense: &mut [Y]) -> Result<()> {
        self.view().dequantize(dense)
    }

    /// Writes these rows of the weights to `y`, K values for each: the lookup of an embedding. Rows in one tile of 64
    /// share its decoding.
    pub fn lookup<Y: Element>(&self, rows: &[u32], y: &mut [Y]) -> Result<()> {
        self.view().lookup(rows, y)
    }
}

//! Inputs for the checks, and the comparison of their results.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::worker::Verdict;
use crate::bench::gaussian;
use crate::cpu::{CpuExperts, Kernel, Repacker};
use crate::error::ensure;
use crate::format::layer::{Alpha, RowScale};
use crate::format::record::Outline;
use crate::format::{MAX_WIDTH, Tensor};
use crate::{Activation, Batch, Codebook, Expert, FloatType, PackedLayer, Result};

/// Two kernels that each round activations to 11 bits or more are this close.
pub const PRODUCT_TOLERANCE: f64 = 1.5e-3;
/// Experts are two products in a row.
pub const EXPERT_TOLERANCE: f64 = 2.0 * PRODUCT_TOLERANCE;
pub const WEIGHT_TOLERANCE: f64 = 1e-5;

/// Random codes at every width. Its outputs are about as large as its inputs.
pub fn mixed_layer(seed: u64, codebook: Codebook, n: usize, k: usize) -> Result<PackedLayer> {
    scaled_layer(seed, codebook, n, k, 1.0)
}

/// The same, times `gain`.
pub fn scaled_layer(seed: u64, codebook: Codebook, n: usize, k: usize, gain: f32) -> Result<PackedLayer> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let row_scales = (0..n).map(|_| RowScale(rng.random_range(0..8))).collect();
    let column = |channel: usize| {
        let width = rng.random_range(0..=MAX_WIDTH as u8);
        (channel, width, Alpha(32 * u16::from(width) + rng.random_range(0..32)))
    };
    let (columns, scale) = ((0..k).map(column).collect(), 2.0 * gain / (k as f32).sqrt());
    PackedLayer::assemble(&Outline { codebook, first_row: 0, scale, columns, row_scales }, |_, _, _| rng.random())
}

/// Gaussians that this type holds exactly.
pub fn inputs(count: usize, float_type: FloatType) -> Result<Vec<f32>> {
    Tensor::rounded(&[count], &gaussian(count)?, float_type)?.to_f32()
}

pub fn cpu_product(kernel: Kernel, layers: &[&PackedLayer], x: &[f32], bias: Option<&[f32]>) -> Result<Vec<f32>> {
    let layer = Repacker::with_kernel(layers, kernel)?.layer()?;
    let mut y = vec![0.0; x.len() / layer.in_features() * layer.out_features()];
    layer.matmul(x, bias, &mut y).map(|()| y)
}

/// Gated experts of one shape, and a call on them.
pub struct Mixture<'a> {
    pub experts: Vec<Expert<'a>>,
    pub tokens: usize,
    pub ids: Vec<i32>,
    pub weights: Vec<f32>,
}

impl<'a> Mixture<'a> {
    /// `layers` are each expert's gate, up and down in turn.
    pub fn new(layers: &'a [PackedLayer], tokens: usize, chosen: usize) -> Self {
        let expert = |[gate, up, down]: &'a [PackedLayer; 3]| Expert::new(Some(gate), up, down);
        let (experts, mut rng) =
            (Vec::from_iter(layers.as_chunks().0.iter().map(expert)), ChaCha8Rng::seed_from_u64(2));
        let ids = (0..tokens * chosen).map(|_| rng.random_range(0..experts.len() as i32)).collect();
        let weights = (0..tokens * chosen).map(|_| rng.random_range(0.1..1.0)).collect();
        Self { experts, tokens, ids, weights }
    }

    pub fn layers(codebook: Codebook, count: usize, (n, k): (usize, usize)) -> Result<Vec<PackedLayer>> {
        let shapes = [(n, k), (n, k), (k, n)].into_iter().cycle();
        (0..3 * count as u64).zip(shapes).map(|(seed, (n, k))| mixed_layer(seed, codebook, n, k)).collect()
    }

    pub fn features(&self) -> usize {
        self.experts[0].down.out_features()
    }

    pub fn on_cpu(&self, kernel: Kernel, activation: Activation, x: &[f32]) -> Result<Vec<f32>> {
        let (experts, mut y) = (CpuExperts::with_kernel(&self.experts, activation, kernel)?, vec![0.0; x.len()]);
        experts.forward(Batch::new(self.tokens), x, &self.ids, &self.weights, &mut y).map(|()| y)
    }
}

/// The comparisons of one check.
#[derive(Default)]
pub struct Tally {
    cases: usize,
    worst: f64,
}

impl Tally {
    /// Fails if a row of `width` is further from the CPU's than `tolerance` and its rounding to `rounded` allow.
    pub fn compare(
        &mut self,
        (found, expected): (&[f32], &[f32]),
        width: usize,
        tolerance: f64,
        rounded: FloatType,
    ) -> Result<()> {
        let rounding = match rounded {
            FloatType::F32 => 0.0,
            FloatType::F16 => 2_f64.powi(-11),
            FloatType::BF16 => 2_f64.powi(-8),
        };
        let norm =
            |values: &mut dyn Iterator<Item = f32>| values.map(|value| f64::from(value).powi(2)).sum::<f64>().sqrt();
        // A row that happens to be small is held to the typical size.
        let typical = norm(&mut expected.iter().copied()) / ((expected.len() / width) as f64).sqrt();
        ensure!(found.len() == expected.len(), Device, "there are {} results, not {}", found.len(), expected.len());
        for (row, (found, expected)) in found.chunks(width).zip(expected.chunks(width)).enumerate() {
            let distance = norm(&mut found.iter().zip(expected).map(|(found, expected)| found - expected));
            let error = distance / norm(&mut expected.iter().copied()).max(typical / 4.0).max(f64::MIN_POSITIVE);
            let most = tolerance + rounding;
            ensure!(
                error <= most,
                Device,
                "wrong result: row {row} has a relative error of {error:.1e}, above {most:.1e}"
            );
            self.worst = self.worst.max(error);
        }
        self.cases += 1;
        Ok(())
    }

    pub fn verdict(self) -> Result<Verdict> {
        ensure!(self.cases > 0, Unsupported, "no case reaches it, so it was not checked");
        Ok(Verdict::Passed(format!("{} cases, relative error up to {:.1e}", self.cases, self.worst)))
    }
}

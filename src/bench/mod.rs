//! The timing method that `watersic bench` and the benchmarks share. It is not part of the stable API.

#[cfg(feature = "cuda")]
mod cases;
mod cpu;
#[cfg(feature = "cuda")]
mod cuda;
#[cfg(feature = "cuda")]
mod dense;
mod experts;
mod tables;

pub use cpu::{CpuRotation, ReadBuffer};
#[cfg(feature = "cuda")]
pub(crate) use cuda::{capture, private_stream};
pub use experts::{CpuExpertRotation, TypicalExperts};
use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
pub use tables::{Scale, markdown_tables};
#[cfg(feature = "cuda")]
pub use {
    cases::{Column, Timer, Work},
    cuda::{CudaExpertRotation, CudaRotation, time_of_read},
};

use crate::encode::widths::{Budget, allocate, copies};
use crate::format::layer::{Alpha, RowScale};
use crate::format::record::Outline;
use crate::{Codebook, PackedLayer, Result};

/// Distinct weights to cycle through, so that no cache holds them.
pub const WORKING_SET: usize = 1100 << 20;
/// The outputs and inputs of Llama-3-8B's four calls: q, k and v; o; gate and up; down.
pub const DECODER_BLOCK: [(&[usize], usize); 4] =
    [(&[4096, 1024, 1024], 4096), (&[4096], 4096), (&[14336, 14336], 4096), (&[4096], 14336)];
/// Tiny layers would need more copies than is sensible; theirs may then fit a cache.
const MOST_COPIES: usize = 8192;

/// The spread of channels' ideal widths, in bits, and the share that are outliers. They are those of real layers of
/// MiniLM and SmolLM2, where at a whole number of bits 12% of the channels are a bit off and 0.2% further.
const WIDTH_SPREAD: f64 = 0.32;
const OUTLIER_SHARE: f64 = 0.002;

/// Refuses a benchmark that cannot fit in memory, before any of its weights are made.
///
/// `weights` are held as stored and as repacked. `values` is the floats of a call's input and output.
pub fn ensure_room(weights: f64, bits: f64, values: f64, working_set: usize) -> Result<()> {
    let stored = weights * bits / 8.0;
    // A plain read has a working set of its own, and a call converts its input.
    let bytes = stored + stored.max(working_set as f64) + working_set as f64 + 6.0 * values;
    crate::memory::ensure_room(bytes as u64, "the benchmark")
}

/// A layer of random codes, with the widths that the encoder's own allocation gives to typical channels.
pub fn typical_layer(n: usize, k: usize, bits: f64, codebook: Codebook) -> Result<PackedLayer> {
    seeded_layer(0, n, k, bits, codebook)
}

/// Typical layers that share an input, each with other widths.
pub fn typical_group(outputs: &[usize], k: usize, bits: f64, codebook: Codebook) -> Result<Vec<PackedLayer>> {
    (0..).zip(outputs).map(|(seed, &n)| seeded_layer(seed, n, k, bits, codebook)).collect()
}

fn seeded_layer(seed: u64, n: usize, k: usize, bits: f64, codebook: Codebook) -> Result<PackedLayer> {
    PackedLayer::ensure_shape(n, k)?;
    crate::encode::Options::ensure_rate(bits)?;
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let mut cost = || {
        let outlier = if rng.random_bool(OUTLIER_SHARE) { rng.random_range(1.0..4.0) } else { 0.0 };
        4_f64.powf(WIDTH_SPREAD * rng.sample::<f64, _>(StandardNormal) + outlier)
    };
    let costs: Vec<f64> = (0..k).map(|_| cost()).collect();
    let mut columns = Vec::new();
    for (channel, bits) in
        allocate(&costs, &vec![f64::MAX; k], &Budget::new(bits, n, k), codebook).into_iter().enumerate()
    {
        let widths = copies(bits).chain((bits == 0).then_some(0));
        columns.extend(widths.map(|width| (channel, width as u8, Alpha(32 * width as u16 + rng.random_range(64..96)))));
    }
    let outline = Outline { codebook, first_row: 0, scale: 0.1, columns, row_scales: vec![RowScale(0); n] };
    PackedLayer::assemble(&outline, |_, _, _| rng.random())
}

/// Seeded unit Gaussians.
pub fn gaussian(count: usize) -> Result<Vec<f32>> {
    let mut values = crate::memory::zeroed(count, "the activations")?;
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    values.fill_with(|| rng.sample(StandardNormal));
    Ok(values)
}

/// The middle one of some timings.
pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() / 2).copied().unwrap_or(f64::NAN)
}

fn copies_to_fill(bytes: usize, each: usize) -> usize {
    bytes.div_ceil(each).clamp(1, MOST_COPIES)
}

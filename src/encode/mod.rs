//! The WaterSIC encoder: from weights and the covariance of their inputs to a [`PackedLayer`].
//!
//! ```
//! use watersic::encode::{Covariance, Options, encode, measure};
//!
//! let (n, k) = (256, 128);
//! let noise = |i: usize| (i.wrapping_mul(i + 7).wrapping_mul(2_654_435_761) >> 7 & 1023) as f32 / 512.0 - 1.0;
//! let weights: Vec<f32> = (0..n * k).map(noise).collect();
//! let activations: Vec<f32> = (n * k..(n + 512) * k).map(noise).collect();
//!
//! let mut covariance = Covariance::new(k)?;
//! covariance.add(&activations)?;
//! let encoded = encode(&weights, &covariance, &Options::new(4.0))?;
//! let report = measure(&weights, &covariance, &encoded.layer)?;
//! assert!((report.bits_per_weight - 4.0).abs() < 0.03 && report.relative_error < 0.1);
//! # Ok::<(), watersic::Error>(())
//! ```
//!
//! The work runs on the current rayon pool. The result does not depend on the number of threads.

mod channel;
pub(crate) mod checks;
pub(crate) mod cholesky;
mod covariance;
pub(crate) mod factor;
pub(crate) mod gemm;
mod layer_file;
pub(crate) mod limit;
pub(crate) mod measure;
pub(crate) mod narrow;
mod options;
mod rounding;
mod scaling;
pub(crate) mod sic;
pub(crate) mod viterbi;
pub(crate) mod water;
pub(crate) mod widths;
mod window;

pub use covariance::Covariance;
pub use layer_file::LayerFile;
pub use measure::{Report, measure};
pub use options::{Options, Warning};

use faer::MatMut;

use self::channel::{ChannelCoder, CodedColumn};
use self::checks::{count_rows, ensure_finite};
use self::factor::Factor;
use self::scaling::Scaled;
use self::widths::Budget;
use crate::format::TILE;
use crate::format::layer::Alpha;
use crate::format::record::Outline;
use crate::{Codebook, PackedLayer, Result, memory};

/// How far the stored rate may be from the target before a warning is given.
const RATE_TOLERANCE: f64 = 0.03;

/// The result of [`encode`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Encoded {
    /// The packed layer.
    pub layer: PackedLayer,
    /// What the caller should tell the user, along with the layer's name.
    pub warnings: Vec<Warning>,
}

/// Quantizes `weights`, [N, K] in row-major order, where K is the size of `covariance`.
pub fn encode(weights: &[f32], covariance: &Covariance, options: &Options) -> Result<Encoded> {
    let k = covariance.channels();
    let n = count_rows(weights, k)?;
    options.validate(n)?;
    ensure_room(n, k)?;
    ensure_finite("weights", weights, k)?;

    let scaled = Scaled::new(weights, k, options.row_weights.as_deref())?;
    let budget = Budget::new(options.bits, n, k);
    let mut warnings = Vec::from_iter(covariance.warning());
    let factor = Factor::new(covariance, options.shrinks, &scaled.channel_rms, &budget, options.codebook)?;

    let coder =
        ChannelCoder { codebook: options.codebook, tile_weights: &scaled.tile_weights, is_rough: options.is_rough };
    let mut coded = vec![Vec::new(); k];
    let mut targets = scaled.columns_in(&factor.order);
    let targets = MatMut::from_column_major_slice_mut(&mut targets, n.next_multiple_of(TILE), k);
    sic::sweep(targets, factor.feedback(), &mut |position, target| {
        let channel = factor.order[position];
        let feedback: Vec<f32> = target.iter().zip(scaled.column(channel)).map(|(sum, weight)| sum - weight).collect();
        coded[channel] = coder.quantize(target, factor.widths[position], scaled.alpha_unit(channel));
        // `target` now holds what the codes left of it. Without the feedback, that is the weights' own error.
        target.iter_mut().zip(feedback).for_each(|(error, feedback)| *error -= feedback);
    });

    let layer = assemble(&scaled, &coded, options.codebook)?;
    let achieved = layer.bits_per_weight();
    if (achieved - options.bits).abs() > RATE_TOLERANCE {
        warnings.push(Warning::RateMissed { target: options.bits, achieved });
    }
    Ok(Encoded { layer, warnings })
}

/// Rounds `weights` to the nearest of 8-bit codes. That is quick, and leaves an error of about 1%.
#[cfg(feature = "model")]
pub(crate) fn round_to_bytes(weights: &[f32], k: usize) -> Result<PackedLayer> {
    use rayon::prelude::*;

    ensure_finite("weights", weights, k)?;
    let scaled = Scaled::new(weights, k, None)?;
    let coder = ChannelCoder { codebook: Codebook::Int, tile_weights: &scaled.tile_weights, is_rough: true };
    let code = |channel: usize| {
        let bits = if scaled.channel_rms[channel] > 0.0 { 8 } else { 0 };
        coder.quantize(&mut scaled.column(channel).to_vec(), bits, scaled.alpha_unit(channel))
    };
    assemble(&scaled, &(0..k).into_par_iter().map(code).collect::<Vec<_>>(), Codebook::Int)
}

/// Fails, with the memory needed, if a layer of this shape is past the format's limits or too large to encode here.
///
/// [`encode`] checks this itself. Call it first to refuse a layer before loading or calibrating it.
pub fn ensure_room(out_features: usize, in_features: usize) -> Result<()> {
    PackedLayer::ensure_shape(out_features, in_features)?;
    let (n, k) = (out_features.next_multiple_of(TILE) as u64, in_features as u64);
    // The f64 factor and its f32 copy; two f32 copies of the weights, and the codes twice.
    memory::ensure_room(12 * k * k + 10 * n * k, &format!("encoding a {out_features} x {in_features} layer"))
}

fn assemble(scaled: &Scaled, coded: &[Vec<CodedColumn>], codebook: Codebook) -> Result<PackedLayer> {
    let mut outline = Outline {
        codebook,
        first_row: 0,
        scale: scaled.scale,
        columns: Vec::new(),
        row_scales: scaled.row_scales.clone(),
    };
    let mut codes = Vec::new();
    for (channel, copies) in coded.iter().enumerate() {
        if copies.is_empty() {
            outline.columns.push((channel, 0, Alpha(0)));
            codes.push((0, &[][..]));
        }
        for copy in copies {
            outline.columns.push((channel, copy.width as u8, copy.alpha));
            codes.push((copy.width, &copy.planes[..]));
        }
    }
    PackedLayer::assemble(&outline, |tile, column, bit| codes[column].1[tile * codes[column].0 + bit])
}

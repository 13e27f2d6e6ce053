//! The limits and schemes of Ordentlich and Polyanskiy, "High-Rate Quantized Matrix Multiplication II".
//!
//! This module is for study and comparison; [`encode`](crate::encode) makes the layers that the kernels run.
//! `docs/paper.md` maps each part of the paper to its function.
//!
//! - [`Spectrum`] gives the limits and predictions that follow from eigenvalues.
//! - [`Problem`] runs a [`Scheme`] on a layer, and a [`Shaping`] turns the [`Quantized`] result into bytes.
//! - [`GeneralSic`] is the loop with arbitrary filters.
//! - [`Analysis`] measures the main schemes at 1 to 6 bits, and [`Figures`] draws them.
//!
//! Weights are [N, K] in row-major order, the transpose of the paper's `W`. Rates are bits per weight, and
//! distortion is `tr(E Σ Eᵀ) / (N·K)` for the error `E` of the weights.
//!
//! ```
//! use rand::{Rng, SeedableRng};
//! use watersic::encode::Covariance;
//! use watersic::theory::{Problem, Scheme, Shaping, Spectrum};
//!
//! let (n, k) = (2048, 16);
//! let rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
//! let weights: Vec<f32> = rng.sample_iter(rand_distr::StandardNormal).take(n * k).collect();
//! let matrix: Vec<f64> = (0..k * k).map(|i| 0.8_f64.powi((i / k).abs_diff(i % k) as i32)).collect();
//! let covariance = Covariance::from_matrix(k, &matrix)?;
//!
//! let (_, point) = Problem::new(&weights, &covariance)?.quantize_at(&Scheme::watersic(), Shaping::Entropy, 5.0)?;
//! let limit = Spectrum::of_layer(&weights, &covariance)?.waterfilling(point.rate);
//! let gap = 0.5 * (point.distortion / limit).log2();
//! assert!((gap - 0.254).abs() < 0.04);
//! # Ok::<(), watersic::Error>(())
//! ```

mod analysis;
mod constellation;
mod general;
mod innovations;
mod plot;
mod problem;
mod quantized;
mod rotation;
mod scheme;
mod search;
mod shaping;
mod spectrum;
mod trellis;

pub use analysis::{Analysis, Curve, RateGains};
pub use constellation::Constellation;
pub use general::GeneralSic;
pub use plot::Figures;
pub use problem::Problem;
pub use quantized::Quantized;
pub use scheme::Scheme;
pub use search::Point;
pub use shaping::Shaping;
pub use spectrum::Spectrum;

use crate::Result;
use crate::error::ensure;

/// The power of a unit Gaussian's entropy, `2^(2h)`.
const TWO_PI_E: f64 = std::f64::consts::TAU * std::f64::consts::E;

fn ensure_positive(what: impl std::fmt::Display, value: f64) -> Result<()> {
    ensure!(value > 0.0 && value.is_finite(), InvalidInput, "{what} must be positive and finite, not {value}");
    Ok(())
}

fn ensure_spacing(spacing: &[f64]) -> Result<()> {
    ensure!(!spacing.is_empty(), InvalidInput, "the spacing has no channels");
    (spacing.iter().enumerate())
        .try_for_each(|(channel, &step)| ensure_positive(format_args!("the spacing of channel {channel}"), step))
}

fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values.into_iter().fold((0.0, 0_usize), |(sum, count), value| (sum + value, count + 1));
    sum / count.max(1) as f64
}

/// Taken through logarithms, because a product of thousands of variances leaves the range of f64.
fn geometric_mean(values: impl IntoIterator<Item = f64>) -> f64 {
    mean(values.into_iter().map(f64::log2)).exp2()
}

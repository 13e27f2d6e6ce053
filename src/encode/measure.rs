//! How good a packed layer is, and how good any layer of its size could be.

use faer::{Mat, MatRef};

use super::checks::{count_rows, ensure_finite};
use super::gemm::add_product;
use super::{Covariance, limit};
use crate::error::ensure;
use crate::{PackedLayer, Result, memory};

/// The rate and error of a packed layer. `E` is the error of its weights, and `Σ` the covariance.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Stored bits per weight, with every scale counted.
    pub bits_per_weight: f64,
    /// `tr(E Σ Eᵀ) / (N·K)`.
    pub distortion: f64,
    /// The RMS error of the layer's output over the RMS of the output.
    pub relative_error: f64,
    /// The least distortion at this rate for Gaussian weights with the same RMS in each input channel: reverse
    /// waterfilling over the eigenvalues of `diag(s) Σ diag(s)`. Above K = 2048 it is an estimate, good to 0.01 bit.
    pub limit: f64,
    /// `½·log2(distortion / limit)`: the bits per weight that a perfect quantizer would save. It is `None` where
    /// either is zero, and says little where the covariance is singular.
    pub gap: Option<f64>,
}

/// Measures `layer` against the weights and covariance that it was made from.
pub fn measure(weights: &[f32], covariance: &Covariance, layer: &PackedLayer) -> Result<Report> {
    let k = covariance.channels();
    let (n, packed_n, packed_k) = (count_rows(weights, k)?, layer.out_features(), layer.in_features());
    ensure!(
        (n, k) == (packed_n, packed_k),
        InvalidInput,
        "the weights are {n} x {k}, the layer {packed_n} x {packed_k}"
    );
    ensure_finite("weights", weights, k)?;
    memory::ensure_room(16 * (k * k) as u64 + 4 * (n * k) as u64, &format!("measuring a {n} x {k} layer"))?;

    let restored = layer.dequantize()?;
    let entry = covariance.effective();
    let mut matrix = Mat::from_fn(k, k, &entry);
    let distortion =
        mean_energy(n, matrix.as_ref(), |i, j| f64::from(weights[i * k + j]) - f64::from(restored[i * k + j]));
    let signal = mean_energy(n, matrix.as_ref(), |i, j| f64::from(weights[i * k + j]));

    let scales = channel_rms(weights, k);
    for j in 0..k {
        matrix.col_as_slice_mut(j).iter_mut().zip(&scales).for_each(|(value, scale)| *value *= scale * scales[j]);
    }
    let bits_per_weight = layer.bits_per_weight();
    let limit = limit::distortion(matrix, bits_per_weight, distortion)?;
    Ok(Report {
        bits_per_weight,
        distortion,
        relative_error: relative_error(distortion, signal),
        limit,
        gap: gap(distortion, limit),
    })
}

/// [`Report::relative_error`], where `signal` is the distortion of all-zero weights.
pub(crate) fn relative_error(distortion: f64, signal: f64) -> f64 {
    if signal > 0.0 { (distortion / signal).sqrt() } else { 0.0 }
}

/// [`Report::gap`].
pub(crate) fn gap(distortion: f64, limit: f64) -> Option<f64> {
    Some(0.5 * (distortion / limit).log2()).filter(|gap| gap.is_finite())
}

/// The RMS of each input channel's weights.
pub(crate) fn channel_rms(weights: &[f32], k: usize) -> Vec<f64> {
    let mut sums = vec![0.0; k];
    for row in weights.chunks(k) {
        sums.iter_mut().zip(row).for_each(|(sum, &weight)| *sum += f64::from(weight).powi(2));
    }
    sums.iter().map(|sum| (sum / (weights.len() / k) as f64).sqrt()).collect()
}

/// `tr(A Σ Aᵀ) / (N·K)` for the matrix `A` whose entries `value` gives, using half of the symmetric `Σ`.
pub(crate) fn mean_energy(n: usize, covariance: MatRef<'_, f64>, value: impl Fn(usize, usize) -> f64) -> f64 {
    const ROWS: usize = 1024;
    const PANEL: usize = 256;
    let k = covariance.nrows();
    let mut total = 0.0;
    for top in (0..n).step_by(ROWS) {
        let transposed = Mat::from_fn(k, ROWS.min(n - top), |j, i| value(top + i, j));
        let rows = transposed.transpose();
        for left in (0..k).step_by(PANEL) {
            let right = k.min(left + PANEL);
            let mut product = Mat::zeros(rows.nrows(), right - left);
            add_product(product.as_mut(), rows.get(.., right..), covariance.get(right.., left..right));
            product *= faer::Scale(2.0);
            add_product(product.as_mut(), rows.get(.., left..right), covariance.get(left..right, left..right));
            faer::zip!(&product, rows.get(.., left..right)).for_each(|faer::unzip!(p, a)| total += p * a);
        }
    }
    total.max(0.0) / (n * k) as f64
}

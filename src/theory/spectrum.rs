//! The limits and predictions that depend on eigenvalues alone.

use std::f64::consts::PI;

use faer::Mat;

use super::{TWO_PI_E, geometric_mean, mean};
use crate::encode::checks::{count_rows, ensure_finite};
use crate::encode::limit::eigenvalues;
use crate::encode::measure::channel_rms;
use crate::encode::{Covariance, water};
use crate::error::{ensure, error};
use crate::{Result, memory};

/// The variances of independent Gaussian components: the paper's `σ_W²·λ_i`, or the squared Cholesky diagonal.
///
/// Zeros are allowed: such a component counts towards K, and needs no bits. A negative rate is taken as zero.
///
/// ```
/// let spectrum = watersic::theory::Spectrum::new(&[16.0, 1.0])?;
/// assert_eq!(spectrum.isotropic(2.0), 8.5 / 16.0);
/// assert_eq!(spectrum.waterfilling(2.0), 4.0 / 16.0);
/// assert!((spectrum.am_gm_gain() - 0.544).abs() < 1e-3);
/// # Ok::<(), watersic::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Spectrum {
    /// Ascending, and not negative.
    variances: Vec<f64>,
}

impl Spectrum {
    /// Takes the variances in any order.
    pub fn new(variances: &[f64]) -> Result<Self> {
        ensure!(!variances.is_empty(), InvalidInput, "a spectrum needs at least one variance");
        match variances.iter().position(|variance| !(0.0..f64::INFINITY).contains(variance)) {
            Some(i) => Err(error!(InvalidInput, "variance {i} of the spectrum is {}", variances[i])),
            None => {
                let mut variances = variances.to_vec();
                variances.sort_by(f64::total_cmp);
                Ok(Self { variances })
            }
        }
    }

    /// The eigenvalues of `Σ`: the spectrum for weights of unit variance. As in the encoder, an all-zero
    /// covariance stands for the identity. Negative eigenvalues, which rounding leaves, count as zero.
    pub fn of_covariance(covariance: &Covariance) -> Result<Self> {
        Self::of_scaled(covariance, &vec![1.0; covariance.channels()])
    }

    /// The eigenvalues of `diag(s) Σ diag(s)`, where `s` is the RMS of each input channel's weights.
    /// [`Spectrum::waterfilling`] is then the limit that [`measure`](crate::encode::measure()) reports.
    pub fn of_layer(weights: &[f32], covariance: &Covariance) -> Result<Self> {
        let k = covariance.channels();
        count_rows(weights, k)?;
        ensure_finite("weights", weights, k)?;
        Self::of_scaled(covariance, &channel_rms(weights, k))
    }

    fn of_scaled(covariance: &Covariance, scales: &[f64]) -> Result<Self> {
        let (k, entry) = (scales.len(), covariance.effective());
        memory::ensure_room(16 * (k * k) as u64, &format!("the eigenvalues of {k} channels"))?;
        let values = eigenvalues(Mat::from_fn(k, k, |i, j| entry(i, j) * (scales[i] * scales[j])))?;
        Self::new(&values.iter().map(|&value| if value < 0.0 { 0.0 } else { value }).collect::<Vec<_>>())
    }

    /// The variances, ascending.
    pub fn variances(&self) -> &[f64] {
        &self.variances
    }

    /// `D*(R)`: the least distortion of any quantizer at this rate, by reverse waterfilling.
    pub fn waterfilling(&self, rate: f64) -> f64 {
        water::distortion(&self.variances, rate.max(0.0))
    }

    /// `R*(D)`: the least rate of any quantizer with this distortion.
    pub fn waterfilling_rate(&self, distortion: f64) -> f64 {
        // Components under water give their whole variance. The others share what is left equally.
        let mut left = distortion.max(0.0) * self.size();
        for (under, &variance) in self.variances.iter().enumerate() {
            let above = &self.variances[under..];
            let level = left.max(0.0) / above.len() as f64;
            if level < variance {
                return above.iter().map(|variance| 0.5 * (variance / level).log2()).sum::<f64>() / self.size();
            }
            left -= variance;
        }
        0.0
    }

    /// The high-rate form of waterfilling, `|Σ|^(1/K)·2^(-2R)`, which is exact once every component is above water.
    /// Where some are zero, the others share all the bits.
    pub fn high_rate(&self, rate: f64) -> f64 {
        let share = self.live().len() as f64 / self.size();
        if share == 0.0 {
            return 0.0;
        }
        share * geometric_mean(self.live().iter().copied()) * (-2.0 * rate.max(0.0) / share).exp2()
    }

    /// `D_iso`, the distortion where neither the encoder nor the decoder knows `Σ`: `tr(Σ)/K·2^(-2R)`.
    pub fn isotropic(&self, rate: f64) -> f64 {
        mean(self.variances.iter().copied()) * (-2.0 * rate.max(0.0)).exp2()
    }

    /// `D_rc`, the distortion of a random isotropic codebook that is searched by an encoder that knows `Σ`.
    pub fn random_codebook(&self, rate: f64) -> f64 {
        // With `level` for 1/T, a component has the rate ½·log2(1 + λ/level). That is more than under waterfilling
        // at the same level, and no more than the largest component's, which brackets the level.
        let (live, rate) = (self.live(), rate.max(0.0));
        let Some(largest) = live.last().filter(|_| rate > 0.0) else { return self.isotropic(0.0) };
        let nats = 2.0 * rate * std::f64::consts::LN_2;
        let (mut low, mut high) = (water::level(&self.variances, rate), largest / nats.exp_m1());
        for _ in 0..64 {
            let level = low.sqrt() * high.sqrt();
            let spent = live.iter().map(|variance| (variance / level).ln_1p()).sum::<f64>() / self.size();
            *(if spent > nats { &mut low } else { &mut high }) = level;
        }
        live.iter().map(|variance| variance / (1.0 + variance / low)).sum::<f64>() / self.size()
    }

    /// The high-rate distortion of a lattice quantizer with entropy coding or a spherical shaping region.
    /// `second_moment` is the normalised second moment of the lattice's cell: 1/12 for the cube of WaterSIC.
    pub fn lattice(&self, second_moment: f64, rate: f64) -> f64 {
        TWO_PI_E * second_moment * self.high_rate(rate)
    }

    /// Zador's bound on the distortion of any lattice with one point per volume `step^K`, for the spectrum of `Σ`:
    /// the second moment of a ball of the cell's volume. It is zero if a variance is.
    pub fn zador(&self, step: f64) -> f64 {
        let k = self.size();
        let ball = (2.0 / k * libm::lgamma(k / 2.0 + 1.0)).exp() / ((k + 2.0) * PI);
        ball * step * step * geometric_mean(self.variances.iter().copied())
    }

    /// The distortion of a dithered quantizer whose own distortion is `noise`, once its output is multiplied by
    /// `shrinkage`, the paper's β. It is least at `P / (P + noise)`, where `P` is the mean variance.
    pub fn dithered(&self, noise: f64, shrinkage: f64) -> f64 {
        (1.0 - shrinkage).powi(2) * self.isotropic(0.0) + shrinkage.powi(2) * noise
    }

    /// Half the log2 of the arithmetic over the geometric mean: the bits that unequal rates save at high rate.
    ///
    /// For eigenvalues it is the gain of waterfilling over [`Spectrum::isotropic`]. For
    /// [`Problem::cholesky_diagonal`](super::Problem::cholesky_diagonal) it is the gain of WaterSIC over GPTQ. It is
    /// infinite if some variances are zero, and then [`Spectrum::rate_gain`] says more.
    pub fn am_gm_gain(&self) -> f64 {
        if self.live().is_empty() {
            return 0.0;
        }
        (0.5 * (self.isotropic(0.0) / geometric_mean(self.variances.iter().copied())).log2()).max(0.0)
    }

    /// The bits that unequal rates save, out of `rate`, at the same distortion. It never exceeds `rate`, and equals
    /// [`Spectrum::am_gm_gain`] once every component is above water.
    pub fn rate_gain(&self, rate: f64) -> f64 {
        if self.live().is_empty() { 0.0 } else { (rate - self.waterfilling_rate(self.isotropic(rate))).max(0.0) }
    }

    /// The predicted `U_kk²` of a covariance with these eigenvalues in a random basis. It falls from their arithmetic
    /// mean to their harmonic mean, and is zero past the rank.
    pub fn random_basis_diagonal(&self) -> Vec<f64> {
        // The elementary symmetric polynomials e_k overflow for K in the hundreds, so only the ratios e_k / e_(k-1)
        // are kept. One more eigenvalue turns e_k into e_k + λ·e_(k-1), and no step subtracts.
        let mut ratios = vec![0.0; self.variances.len()];
        for (seen, &variance) in self.live().iter().enumerate() {
            let mut factor = 1.0;
            for ratio in &mut ratios[..=seen] {
                let sum = *ratio + variance;
                (*ratio, factor) = (sum * factor, *ratio / sum);
            }
        }
        (1..).zip(ratios).map(|(k, ratio)| f64::from(k) / (self.size() - f64::from(k) + 1.0) * ratio).collect()
    }

    fn size(&self) -> f64 {
        self.variances.len() as f64
    }

    fn live(&self) -> &[f64] {
        &self.variances[self.variances.partition_point(|&variance| variance == 0.0)..]
    }
}

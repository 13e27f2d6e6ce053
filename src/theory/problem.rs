//! A layer that has been factored once, to be quantized many times.

use std::fmt;

use faer::Mat;

use super::innovations::{Innovations, is_singular};
use super::quantized::MAX_CODE;
use super::rotation::Rotation;
use super::scheme::Rounding;
use super::{Quantized, Scheme, TWO_PI_E, ensure_positive, geometric_mean, mean, trellis};
use crate::encode::checks::{count_rows, ensure_finite};
use crate::encode::factor::DAMPING;
use crate::encode::measure::mean_energy;
use crate::encode::{Covariance, sic, water};
use crate::error::ensure;
use crate::{Result, memory};

/// Weights and the Cholesky factor `U` of their inputs' covariance: the paper's weighted quantization problem.
///
/// A covariance that has no such factor gets the least damping that gives one, from 1e-7 of its diagonal upwards.
/// Distortion is always measured with the covariance as it was given.
///
/// ```
/// use watersic::encode::Covariance;
/// use watersic::theory::{Problem, Scheme};
///
/// let (weights, covariance) = ([0.9, -0.3, 0.2, 1.4], Covariance::from_matrix(2, &[16.0, 0.0, 0.0, 1.0])?);
/// let quantized = Problem::new(&weights, &covariance)?.quantize(&Scheme::watersic(), 0.5)?;
/// assert_eq!(quantized.steps(), [0.25, 1.0]);
/// assert_eq!(quantized.codes(), [4, 0, 1, 1]);
/// # Ok::<(), watersic::Error>(())
/// ```
pub struct Problem<'a> {
    weights: &'a [f32],
    covariance: &'a Covariance,
    rotation: Option<u64>,
    /// The weights in the basis that is quantized.
    columns: Mat<f64>,
    /// The mean square of each of those columns.
    pub(super) variances: Vec<f64>,
    pub(super) innovations: Innovations,
    /// The covariance in that basis, kept only if it is singular.
    singular: Option<Mat<f64>>,
}

impl<'a> Problem<'a> {
    /// Takes `weights`, [N, K] in row-major order, where K is the size of `covariance`.
    pub fn new(weights: &'a [f32], covariance: &'a Covariance) -> Result<Self> {
        Self::in_basis(weights, covariance, None)
    }

    /// The same problem after a uniformly random rotation of the input, drawn from `seed`.
    /// [`Quantized::dequantize`] undoes the rotation.
    pub fn rotated(weights: &'a [f32], covariance: &'a Covariance, seed: u64) -> Result<Self> {
        Self::in_basis(weights, covariance, Some(seed))
    }

    fn in_basis(weights: &'a [f32], covariance: &'a Covariance, rotation: Option<u64>) -> Result<Self> {
        let k = covariance.channels();
        let n = count_rows(weights, k)?;
        ensure_finite("weights", weights, k)?;
        // The covariance and two factors; the weights and SIC's state in f64, and two sets of codes.
        memory::ensure_room(24 * (k * k) as u64 + 24 * (n * k) as u64, &format!("quantizing a {n} x {k} layer"))?;

        let mut columns = Mat::from_fn(n, k, |i, j| f64::from(weights[i * k + j]));
        let mut matrix = Mat::from_fn(k, k, covariance.effective());
        if let Some(seed) = rotation {
            let rotation = Rotation::new(k, seed)?;
            (columns, matrix) = (rotation.of_weights(columns.as_ref()), rotation.of_covariance(matrix.as_ref()));
        }
        let variances = (0..k).map(|j| mean(columns.col_as_slice(j).iter().map(|weight| weight * weight))).collect();
        let innovations = Innovations::new(matrix.as_ref(), |_| 0.0)?;
        let singular = is_singular(matrix.as_ref()).then_some(matrix);
        Ok(Self { weights, covariance, rotation, columns, variances, innovations, singular })
    }

    /// `U_ii²` for each channel: the energy of its input that the channels before it do not explain.
    pub fn cholesky_diagonal(&self) -> &[f64] {
        &self.innovations.energies
    }

    /// Whether the covariance is singular, or so nearly that its correlation matrix has an eigenvalue below 1e-4.
    pub fn is_singular(&self) -> bool {
        self.singular.is_some()
    }

    /// Runs `scheme` with the paper's α as `step`. To name a rate instead, use [`Problem::quantize_at`].
    pub fn quantize(&self, scheme: &Scheme, step: f64) -> Result<Quantized> {
        ensure_positive("the step", step)?;
        Ok(self.sweep(&self.innovations, scheme, &scheme.spacing(self.cholesky_diagonal())?, step)?.0)
    }

    /// `tr(E Σ Eᵀ) / (N·K)`, where `E` is the weights less `restored`.
    pub fn distortion<T: Copy + Into<f64>>(&self, restored: &[T]) -> Result<f64> {
        let ((n, k), count) = (self.shape(), restored.len());
        ensure!(count == n * k, InvalidInput, "there are {count} restored weights for a {n} x {k} layer");
        ensure_finite("restored weights", restored, k)?;
        let matrix = Mat::from_fn(k, k, self.covariance.effective());
        Ok(mean_energy(n, matrix.as_ref(), |i, j| f64::from(self.weights[i * k + j]) - restored[i * k + j].into()))
    }

    /// The distortion of `scheme` at `step` if each rounding error is uniform over one step: for SIC, the mean of
    /// `(α_i·U_ii)² / 12`. It holds at high rate, for evenly spaced levels that do not clip.
    pub fn predicted_distortion(&self, scheme: &Scheme, step: f64) -> Result<f64> {
        ensure_positive("the step", step)?;
        let Innovations { energies, feedback, .. } = &self.innovations;
        // An error that is not fed back costs the channel's whole energy.
        let explained = |i: usize| (0..i).map(|j| feedback[(i, j)].powi(2) * energies[j]).sum::<f64>();
        let cost = |i: usize| energies[i] + if scheme.feedback { 0.0 } else { explained(i) };
        let spacing = scheme.spacing(energies)?;
        Ok(mean(spacing.iter().enumerate().map(|(i, spacing)| (step * spacing).powi(2) * cost(i) / 12.0)))
    }

    /// The step at which entropy-coded GPTQ or WaterSIC spends `rate` bits at high rate: `√(2πe)·σ_W·2^(-R)`.
    /// `σ_W` is the geometric mean of the RMS of the channels that are not zero.
    ///
    /// With this step, [`Problem::predicted_distortion`] is the paper's `D_GPTQ(R)` or `D_WaterSIC(R)`.
    pub fn predicted_step(&self, rate: f64) -> f64 {
        let variance = geometric_mean(self.variances.iter().copied().filter(|&variance| variance > 0.0));
        (TWO_PI_E * variance).sqrt() * (-rate).exp2()
    }

    pub(super) fn shape(&self) -> (usize, usize) {
        self.columns.shape()
    }

    /// For a singular covariance, the factor to use at `rate` in place of the plain one.
    ///
    /// Undamped SIC pushes a whole weight's error along each null direction, where it costs no distortion. But it
    /// widens every channel on the way, and one such direction can cost half a bit.
    pub(super) fn damped_for(&self, rate: f64) -> Result<Option<Innovations>> {
        let Some(matrix) = &self.singular else { return Ok(None) };
        let costs: Vec<f64> = self.variances.iter().zip(self.cholesky_diagonal()).map(|(a, b)| a * b).collect();
        let level = DAMPING * water::level(&costs, rate);
        let least = (1e-6 * mean(self.variances.iter().copied())).max(f64::MIN_POSITIVE);
        Innovations::new(matrix.as_ref(), |i| level / self.variances[i].max(least)).map(Some)
    }

    /// One pass of SIC, and its distortion.
    ///
    /// The paper subtracts each `Ŵ_i` from `Y = U·W`. Starting from `W` and adding each `W_i - Ŵ_i` gives the same
    /// targets without that product. What rounding leaves of a target is an entry of `U·(W - Ŵ)` over `U_ii`, so
    /// the distortion needs no product either.
    pub(super) fn sweep(
        &self,
        factor: &Innovations,
        scheme: &Scheme,
        spacing: &[f64],
        step: f64,
    ) -> Result<(Quantized, f64)> {
        let ((n, k), Innovations { energies, feedback, damping }) = (self.shape(), factor);
        let (mut codes, mut spacing) = (memory::zeroed::<i32>(n * k, "the codes")?, spacing.to_vec());
        let (mut state, mut rounded) = (self.columns.clone(), vec![0.0; n]);
        let (mut total, mut overflow) = (0.0, None);
        sic::sweep(state.as_mut(), feedback.as_ref(), &mut |i, target| {
            let (weights, own_step) = (self.columns.col_as_slice(i), step * spacing[i]);
            let input = if scheme.feedback { &*target } else { weights };
            match scheme.rounding {
                Rounding::Scalar(constellation) => {
                    rounded
                        .iter_mut()
                        .zip(input)
                        .for_each(|(code, value)| *code = constellation.code(value / own_step));
                }
                Rounding::Trellis => spacing[i] = trellis::quantize(input, own_step.powi(2) / 12.0, step, &mut rounded),
            }
            let (own_step, mut fits) = (step * spacing[i], true);
            let (mut residuals, mut errors) = (0.0, 0.0);
            for (((target, weight), &code), stored) in
                target.iter_mut().zip(weights).zip(&rounded).zip(&mut codes[i * n..])
            {
                let restored = own_step * scheme.rounding.level(code);
                residuals += (*target - restored).powi(2);
                (*target, *stored) = (weight - restored, code as i32);
                errors += target.powi(2);
                fits &= code.abs() <= f64::from(MAX_CODE);
            }
            total += energies[i] * residuals - damping[i] * errors;
            if !(fits && own_step.is_normal()) {
                overflow.get_or_insert((i, own_step));
            }
        });
        if let Some((channel, own_step)) = overflow {
            return Err(crate::error::error!(
                InvalidInput,
                "channel {channel} cannot be coded with a step of {own_step:e}: codes must be within ±{MAX_CODE}"
            ));
        }
        let quantized = Quantized { rows: n, codes, step, spacing, rounding: scheme.rounding, rotation: self.rotation };
        Ok((quantized, total.max(0.0) / (n * k) as f64))
    }
}

impl fmt::Debug for Problem<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Problem").field("shape", &self.shape()).field("rotation", &self.rotation).finish()
    }
}

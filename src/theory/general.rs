//! Algorithm 1: SIC with arbitrary filters.

use faer::{Mat, MatRef};

use super::{ensure_positive, ensure_spacing};
use crate::Result;
use crate::encode::checks::ensure_finite;
use crate::encode::gemm::add_product;
use crate::encode::sic;
use crate::error::{ensure, error};

/// The paper's generalSIC: a feed-forward filter `F`, a feedback filter `B`, a spacing `A` and a shrinkage β.
///
/// Matrices are [K, K] in row-major order.
///
/// ```
/// use watersic::theory::{Constellation, GeneralSic};
///
/// // Y = U·w for w = (0.3, 0.6). Rounding the second weight up moves the first one down.
/// let sic = GeneralSic::high_rate(&[1.0, 3.0, 0.0, 2.0], &[1.0, 1.0])?;
/// assert_eq!(sic.run(&[2.1, 1.2], |_, value| Constellation::Integers.nearest(value))?, [-1.0, 1.0]);
/// # Ok::<(), watersic::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct GeneralSic {
    feed_forward: Vec<f64>,
    feedback: Vec<f64>,
    spacing: Vec<f64>,
    shrinkage: f64,
}

impl GeneralSic {
    /// Any `F`, a strictly upper triangular `B` and the diagonal of `A`, with no shrinkage.
    pub fn new(feed_forward: &[f64], feedback: &[f64], spacing: &[f64]) -> Result<Self> {
        ensure_spacing(spacing)?;
        let k = spacing.len();
        ensure_square("feed-forward filter", feed_forward, k)?;
        ensure_square("feedback filter", feedback, k)?;
        ensure_zero_where("the feedback filter must be strictly upper triangular", feedback, k, |i, j| j <= i)?;
        Ok(Self {
            feed_forward: feed_forward.into(),
            feedback: feedback.into(),
            spacing: spacing.into(),
            shrinkage: 1.0,
        })
    }

    /// Algorithm 2: the filters that are best at high rate for the upper triangular `factor`, the paper's `U`.
    /// They are `F = diag(U)⁻¹` and `B = diag(U)⁻¹·U - I`.
    pub fn high_rate(factor: &[f64], spacing: &[f64]) -> Result<Self> {
        ensure_spacing(spacing)?;
        let k = spacing.len();
        ensure_square("factor", factor, k)?;
        ensure_zero_where("the factor must be upper triangular", factor, k, |i, j| j < i)?;
        let (mut feed_forward, mut feedback) = (vec![0.0; k * k], vec![0.0; k * k]);
        for (i, row) in factor.chunks(k).enumerate() {
            ensure!(row[i] != 0.0, InvalidInput, "the factor is singular: its diagonal is zero at row {i}");
            feed_forward[i * k + i] = row[i].recip();
            (i + 1..k).for_each(|j| feedback[i * k + j] = row[j] / row[i]);
        }
        Self::new(&feed_forward, &feedback, spacing)
    }

    /// Sets β, which multiplies the result.
    pub fn shrinkage(self, shrinkage: f64) -> Self {
        Self { shrinkage, ..self }
    }

    /// Quantizes each row of `targets`, the paper's `Y`, and returns the rows `Ŵ`.
    ///
    /// `nearest(i, value)` is `Q_i`: the point of channel `i`'s codebook that is nearest to `value`.
    pub fn run(&self, targets: &[f64], mut nearest: impl FnMut(usize, f64) -> f64) -> Result<Vec<f64>> {
        let (k, count) = (self.spacing.len(), targets.len());
        ensure_positive("the shrinkage", self.shrinkage)?;
        ensure!(count.is_multiple_of(k), InvalidInput, "{count} targets are not whole rows of K = {k}");
        ensure_finite("targets", targets, k)?;

        let transposed = |matrix| MatRef::from_column_major_slice(matrix, k, k);
        let mut state = Mat::zeros(count / k, k);
        add_product(
            state.as_mut(),
            MatRef::from_row_major_slice(targets, count / k, k),
            transposed(&self.feed_forward),
        );
        // The sweep adds what it is given, and the algorithm subtracts, so each column is left negated.
        sic::sweep(state.as_mut(), transposed(&self.feedback), &mut |i, column| {
            column.iter_mut().for_each(|value| *value = -self.spacing[i] * nearest(i, *value / self.spacing[i]));
        });
        let result: Vec<f64> = (0..count).map(|index| -self.shrinkage * state[(index / k, index % k)]).collect();
        ensure_finite("result", &result, k).map(|()| result)
    }
}

fn ensure_square(what: &str, matrix: &[f64], k: usize) -> Result<()> {
    let count = matrix.len();
    ensure!(k.checked_mul(k) == Some(count), InvalidInput, "the {what} has {count} values, which is not {k} x {k}");
    ensure_finite(what, matrix, k)
}

fn ensure_zero_where(rule: &str, matrix: &[f64], k: usize, is_zero: impl Fn(usize, usize) -> bool) -> Result<()> {
    match (0..k * k).find(|&index| matrix[index] != 0.0 && is_zero(index / k, index % k)) {
        Some(at) => Err(error!(InvalidInput, "{rule}, but has {} at row {}, column {}", matrix[at], at / k, at % k)),
        None => Ok(()),
    }
}

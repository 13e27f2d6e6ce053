//! The result of one of the paper's schemes.

use std::fmt;

use faer::Mat;

use super::rotation::Rotation;
use super::scheme::Rounding;
use crate::{Result, memory};

/// The largest magnitude of a code: more than it takes to tell f32 weights apart.
pub(super) const MAX_CODE: i32 = 1 << 26;

/// An integer code for each weight and a step for each input channel: the paper's `Z` and `α_i`.
///
/// ```
/// use watersic::encode::Covariance;
/// use watersic::theory::{Problem, Quantized, Scheme, Shaping};
///
/// let (weights, covariance) = ([1.1, -0.3, 0.2, 1.4], Covariance::from_matrix(2, &[2.0, 1.0, 1.0, 2.0])?);
/// let quantized = Problem::new(&weights, &covariance)?.quantize(&Scheme::gptq(), 0.25)?;
/// let decoded = Quantized::from_bytes(&quantized.to_bytes(Shaping::Entropy))?;
/// assert_eq!(decoded.dequantize()?, [1.0, -0.25, 0.25, 1.5]);
/// # Ok::<(), watersic::Error>(())
/// ```
#[derive(Clone, PartialEq)]
pub struct Quantized {
    pub(super) rows: usize,
    /// By channel, then by row.
    pub(super) codes: Vec<i32>,
    /// A channel's own step is `step` times its spacing.
    pub(super) step: f64,
    pub(super) spacing: Vec<f64>,
    pub(super) rounding: Rounding,
    /// The seed of the input's rotation.
    pub(super) rotation: Option<u64>,
}

impl Quantized {
    /// The codes, [N, K] in row-major order. For FP8 and FP4 a code is the sign times the magnitude's bit pattern;
    /// otherwise it is the weight in steps. After a rotation they are those of the rotated weights.
    pub fn codes(&self) -> Vec<i32> {
        let k = self.spacing.len();
        (0..self.codes.len()).map(|index| self.codes[index % k * self.rows + index / k]).collect()
    }

    /// Each input channel's step.
    pub fn steps(&self) -> Vec<f64> {
        self.spacing.iter().map(|spacing| self.step * spacing).collect()
    }

    /// The weights that the codes stand for, [N, K] in row-major order, with any rotation undone.
    pub fn dequantize(&self) -> Result<Vec<f64>> {
        let (n, k, steps) = (self.rows, self.spacing.len(), self.steps());
        memory::ensure_room(16 * (n * k) as u64, &format!("dequantizing a {n} x {k} layer"))?;
        let mut weights = Mat::from_fn(n, k, |i, j| steps[j] * self.rounding.level(self.codes[j * n + i].into()));
        if let Some(seed) = self.rotation {
            weights = Rotation::new(k, seed)?.undo(weights.as_ref());
        }
        Ok((0..n * k).map(|index| weights[(index / k, index % k)]).collect())
    }
}

impl fmt::Debug for Quantized {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Quantized"))
            .field("shape", &(self.rows, self.spacing.len()))
            .field("step", &self.step)
            .field("rounding", &self.rounding)
            .field("rotation", &self.rotation)
            .finish()
    }
}

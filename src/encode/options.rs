//! What the caller asks of the encoder, and what it may be told.

use std::fmt;

use crate::error::{ensure, error};
use crate::{Codebook, Result};

/// Settings for [`encode`](super::encode).
#[derive(Clone, Debug)]
pub struct Options {
    pub(super) bits: f64,
    pub(super) codebook: Codebook,
    pub(super) row_weights: Option<Vec<f32>>,
    pub(super) shrinks: bool,
    /// Whether to do without the fine search for alphas, which takes most of the time and gains a few percent.
    pub(crate) is_rough: bool,
}

impl Options {
    /// The trellis codebook at `bits` stored bits per weight, from 1 to 8, with every scale counted.
    pub fn new(bits: f64) -> Self {
        Self { bits, codebook: Codebook::default(), row_weights: None, shrinks: true, is_rough: false }
    }

    /// Chooses the codebook.
    pub fn codebook(self, codebook: Codebook) -> Self {
        Self { codebook, ..self }
    }

    /// Weights each output's squared error, for instance by its mean squared gradient. Only ratios matter.
    pub fn row_weights(self, row_weights: Vec<f32>) -> Self {
        Self { row_weights: Some(row_weights), ..self }
    }

    /// Whether a covariance that knows its number of tokens is first [shrunk](super::Covariance::shrunk), which gives
    /// less error on inputs that it has not seen. This is on by default.
    pub fn shrink(self, shrinks: bool) -> Self {
        Self { shrinks, ..self }
    }

    pub(crate) fn ensure_rate(bits: f64) -> Result<()> {
        ensure!((1.0..=8.0).contains(&bits), InvalidInput, "the rate must be from 1 to 8 bits per weight, not {bits}");
        Ok(())
    }

    pub(super) fn validate(&self, n: usize) -> Result<()> {
        Self::ensure_rate(self.bits)?;
        let Some(weights) = &self.row_weights else { return Ok(()) };
        ensure!(weights.len() == n, InvalidInput, "there are {} row weights for {n} rows", weights.len());
        match weights.iter().position(|weight| !(0.0..f32::INFINITY).contains(weight)) {
            Some(row) => Err(error!(InvalidInput, "the weight of row {row} is {}", weights[row])),
            None => Ok(()),
        }
    }
}

/// Something about an encoded layer that its user should know.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Warning {
    /// There were no tokens, or the covariance was all zero. The identity was used in its place.
    NoStatistics,
    /// There were fewer tokens than channels, so the covariance is singular. It was damped more strongly.
    #[non_exhaustive]
    FewTokens {
        /// The tokens seen.
        tokens: u64,
        /// The layer's K.
        channels: usize,
    },
    /// The stored rate is more than 0.03 bit from the target.
    #[non_exhaustive]
    RateMissed {
        /// The bits per weight asked for.
        target: f64,
        /// The bits per weight stored.
        achieved: f64,
    },
}

impl fmt::Display for Warning {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NoStatistics => {
                write!(
                    formatter,
                    "no calibration tokens, or an all-zero covariance: encoded as if it were the identity"
                )
            }
            Self::FewTokens { tokens, channels } => {
                write!(formatter, "only {tokens} calibration tokens for {channels} input channels: use more")
            }
            Self::RateMissed { target, achieved } => {
                let cause = if achieved > target { "too small to meet" } else { "too small or too sparse to fill" };
                write!(formatter, "{cause} the target of {target:.2} bits per weight: stored at {achieved:.2}")
            }
        }
    }
}

//! The Cholesky factor of a covariance as the paper takes it, with the channels in their own order.

use faer::{Mat, MatRef};

use super::mean;
use crate::Result;
use crate::encode::cholesky::{self, LEAST_DAMPING};

/// A combination of channels with less than this share of their energy lies under water even at 6 bits.
const NULL_ENERGY: f64 = 1e-4;

/// `Σ + diag(damping) = UᵀU`.
pub(super) struct Innovations {
    /// `U_ii²`: the energy of each channel that the channels before it do not explain. All are positive.
    pub energies: Vec<f64>,
    /// Below the diagonal, the transpose of the high-rate filter `B`. The rest is scratch.
    pub feedback: Mat<f64>,
    /// What was asked for, and the least more that makes the factor exist.
    pub damping: Vec<f64>,
}

impl Innovations {
    /// `wanted` is each channel's damping. A covariance that has a factor without any gets no more.
    pub fn new(covariance: MatRef<'_, f64>, wanted: impl Fn(usize) -> f64) -> Result<Self> {
        let (k, units) = (covariance.nrows(), own_energies(covariance));
        let (mut factor, mut share) = (Mat::zeros(k, k), 0.0);
        loop {
            factor.copy_from(covariance);
            (0..k).for_each(|i| factor[(i, i)] += wanted(i) + share * units[i]);
            let failed = cholesky::factor(factor.as_mut()).err();
            let lost = || (0..k).find(|&i| factor[(i, i)].powi(2) < LEAST_DAMPING / 2.0 * units[i]);
            let Some(channel) = failed.or_else(lost) else { break };
            share = cholesky::more_damping(share, channel)?;
        }

        let energies = (0..k).map(|i| factor[(i, i)].powi(2)).collect();
        for j in 0..k {
            let (pivot, below) = factor.col_as_slice_mut(j)[j..].split_at_mut(1);
            below.iter_mut().for_each(|value| *value /= pivot[0]);
        }
        Ok(Self { energies, feedback: factor, damping: (0..k).map(|i| wanted(i) + share * units[i]).collect() })
    }
}

/// Whether some combination of channels is all but silent: whether the correlation matrix has an eigenvalue below
/// [`NULL_ENERGY`]. The pivots alone do not show that when the combination is spread over many channels.
pub(super) fn is_singular(covariance: MatRef<'_, f64>) -> bool {
    let mut lowered = covariance.to_owned();
    own_energies(covariance).iter().enumerate().for_each(|(i, energy)| lowered[(i, i)] -= NULL_ENERGY * energy);
    cholesky::factor(lowered.as_mut()).is_err()
}

/// The diagonal, with its mean in place of a silent channel's zero.
fn own_energies(covariance: MatRef<'_, f64>) -> Vec<f64> {
    let diagonal = (0..covariance.nrows()).map(|i| covariance[(i, i)]);
    let typical = mean(diagonal.clone().map(f64::abs));
    diagonal.map(|energy| if energy > 0.0 { energy } else { typical }).collect()
}

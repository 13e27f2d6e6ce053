//! Orders the channels, damps the covariance and factors it into SIC's feedback filter.

use faer::{Mat, MatMut};
use rayon::prelude::*;

use super::{Covariance, Warning, cholesky, water};
use crate::{Result, memory};

/// Each channel is damped by this share of the water level. Feedback then never adds more noise to a channel
/// than its codes can absorb.
pub(crate) const DAMPING: f64 = 0.5;
/// The relative damping of a covariance with fewer tokens than channels, whose null space is only unexplored.
const FEW_TOKENS_DAMPING: f64 = 0.01;
/// The water level and the pivots depend on each other. They agree well enough within this factor.
const LEVEL_AGREEMENT: f64 = 2.0;
const MOST_REFINEMENTS: usize = 4;

/// The Cholesky factor of the damped covariance of unit-variance columns. Everything is by position in `order`.
pub(super) struct Factor {
    /// Channels by rising output energy. SIC starts from the end.
    pub order: Vec<usize>,
    /// Strictly lower triangular: the factor with each column divided by its diagonal entry.
    pub feedback: Mat<f32>,
    /// What a unit of squared rounding error costs: the squared diagonal. Zero for a column of zeros.
    pub costs: Vec<f64>,
    /// Each channel's own output energy, as a multiple of the water level.
    pub energies: Vec<f64>,
}

impl Factor {
    pub fn new(covariance: &Covariance, channel_rms: &[f64], rate: f64) -> Result<Self> {
        let k = channel_rms.len();
        let entry = covariance.effective();
        let energy = |channel: usize| entry(channel, channel).abs() * channel_rms[channel].powi(2);
        let mut order: Vec<usize> = (0..k).collect();
        order.sort_by(|&a, &b| energy(a).total_cmp(&energy(b)));
        let largest = Some(energy(order[k - 1])).filter(|&largest| largest > 0.0).unwrap_or(1.0);
        let energies: Vec<f64> = order.iter().map(|&channel| energy(channel) / largest).collect();
        let scales: Vec<f64> = order.iter().map(|&channel| channel_rms[channel] / largest.sqrt()).collect();

        let few_tokens = matches!(covariance.warning(), Some(Warning::FewTokens { .. }));
        let mut relative = if few_tokens { FEW_TOKENS_DAMPING } else { cholesky::LEAST_DAMPING };
        // The diagonal gives an upper bound on the level; real layers' correlations lower it a few times.
        let floor = 1e-24;
        let mut level = (water::level(&energies, rate) / 3.0).max(floor);
        let mut storage = memory::zeroed::<f64>(k * k, "the Cholesky factor")?;
        let mut refinements = 0;
        let costs = loop {
            storage.par_chunks_mut(k).enumerate().for_each(|(j, column)| {
                for i in j..k {
                    column[i] = entry(order[i], order[j]) * scales[i] * scales[j];
                }
                column[j] += DAMPING * level + relative * energies[j];
            });
            if let Err(pivot) = cholesky::factor(MatMut::from_column_major_slice_mut(&mut storage, k, k)) {
                relative = cholesky::more_damping(relative, order[pivot])?;
                continue;
            }
            let costs: Vec<f64> =
                (0..k).map(|j| if scales[j] > 0.0 { storage[j * k + j].powi(2) } else { 0.0 }).collect();
            let found = water::level(&costs, rate).max(floor);
            refinements += 1;
            if refinements == MOST_REFINEMENTS || (found / level).max(level / found) < LEVEL_AGREEMENT {
                break costs;
            }
            level = found;
        };

        let mut feedback = Mat::<f32>::zeros(k, k);
        for (j, column) in storage.chunks(k).enumerate() {
            for (target, value) in feedback.col_as_slice_mut(j)[j + 1..].iter_mut().zip(&column[j + 1..]) {
                // Subnormal factors would slow the products down and change nothing.
                *target = Some((value / column[j]) as f32).filter(|ratio| ratio.abs() > 1e-20).unwrap_or(0.0);
            }
        }
        Ok(Self { order, feedback, costs, energies: energies.iter().map(|energy| energy / level).collect() })
    }
}

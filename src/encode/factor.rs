//! Orders the channels, damps the covariance and factors it into SIC's feedback filter.

use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::{Mat, MatMut, MatRef, Par};
use rayon::prelude::*;

use super::widths::{self, Budget};
use super::{Covariance, Warning, cholesky, water};
use crate::{Codebook, Result, memory};

/// Each channel is damped by this share of the water level. Feedback then never adds more noise to a channel
/// than its codes can absorb.
pub(crate) const DAMPING: f64 = 0.5;
/// The relative damping of a covariance with fewer tokens than channels, whose null space is only unexplored.
const FEW_TOKENS_DAMPING: f64 = 0.01;
/// The water level and the pivots depend on each other. They agree well enough within this factor.
const LEVEL_AGREEMENT: f64 = 2.0;
const MOST_FACTORINGS: usize = 3;
const LOWEST_LEVEL: f64 = 1e-24;
/// Random vectors that estimate the diagonal of the inverse. More change the error by less than 0.001 bit.
const PROBES: usize = 128;
const TASK_PROBES: usize = 32;
/// Where a typical pivot lies between a channel's energy and its innovation, on a logarithmic scale.
const TYPICAL_PLACE: f64 = 0.75;
/// The first factoring only chooses the order, so it is in f32, and needs this relative damping.
const ROUGH_DAMPING: f64 = 2e-6;
/// Channels whose entries in a row of the covariance share a cache line.
const GATHERED: usize = 8;

/// The Cholesky factor of the damped covariance of unit-variance columns. Everything is by position in `order`.
pub(super) struct Factor {
    /// The channels. SIC starts from the end.
    pub order: Vec<usize>,
    feedback: Vec<f32>,
    /// The bits that each channel gets.
    pub widths: Vec<usize>,
}

impl Factor {
    pub fn new(
        covariance: &Covariance,
        shrinks: bool,
        channel_rms: &[f64],
        budget: &Budget,
        codebook: Codebook,
    ) -> Result<Self> {
        let (k, rate, entry) = (channel_rms.len(), budget.mean_width(), covariance.estimate(shrinks));
        let energy = |channel: usize| entry(channel, channel).abs() * channel_rms[channel].powi(2);
        let largest = Some((0..k).map(energy).fold(0.0, f64::max)).filter(|&largest| largest > 0.0).unwrap_or(1.0);
        let mut order: Vec<usize> = (0..k).collect();
        order.sort_by(|&a, &b| energy(a).total_cmp(&energy(b)));
        let energies_in = |order: &[usize]| order.iter().map(|&channel| energy(channel) / largest).collect::<Vec<_>>();
        let scale = |channel: usize| channel_rms[channel] / largest.sqrt();
        let damped = |channel: usize, level: f64, relative: f64| {
            entry(channel, channel) * scale(channel).powi(2) + DAMPING * level + relative * energy(channel) / largest
        };
        // A pivot is what a unit of squared rounding error costs. A column of zeros has no error.
        let costs_in = |order: &[usize], pivot: &dyn Fn(usize) -> f64| -> Vec<f64> {
            (0..k).map(|j| if scale(order[j]) > 0.0 { pivot(j) } else { 0.0 }).collect()
        };
        let allocate = |order: &[usize], costs: &[f64], level: f64| {
            let energies: Vec<f64> = energies_in(order).iter().map(|energy| energy / level).collect();
            widths::allocate(costs, &energies, budget, codebook)
        };

        let few_tokens = matches!(covariance.warning(), Some(Warning::FewTokens { .. }));
        let mut relative = if few_tokens { FEW_TOKENS_DAMPING } else { cholesky::LEAST_DAMPING };
        // The diagonal gives an upper bound on the level; real layers' correlations lower it a few times.
        let mut level = (water::level(&energies_in(&order), rate) / 3.0).max(LOWEST_LEVEL);
        let mut storage = memory::zeroed::<f64>(k * k, "the Cholesky factor")?;

        let rough = &mut bytemuck::cast_slice_mut(&mut storage)[..k * k];
        let diagonal =
            factor_roughly(rough, &entry, &order, scale, |channel, by| damped(channel, level, by), relative)?;
        let pivots = costs_in(&order, &|j| diagonal[j] * f64::from(rough[j * k + j]).powi(2));
        level = water::level(&pivots, rate).max(LOWEST_LEVEL);
        let innovations = innovations(MatRef::from_column_major_slice(rough, k, k));
        let typical = costs_in(&order, &|j| diagonal[j] * f64::from(innovations[j]).powf(TYPICAL_PLACE));
        let order = by_error(&order, &typical, &allocate(&order, &typical, level), codebook);

        let (scales, mut factorings) = (order.iter().map(|&channel| scale(channel)).collect::<Vec<_>>(), 0);
        let widths = loop {
            gather(&mut storage, &entry, &order, &scales, |j| damped(order[j], level, relative), |value| value);
            if let Err(pivot) = cholesky::factor(MatMut::from_column_major_slice_mut(&mut storage, k, k)) {
                relative = cholesky::more_damping(relative, order[pivot])?;
                continue;
            }
            factorings += 1;
            let costs = costs_in(&order, &|j| storage[j * k + j].powi(2));
            let found = water::level(&costs, rate).max(LOWEST_LEVEL);
            if factorings == MOST_FACTORINGS || (found / level).max(level / found) < LEVEL_AGREEMENT {
                break allocate(&order, &costs, level);
            }
            level = found;
        };
        Ok(Self { order, feedback: feedback(&storage, k)?, widths })
    }

    /// Strictly lower triangular: the factor with each column divided by its diagonal entry.
    pub fn feedback(&self) -> MatRef<'_, f32> {
        MatRef::from_column_major_slice(&self.feedback, self.order.len(), self.order.len())
    }
}

/// Factors in f32, with the diagonal scaled to one, and returns what the diagonal was. `damped` gives a channel's entry
/// there with a relative damping, which grows from `relative` until the factoring succeeds.
fn factor_roughly(
    matrix: &mut [f32],
    entry: &(impl Fn(usize, usize) -> f64 + Sync),
    order: &[usize],
    scale: impl Fn(usize) -> f64,
    damped: impl Fn(usize, f64) -> f64,
    relative: f64,
) -> Result<Vec<f64>> {
    let (k, mut relative) = (order.len(), relative.max(ROUGH_DAMPING));
    loop {
        let diagonal: Vec<f64> = order.iter().map(|&channel| damped(channel, relative)).collect();
        let scales: Vec<f64> = (0..k).map(|j| scale(order[j]) / diagonal[j].abs().sqrt()).collect();
        gather(matrix, entry, order, &scales, |j| diagonal[j].signum(), |value| value as f32);
        match cholesky::factor(MatMut::from_column_major_slice_mut(matrix, k, k)) {
            Ok(()) => return Ok(diagonal),
            Err(pivot) => relative = cholesky::more_damping(relative, order[pivot])?,
        }
    }
}

/// Fills the lower triangle of `matrix` with the entries in `order`, times `scales` on both sides, under `diagonal`.
fn gather<T: Send>(
    matrix: &mut [T],
    entry: &(impl Fn(usize, usize) -> f64 + Sync),
    order: &[usize],
    scales: &[f64],
    diagonal: impl Fn(usize) -> f64 + Sync,
    store: impl Fn(f64) -> T + Sync,
) {
    let k = order.len();
    let mut columns: Vec<_> = matrix.chunks_mut(k).enumerate().collect();
    columns.sort_unstable_by_key(|&(j, _)| order[j]);
    columns.par_chunks_mut(GATHERED).enumerate().for_each(|(run, columns)| {
        let row = |channel| std::array::from_fn(|place| entry(channel, (run * GATHERED + place).min(k - 1)));
        let rows: Vec<[f64; GATHERED]> = (0..k).map(row).collect();
        for (place, &mut (j, ref mut column)) in columns.iter_mut().enumerate() {
            column[j] = store(diagonal(j));
            for i in j + 1..k {
                column[i] = store(rows[order[i]][place] * scales[i] * scales[j]);
            }
        }
    });
}

/// The channels by the rising error that they would have with these costs and widths.
///
/// Whole bits leave each channel up to twice the ideal error, or half of it. A pivot falls with its place in the
/// order, while the pivots' product stays. So this order raises the pivots of the channels that have bits to spare and
/// lowers the others, which saves about 0.05 bit between whole rates.
fn by_error(order: &[usize], costs: &[f64], widths: &[usize], codebook: Codebook) -> Vec<usize> {
    let distortions = widths::distortions(codebook);
    let error = |position: usize| costs[position] * distortions[widths[position]];
    let mut positions: Vec<usize> = (0..order.len()).collect();
    positions.sort_by(|&a, &b| error(a).total_cmp(&error(b)));
    positions.into_iter().map(|position| order[position]).collect()
}

/// Each channel's pivot if it came last: one over the diagonal of the inverse. It is exact up to [`PROBES`] channels.
fn innovations(factor: MatRef<'_, f32>) -> Vec<f32> {
    let k = factor.nrows();
    let probe =
        |i: usize, probe: usize| if i % PROBES == probe { super::limit::random_sign(i as u64) as f32 } else { 0.0 };
    let mut solutions = Mat::from_fn(k, PROBES.min(k), probe);
    let tasks = solutions.par_col_chunks_mut(TASK_PROBES);
    tasks.for_each(|columns| solve_upper_triangular_in_place(factor.transpose(), columns, Par::Seq));
    let innovation = |i: usize| solutions.row(i).squared_norm_l2().recip().min(factor[(i, i)].powi(2));
    (0..k).map(innovation).collect()
}

fn feedback(factor: &[f64], k: usize) -> Result<Vec<f32>> {
    let mut feedback = memory::zeroed(k * k, "the feedback filter")?;
    feedback.par_chunks_mut(k).zip(factor.par_chunks(k)).enumerate().for_each(|(j, (targets, column))| {
        let inverse = column[j].recip();
        for (target, value) in targets[j + 1..].iter_mut().zip(&column[j + 1..]) {
            // Subnormal factors would slow the products down and change nothing.
            *target = Some((value * inverse) as f32).filter(|ratio| ratio.abs() > 1e-20).unwrap_or(0.0);
        }
    });
    Ok(feedback)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn innovations_are_those_of_a_markov_chain() {
        // Given both neighbours, a value of this chain has a variance of (1 - r²) / (1 + r²).
        let mut matrix = Mat::from_fn(3 * PROBES, 3 * PROBES, |i, j| 0.5_f32.powi(i.abs_diff(j) as i32));
        cholesky::factor(matrix.as_mut()).unwrap();
        let innovations = innovations(matrix.as_ref());
        assert!(innovations[1..3 * PROBES - 1].iter().all(|innovation| (innovation - 0.6).abs() < 1e-5));
    }
}

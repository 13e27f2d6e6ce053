//! Waterfilling in whole bits: gives each channel a width so that the layer fills its budget.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::rounding::gaussian_optimum;
use crate::Codebook;
use crate::format::header::record_bytes;
use crate::format::{MAX_WIDTH, TILE};

/// The most bits for one channel, over all its copies. f32 arithmetic would spoil finer codes.
const MOST_BITS: usize = 20;
/// If scales and padding would leave the codes less than this share of the target, the target is out of reach.
const LEAST_CODE_SHARE: f64 = 0.4;
/// From this target up, no channel is dropped for being quiet in calibration: it may be live at inference.
const KEEPS_QUIET_CHANNELS: f64 = 3.0;
/// The error of a column that is coded again, as a multiple of the Gaussian optimum: it must not clip.
const UNCLIPPED_PENALTY: f64 = 1.3;
/// From this many channels up, a few of them are a negligible share of the rate.
const LARGE_LAYER: usize = 2048;

/// The bits that a layer can spend on codes and on further copies of channels.
pub(crate) struct Budget {
    target: f64,
    bits: u64,
    /// The cost of one more bit of width.
    bits_per_plane: u64,
    /// The cost of one more column.
    bits_per_column: u64,
    channels: usize,
}

impl Budget {
    pub fn new(target: f64, n: usize, k: usize) -> Self {
        let tiles = n.div_ceil(TILE);
        let bits_of = |columns, planes| 8 * record_bytes(n, tiles, columns, planes);
        let (fixed, bits_per_plane) = (bits_of(k, 0), bits_of(k, 1) - bits_of(k, 0));
        let left = target * (n * k) as f64 - fixed as f64;
        // Where the target is out of reach it is taken as the codes' width, and the caller is warned.
        let unconstrained = target * (k as u64 * bits_per_plane) as f64;
        let bits = if left < LEAST_CODE_SHARE * unconstrained { unconstrained } else { left } as u64;
        Self { target, bits, bits_per_plane, bits_per_column: bits_of(k + 1, 0) - fixed, channels: k }
    }

    pub fn mean_width(&self) -> f64 {
        self.bits as f64 / (self.bits_per_plane * self.channels as u64) as f64
    }

    fn price(&self, width: usize) -> u64 {
        width as u64 * self.bits_per_plane + (width.saturating_sub(1) / MAX_WIDTH) as u64 * self.bits_per_column
    }
}

/// The widths of the columns that code a channel of `bits` in all, each coding what the ones before it left.
pub(crate) fn copies(bits: usize) -> impl Iterator<Item = usize> {
    let count = bits.div_ceil(MAX_WIDTH);
    (0..count).map(move |copy| (bits + count - 1 - copy) / count)
}

/// The squared error of a unit Gaussian, by its total width.
pub(super) fn distortions(codebook: Codebook) -> [f64; MOST_BITS + 1] {
    std::array::from_fn(|bits| {
        let recoded = copies(bits).count().saturating_sub(1) as i32;
        copies(bits).map(|width| gaussian_optimum(codebook, width).distortion).product::<f64>()
            * UNCLIPPED_PENALTY.powi(recoded)
    })
}

/// The total width of each channel: the greedy solution of the least cost-weighted distortion within the budget.
///
/// `costs` are those of a unit of squared error, and `energies` the channels' own, as multiples of the water level.
pub(crate) fn allocate(costs: &[f64], energies: &[f64], budget: &Budget, codebook: Codebook) -> Vec<usize> {
    let distortion = distortions(codebook);
    // The step from `width` that removes the most distortion per bit; a step of two can beat a poor step of one.
    let best_step = |position: usize, width: usize| {
        let gain = |to: usize| (distortion[width] - distortion[to]) / (budget.price(to) - budget.price(width)) as f64;
        let to = (width + 1..=MOST_BITS.min(width + 2)).max_by(|&a, &b| gain(a).total_cmp(&gain(b)))?;
        // Positive floats sort as their bits do.
        (costs[position] > 0.0).then(|| ((costs[position] * gain(to)).to_bits(), Reverse(position), to))
    };

    let fill = |mut widths: Vec<usize>| {
        let mut spent: u64 = widths.iter().map(|&width| budget.price(width)).sum();
        let mut steps: BinaryHeap<_> =
            (0..widths.len()).filter_map(|position| best_step(position, widths[position])).collect();
        while let Some((_, Reverse(position), to)) = steps.pop() {
            let price = budget.price(to) - budget.price(widths[position]);
            if spent + price <= budget.bits {
                spent += price;
                widths[position] = to;
                steps.extend(best_step(position, to));
            }
        }
        widths
    };

    let least = |(&cost, &energy): (&f64, &f64)| if cost > 0.0 { least_width(energy, budget) } else { 0 };
    let mut floors: Vec<usize> = costs.iter().zip(energies).map(least).collect();
    let mut widths = fill(floors.clone());
    if widths.len() >= LARGE_LAYER {
        promote_stragglers(&mut widths, &mut floors);
        widths = fill(floors);
    }
    widths
}

/// Kernels pay for each width in a layer, with a padded group and a restart of their pipeline. So a width that only a
/// few channels have joins the next one up, where that takes at most 0.002 bit per weight. Their floors are raised.
fn promote_stragglers(widths: &mut [usize], floors: &mut [usize]) {
    for width in 1..MAX_WIDTH {
        let Some(next) = (width + 1..=MAX_WIDTH).find(|next| widths.contains(next)) else { return };
        let members: Vec<usize> = (0..widths.len()).filter(|&position| widths[position] == width).collect();
        if 512 * members.len() * (next - width) <= widths.len() {
            members.into_iter().for_each(|position| (widths[position], floors[position]) = (next, next));
        }
    }
}

/// What a channel gets whatever it is worth, given its energy as a multiple of the water level.
fn least_width(energy: f64, budget: &Budget) -> usize {
    let wanted = if energy < 0.1 { 2 } else { usize::from(energy < 4.0) };
    if budget.target >= KEEPS_QUIET_CHANNELS { wanted.min(budget.mean_width() as usize) } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_outliers_share_one_width_within_the_budget() {
        let (k, budget) = (4096, Budget::new(4.0, 4096, 4096));
        let mut costs = vec![1.0; k];
        costs[..3].copy_from_slice(&[25.0, 100.0, 400.0]);
        let widths = allocate(&costs, &vec![f64::MAX; k], &budget, Codebook::Trellis);
        assert_eq!(widths[..3], [8, 8, 8]);
        let spent: u64 = widths.iter().map(|&width| budget.price(width)).sum();
        assert!(spent <= budget.bits && spent + budget.bits_per_plane > budget.bits);
    }
}

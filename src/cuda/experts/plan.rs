//! How a call on experts is cut into blocks, and its workspace. The routes are not known here, only their number.

use super::image::Summary;
use crate::Result;
use crate::cuda::abi::*;
use crate::cuda::plan::{WORKSPACE_ALIGNMENT, divisor};
use crate::error::ensure;

/// Up to this many pairs, it is quicker for each block to look through them than for a launch to sort them.
const MOST_UNSORTED_PAIRS: usize = 256;
/// Splits aim at this many. A third block would add more to the cost of starting than it takes from the work.
const BLOCKS_PER_MULTIPROCESSOR: usize = 2;
/// A split of fewer steps would take longer to start than to run.
const LEAST_SPLIT_STEPS: usize = 8;
const MOST_SPLITS: usize = 16;
/// The limit of a grid's first dimension, and of what the kernels divide.
const MOST_BLOCKS: usize = i32::MAX as usize;

pub(super) struct Plan {
    pub pairs: usize,
    /// Whether a first launch lists the groups.
    pub sorts: bool,
    /// Those in that list, or else one that may start at each pair.
    groups: usize,
    pub halves: [Half; 2],
}

/// One launch of the matmul.
#[derive(Clone, Copy)]
pub(super) struct Half {
    layers: usize,
    set_shift: u32,
    sets: usize,
    pub splits: usize,
    /// The outputs for one pair.
    width: usize,
}

/// Where the parts of a workspace are.
pub(super) struct Scratch {
    pub groups: u64,
    /// The input of the second half.
    pub hidden: u64,
    /// The outputs of the first half, and then those of the second.
    pub sums: u64,
}

impl Plan {
    pub fn new(summary: &Summary, multiprocessors: usize, tokens: usize, chosen: usize) -> Result<Self> {
        let (mixture, pairs) = (&summary.mixture, tokens.saturating_mul(chosen));
        let (experts, group_pairs) = (mixture.experts as usize, WS_FEW_TOKENS as usize);
        let sorts = tokens > group_pairs && pairs > MOST_UNSORTED_PAIRS;
        let groups = if sorts { pairs / group_pairs + experts } else { pairs };

        // What even routes would give.
        let unchosen = (1.0 - (chosen as f64 / experts as f64).min(1.0)).powf(tokens as f64);
        let likely = ((experts as f64 * (1.0 - unchosen)).round() as usize).max(pairs / group_pairs).max(1);
        let room = BLOCKS_PER_MULTIPROCESSOR * multiprocessors;
        let half = |index: usize| {
            let layers = [mixture.inner_layers as usize, 1][index];
            let blocks =
                |set_shift: u32| likely.saturating_mul(layers * summary.tiles[index].div_ceil(1 << set_shift) as usize);
            // Sets of four tiles gather half as much as those of two, but take splits or several waves to even out.
            let is_uneven = (room / 2..3 * room).contains(&blocks(2));
            let set_shift = if is_uneven || summary.tiles[index] <= 2 { 1 } else { 2 };
            let splits = (room / blocks(set_shift)).min(summary.steps[index] as usize / LEAST_SPLIT_STEPS);
            let width = [mixture.inner_outputs(), mixture.features as usize][index];
            let sets = summary.tiles[index].div_ceil(1 << set_shift) as usize;
            Half { layers, set_shift, sets, splits: splits.clamp(1, MOST_SPLITS), width }
        };

        let halves = [half(0), half(1)];
        let fits = |half: &Half| groups.saturating_mul(half.layers * half.sets * half.splits) <= MOST_BLOCKS;
        let is_possible = tokens.max(pairs) <= MOST_BLOCKS / 2 && halves.iter().all(fits);
        ensure!(is_possible, InvalidInput, "{tokens} tokens with {chosen} experts each are too many for one call");
        Ok(Self { pairs, sorts, groups, halves })
    }

    pub fn blocks(&self, half: usize) -> u32 {
        let Half { layers, sets, splits, .. } = self.halves[half];
        (self.groups * layers * sets * splits) as u32
    }

    /// Completes `call` with the geometry of one half.
    pub fn arguments(&self, half: usize, call: WsRoutedCall) -> WsRoutedCall {
        let (Half { layers, set_shift, sets, splits, width }, inner_layers) =
            (self.halves[half], self.halves[0].layers as u32);
        let [layers, sets, splits] = [layers, sets, splits].map(|count| divisor(count as u32));
        let (first_layer, y_row_bytes) = (half as u32 * inner_layers, (width * size_of::<f32>()) as u64);
        WsRoutedCall {
            y_row_bytes,
            set_shift,
            first_layer,
            expert_layers: inner_layers + 1,
            layers,
            sets,
            splits,
            ..call
        }
    }

    /// The parts of a workspace at `address`, and the bytes that it needs at any address.
    pub fn scratch(&self, summary: &Summary, address: u64) -> (Scratch, usize) {
        let sums = self.halves.iter().map(|half| half.splits * self.pairs * half.width).max().unwrap_or(0);
        scratch(summary, self.pairs, sums, address)
    }

    /// Enough for every call with at most these tokens and choices, which this plan's own workspace need not be.
    pub fn workspace_bound(summary: &Summary, multiprocessors: usize, tokens: usize, chosen: usize) -> Result<usize> {
        let plan = Self::new(summary, multiprocessors, tokens, chosen)?;
        // Steps are split only while the blocks of all likely groups fit the GPU at once, and each such group stands
        // for fewer pairs than two full ones have.
        let split_rows = BLOCKS_PER_MULTIPROCESSOR * multiprocessors * 2 * WS_FEW_TOKENS as usize;
        let of_half = |(half, tiles): (&Half, u32)| {
            let split_rows = split_rows / (half.layers * tiles.div_ceil(WS_EXPERT_WARPS) as usize);
            plan.pairs.max(split_rows.min(MOST_SPLITS * plan.pairs)) * half.width
        };
        Ok(scratch(summary, plan.pairs, plan.halves.iter().zip(summary.tiles).map(of_half).max().unwrap_or(0), 0).1)
    }
}

fn scratch(summary: &Summary, pairs: usize, sums: usize, address: u64) -> (Scratch, usize) {
    let mut end = 0;
    let mut take = |bytes: usize| {
        let start = address.next_multiple_of(WORKSPACE_ALIGNMENT as u64) + end as u64;
        end += bytes.next_multiple_of(WORKSPACE_ALIGNMENT);
        start
    };
    let groups = take((pairs / WS_FEW_TOKENS as usize + summary.mixture.experts as usize) * size_of::<WsGroup>());
    let hidden = take(pairs * summary.mixture.intermediate as usize * size_of::<f32>());
    let sums = take(sums * size_of::<f32>());
    (Scratch { groups, hidden, sums }, end + WORKSPACE_ALIGNMENT)
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_workspace_bound_holds_for_fewer_tokens_and_choices() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for _ in 0..20_000 {
            let mut size = |bits: u32| rng.random_range(1..=1_u32 << bits).div_ceil(1 << rng.random_range(0..bits));
            let mut summary = Summary::zeroed();
            let mixture = &mut summary.mixture;
            [mixture.experts, mixture.features, mixture.intermediate, mixture.inner_layers] =
                [9, 14, 14, 1].map(&mut size);
            summary.tiles = [mixture.intermediate, mixture.features].map(|rows| rows.div_ceil(WS_TILE));
            summary.steps = [mixture.features, mixture.intermediate].map(|columns| columns.div_ceil(WS_STEP_COLUMNS));
            let [multiprocessors, tokens, chosen, more_tokens, more_chosen] =
                [8, 10, 5, 10, 2].map(|bits| size(bits) as usize);

            let needed = Plan::new(&summary, multiprocessors, tokens, chosen).unwrap().scratch(&summary, 0).1;
            let bound =
                Plan::workspace_bound(&summary, multiprocessors, tokens + more_tokens - 1, chosen + more_chosen - 1);
            assert!(needed <= bound.unwrap(), "{summary:?}");
        }
    }
}

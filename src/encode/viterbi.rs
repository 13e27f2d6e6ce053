//! The search for the best closed path through the trellis, for sixteen tiles at once.
//!
//! The code is written in its shift-register form. With `p` the register's input, a position's subset is
//! `p[t-3] + 2·(p[t] ^ p[t-2] ^ p[t-5])`: the format's path bit is `p[t-3]`, and its taps follow from that.

use multiversion::multiversion;

use crate::format::TILE;

/// Independent searches that run side by side, one in each vector lane.
pub(crate) const LANES: usize = 16;
/// One value per search.
pub(crate) type Lanes<T> = [T; LANES];

/// Starts its contents on a cache line, so that no vector of lanes lies across two.
#[repr(align(64))]
pub(super) struct Aligned<T>(pub T);

const STATES: usize = 32;
/// Positions on each side of the tile's seam that are searched to choose the state there.
const SEAM: usize = 24;

/// Placed in a loop around a loop over lanes, this keeps the compiler from vectorising the outer one with gathers,
/// which is ten times slower. It emits no instruction.
#[inline(always)]
pub(super) fn keep_lanes_together() {
    std::hint::black_box(());
}

/// The subset of a branch. Bit `k` of `window` is `p[t-k]`.
#[inline(always)]
const fn subset(window: u32) -> u32 {
    (window >> 3 & 1) | ((window ^ window >> 2 ^ window >> 5) & 1) << 1
}

/// For each even state: the subset of the branch into it whose oldest bit is zero, and its bit in a word of decisions.
const BRANCHES: [(usize, u32); STATES / 2] = {
    let (mut branches, mut state) = ([(0, 0); STATES / 2], 0);
    while state < STATES {
        branches[state / 2] = (subset(state as u32) as usize, 1 << state);
        state += 2;
    }
    branches
};

/// Given the cost of each subset at each position, the subsets along a cheap path that ends in the state it
/// starts from. The best such path would take a search per state; a short search across the seam nearly finds it.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub(crate) fn search(costs: &[[Lanes<f32>; 4]; TILE]) -> [Lanes<u32>; TILE] {
    let Aligned(decisions) = &mut Aligned([[0; LANES]; TILE]);
    let Aligned(metrics) = &mut Aligned([[[0.0; LANES]; STATES]; 2]);
    advance(metrics, &costs[TILE - SEAM..], decisions);
    advance(metrics, &costs[..SEAM], decisions);
    let (mut state, mut least) = ([0; LANES], metrics[0][0]);
    for (candidate, metric) in (0..).zip(&metrics[0]) {
        keep_lanes_together();
        for lane in 0..LANES {
            let better = metric[lane] < least[lane];
            state[lane] = if better { candidate } else { state[lane] };
            least[lane] = if better { metric[lane] } else { least[lane] };
        }
    }
    trace_back(&mut state, &mut decisions[..SEAM]);

    for (candidate, metric) in (0..).zip(&mut metrics[0]) {
        keep_lanes_together();
        for lane in 0..LANES {
            metric[lane] = if state[lane] == candidate { 0.0 } else { f32::INFINITY };
        }
    }
    advance(metrics, costs, decisions);
    trace_back(&mut state, decisions);
    *decisions
}

/// Runs an even number of steps from `metrics[0]`, and leaves the result there.
#[inline(always)]
fn advance(metrics: &mut [[Lanes<f32>; STATES]; 2], costs: &[[Lanes<f32>; 4]], decisions: &mut [Lanes<u32>]) {
    let [even, odd] = metrics;
    for (costs, decisions) in costs.as_chunks::<2>().0.iter().zip(decisions.as_chunks_mut::<2>().0) {
        step(even, odd, &costs[0], &mut decisions[0]);
        step(odd, even, &costs[1], &mut decisions[1]);
    }
}

/// Add, compare, select. Bit `s` of a decision is the oldest register bit of the best way into state `s`.
#[inline(always)]
fn step(old: &[Lanes<f32>; STATES], new: &mut [Lanes<f32>; STATES], costs: &[Lanes<f32>; 4], out: &mut Lanes<u32>) {
    // Two words, so that neither waits long for its last bit.
    let mut decisions = [[0; LANES]; 2];
    // Two states lead to the same two, by branches that differ in the derived bit alone.
    for (from, &(straight, bits)) in BRANCHES.iter().enumerate() {
        keep_lanes_together();
        let (low, high) = (old[from], old[from + STATES / 2]);
        let (straight, crossed) = (costs[straight % 4], costs[(straight ^ 2) % 4]);
        for (newest, low_cost, high_cost) in [(0, straight, crossed), (1, crossed, straight)] {
            let mut best = [0.0; LANES];
            for lane in 0..LANES {
                let (a, b) = (low[lane] + low_cost[lane], high[lane] + high_cost[lane]);
                best[lane] = if b < a { b } else { a };
                decisions[newest][lane] |= if b < a { bits } else { 0 };
            }
            new[2 * from + newest] = best;
        }
    }
    *out = std::array::from_fn(|lane| decisions[0][lane] | decisions[1][lane] << 1);
}

/// Moves `state` back over these steps, and replaces each step's decisions with the subset taken.
#[inline(always)]
fn trace_back(state: &mut Lanes<u32>, decisions: &mut [Lanes<u32>]) {
    for decision in decisions.iter_mut().rev() {
        keep_lanes_together();
        for lane in 0..LANES {
            let window = state[lane] | (decision[lane].wrapping_shr(state[lane]) & 1) << STATES.ilog2();
            decision[lane] = subset(window);
            state[lane] = window >> 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::Codebook;

    fn derived_plane(path: u64) -> u64 {
        Codebook::Trellis.derived_plane(path)
    }

    #[test]
    fn finds_a_planted_path_and_always_returns_one_that_the_format_can_hold() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let planted: u64 = rng.random();
        let planted_subset = |t: usize| (planted >> t & 1) + 2 * (derived_plane(planted) >> t & 1);
        let mut costs = [[[0.0; LANES]; 4]; TILE];
        for (t, costs) in costs.iter_mut().enumerate() {
            costs.iter_mut().for_each(|lanes| *lanes = rng.random());
            costs[planted_subset(t) as usize][0] = -10.0;
        }
        let subsets = search(&costs);
        let plane = |lane: usize, bit: u32| (0..TILE).map(|t| u64::from(subsets[t][lane] >> bit & 1) << t).sum::<u64>();
        assert_eq!(plane(0, 0), planted);
        (0..LANES).for_each(|lane| assert_eq!(plane(lane, 1), derived_plane(plane(lane, 0))));
    }
}

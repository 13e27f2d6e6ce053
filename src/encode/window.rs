//! The search for the best ring of path bits for `window`, for sixteen tiles at once.
//!
//! It is the Viterbi search of [`viterbi`](super::viterbi) with eight times the states. So costs are 16-bit integers,
//! which halves the instructions and keeps the metrics in the L1 cache.

use multiversion::multiversion;

use super::viterbi::{Aligned, LANES, Lanes, keep_lanes_together};
use crate::Codebook;
use crate::format::TILE;
use crate::format::codebook::{DITHER_TAPS, DITHERS};

/// A branch's label is its dither's number times four, plus its subset of the sorted levels.
pub(super) const LABELS: usize = 4 * DITHERS.len();
/// The most that a branch may cost. No sum then overflows between two normalisations.
pub(super) const MOST_COST: u16 = 3000;

/// A window reaches so many positions to either side.
const REACH: isize = Codebook::Window.taps()[0];
/// The path bits in a state. After so many steps, every state can be reached from every other.
const MEMORY: usize = 2 * REACH as usize;
const STATES: usize = 1 << MEMORY;
/// The decisions of so many states share a word.
const WORD: usize = u16::BITS as usize;
/// Positions on each side of the tile's seam that are searched to choose the state there. With 32 the error is 0.008
/// bit higher, and with 64 it is 0.003 lower.
const SEAM: usize = 48;
const UNREACHED: u16 = MEMORY as u16 * MOST_COST + 1;

type Metrics = [Lanes<u16>; STATES];
type Decisions = [Lanes<u16>; STATES / WORD];

/// The label of the branch into each state whose oldest bit is zero. Bit `k` of a state is the path bit at `REACH - k`.
const LABEL_INTO: [u8; STATES] = {
    const fn bit(state: usize, tap: isize) -> usize {
        state >> (REACH - tap) & 1
    }
    let ([first, second, _], [a, b, c, d]) = (Codebook::Window.taps(), DITHER_TAPS);
    let (mut labels, mut state) = ([0; STATES], 0);
    while state < STATES {
        let dither = bit(state, a) + 2 * bit(state, b) + 4 * bit(state, c) + 8 * bit(state, d);
        labels[state] = (4 * dither + 2 * (bit(state, first) ^ bit(state, second)) + bit(state, 0)) as u8;
        state += 1;
    }
    labels
};

/// Given the cost of each label at each position, each tile's plane of path bits.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub(super) fn search(costs: &[[Lanes<u16>; LABELS]; TILE]) -> Lanes<u64> {
    let Aligned(decisions) = &mut Aligned([[[0; LANES]; STATES / WORD]; TILE]);
    let Aligned(metrics) = &mut Aligned([[[0; LANES]; STATES]; 2]);
    advance(metrics, &costs[TILE - SEAM..], decisions);
    advance(metrics, &costs[..SEAM], decisions);
    let mut states = [0; LANES];
    for (state, metric) in (0_u16..).zip(&metrics[0]) {
        keep_lanes_together();
        for lane in 0..LANES {
            states[lane] = if metric[lane] == 0 { state } else { states[lane] };
        }
    }
    trace_back(&mut states, &decisions[..SEAM]);

    metrics[0] = [[UNREACHED; LANES]; STATES];
    for (lane, &state) in states.iter().enumerate() {
        metrics[0][usize::from(state)][lane] = 0;
    }
    advance(metrics, costs, decisions);
    trace_back(&mut states, decisions).map(|newest_bits| newest_bits.rotate_left(REACH as u32))
}

/// Runs a multiple of [`MEMORY`] steps from `metrics[0]`, and leaves the result there with its least at zero.
#[inline(always)]
fn advance(metrics: &mut [Metrics; 2], costs: &[[Lanes<u16>; LABELS]], decisions: &mut [Decisions]) {
    let [even, odd] = metrics;
    for (costs, decisions) in costs.chunks(MEMORY).zip(decisions.chunks_mut(MEMORY)) {
        for (costs, decisions) in costs.as_chunks::<2>().0.iter().zip(decisions.as_chunks_mut::<2>().0) {
            step(even, odd, &costs[0], &mut decisions[0]);
            step(odd, even, &costs[1], &mut decisions[1]);
        }
        normalize(even);
    }
}

#[inline(always)]
fn normalize(metrics: &mut Metrics) {
    let mut least = [u16::MAX; LANES];
    for metric in metrics.iter() {
        keep_lanes_together();
        least = std::array::from_fn(|lane| least[lane].min(metric[lane]));
    }
    for metric in metrics {
        keep_lanes_together();
        *metric = std::array::from_fn(|lane| metric[lane].wrapping_sub(least[lane]));
    }
}

/// Add, compare, select. A state's decision is the oldest bit of the best way into it, and a word's first state is in
/// its top bit.
#[inline(always)]
fn step(old: &Metrics, new: &mut Metrics, costs: &[Lanes<u16>; LABELS], out: &mut Decisions) {
    for (word, out) in out.iter_mut().enumerate() {
        let mut decisions = [0_u16; LANES];
        // Two states lead to the same two, by branches that differ in the derived bit alone.
        for from in (0..WORD / 2).map(|pair| word * WORD / 2 + pair) {
            keep_lanes_together();
            let (low, high, label) = (old[from], old[from + STATES / 2], usize::from(LABEL_INTO[2 * from]) % LABELS);
            let (straight, crossed) = (costs[label], costs[label ^ 2]);
            for (state, low_cost, high_cost) in [(2 * from, straight, crossed), (2 * from + 1, crossed, straight)] {
                let mut best = [0; LANES];
                for lane in 0..LANES {
                    let by_high = high[lane].wrapping_add(high_cost[lane]);
                    best[lane] = low[lane].wrapping_add(low_cost[lane]).min(by_high);
                    decisions[lane] = (decisions[lane] << 1).wrapping_add(u16::from(best[lane] == by_high));
                }
                new[state] = best;
            }
        }
        *out = decisions;
    }
}

/// Moves the states back over these steps, and gives the newest bit of each that they pass through.
#[inline(always)]
fn trace_back(states: &mut Lanes<u16>, decisions: &[Decisions]) -> Lanes<u64> {
    let mut bits = [0; LANES];
    for decisions in decisions.iter().rev() {
        for lane in 0..LANES {
            let state = usize::from(states[lane]) % STATES;
            let oldest = decisions[state / WORD][lane] >> (WORD - 1 - state % WORD) & 1;
            bits[lane] = bits[lane] << 1 | state as u64 & 1;
            states[lane] = (states[lane] | oldest << MEMORY) >> 1;
        }
    }
    bits
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::format::codebook::dither_numbers;

    #[test]
    fn finds_planted_paths_among_the_largest_costs() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let planted: Lanes<u64> = rng.random();
        let mut costs = [[[0; LANES]; LABELS]; TILE];
        costs.as_flattened_mut().as_flattened_mut().fill_with(|| rng.random_range(MOST_COST - 100..=MOST_COST));
        for (lane, path) in planted.into_iter().enumerate() {
            let derived = Codebook::Window.derived_plane(path);
            for (t, dither) in dither_numbers(path).into_iter().enumerate() {
                costs[t][(4 * dither as u64 + 2 * (derived >> t & 1) + (path >> t & 1)) as usize][lane] = 0;
            }
        }
        assert_eq!(search(&costs), planted);
    }
}

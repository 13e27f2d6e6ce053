//! Entropy-constrained trellis-coded quantization of one channel over uniform levels.
//!
//! The levels are the integers, and a level's subset is its value mod 4. The trellis fixes each position's parity,
//! so a code costs one bit less than its level suggests.

use super::mean;
use super::shaping::compact;
use crate::encode::viterbi::{self, LANES};
use crate::format::TILE;

/// The squared error at high rate, in squared steps: that of a step of two, less the granular gain.
const GRANULAR_NOISE: f64 = 0.27;
/// What is added to that as the rate falls to zero. Every detour from the all-zero path is long, so sparse codes
/// do better with a finer step. Chosen on Gaussian noise, where the optimum is broad.
const LOW_RATE_NOISE: f64 = 0.2;

/// Writes the levels of `target` to `codes`, aiming at a squared error of `noise`, and returns their step. The step
/// is a [`compact`] multiple of `unit`. Rows past the last whole tile are rounded to even levels.
pub(super) fn quantize(target: &[f64], noise: f64, unit: f64, codes: &mut [f64]) -> f64 {
    let under_water = noise / mean(target.iter().map(|value| value * value));
    if under_water >= 1.0 {
        codes.fill(0.0);
        return 1.0;
    }
    let spacing = compact((noise / (GRANULAR_NOISE + LOW_RATE_NOISE * under_water)).sqrt() / unit);
    let step = spacing * unit;

    // The search minimises error² + 2·noise·nats. An ideal codebook is Gaussian with the variance of the target
    // less the noise, so the nats are quadratic in the level, and completing the square leaves a plain distance
    // from the shrunken target plus a constant for each parity.
    let (shrinkage, noise) = (1.0 - under_water, noise / (step * step));
    let odd_cost = 2.0 * noise * shrinkage * odd_over_even(noise * shrinkage / under_water).ln();
    codes.iter_mut().zip(target).for_each(|(code, value)| *code = value * (shrinkage / step));
    let (tiles, rest) = codes.as_chunks_mut::<TILE>();
    tiles.chunks_mut(LANES).for_each(|batch| round_tiles(batch, odd_cost as f32));
    rest.iter_mut().for_each(|code| *code = 2.0 * (0.5 * *code).round());

    let energy: f64 = codes.iter().map(|code| code * code).sum();
    let fitted = codes.iter().zip(target).map(|(code, value)| code * value).sum::<f64>() / energy;
    if fitted > 0.0 { compact(fitted / unit) } else { spacing }
}

/// The mass of a Gaussian on the odd integers over that on the even ones.
fn odd_over_even(variance: f64) -> f64 {
    if variance > 4.0 {
        return 1.0;
    }
    let side =
        |first: u8| (first..16).step_by(2).map(|at| (-f64::from(at).powi(2) / (2.0 * variance)).exp()).sum::<f64>();
    (2.0 * side(1) / (1.0 + 2.0 * side(2))).max(f64::MIN_POSITIVE)
}

fn round_tiles(tiles: &mut [[f64; TILE]], odd_cost: f32) {
    let mut costs = [[[0.0; LANES]; 4]; TILE];
    for (lane, tile) in tiles.iter().enumerate() {
        for (costs, &value) in costs.iter_mut().zip(tile) {
            let phase = (value - 4.0 * (0.25 * value).floor()) as f32;
            for (subset, costs) in costs.iter_mut().enumerate() {
                let distance = (phase - subset as f32).abs();
                costs[lane] = distance.min(4.0 - distance).powi(2) + odd_cost * (subset & 1) as f32;
            }
        }
    }
    let subsets = viterbi::search(&costs);
    for (lane, tile) in tiles.iter_mut().enumerate() {
        for (value, subsets) in tile.iter_mut().zip(&subsets) {
            let subset = f64::from(subsets[lane]);
            *value = subset + 4.0 * (0.25 * (*value - subset) + 0.5).floor();
        }
    }
}

//! Rounds tiles of values to a codebook's levels: the `round` of SIC.

use multiversion::multiversion;

use super::viterbi::{self, Aligned, LANES, Lanes, keep_lanes_together};
use super::window;
use crate::Codebook;
use crate::format::codebook::{DITHERS, dither_numbers};
use crate::format::{MAX_WIDTH, TILE};

/// The best alpha for a unit Gaussian, and the squared error that it gives.
#[derive(Clone, Copy)]
pub(super) struct GaussianOptimum {
    pub alpha: f64,
    pub distortion: f64,
}

/// By width from 1. The test below measures every entry.
pub(super) fn gaussian_optimum(codebook: Codebook, width: usize) -> GaussianOptimum {
    #[rustfmt::skip]
    let table: [(f64, f64); MAX_WIDTH] = match codebook {
        Codebook::Int => [
            (0.798, 0.3634), (0.498, 0.1188), (0.293, 0.03744), (0.1676, 0.01154),
            (0.0941, 0.003495), (0.0520, 0.001040), (0.0285, 0.000304), (0.0154, 0.0000877),
        ],
        Codebook::Trellis => [
            (0.390, 0.3009), (0.158, 0.0868), (0.0900, 0.02355), (0.0507, 0.00636),
            (0.0273, 0.001706), (0.01463, 0.000455), (0.00780, 0.0001198), (0.00420, 0.0000314),
        ],
        Codebook::Window => [
            (0.0405, 0.3005), (0.0349, 0.0782), (0.0369, 0.01998), (0.0388, 0.00513),
            (0.0203, 0.001340), (0.01100, 0.000354), (0.00595, 0.0000955), (0.00322, 0.0000265),
        ],
    };
    let (alpha, distortion) = table[width - 1];
    GaussianOptimum { alpha, distortion }
}

/// What the mean squared error of a weight counts in the integer search of `window`.
const MEAN_COST: f64 = 40.0;

/// Sixteen tiles, rounded.
pub(super) struct Rounded {
    /// Each value's place among the sorted levels. Its dither, if it has one, follows from those of its neighbours.
    pub indices: [Lanes<u16>; TILE],
    /// Per tile, the sum of squared errors, of error times level, and of squared levels.
    pub error_energy: Lanes<f32>,
    pub correlation: Lanes<f32>,
    pub level_energy: Lanes<f32>,
}

/// Rounds `values`, which are in units of the alpha, with one tile in each lane.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub(super) fn round(codebook: Codebook, width: usize, values: &[Lanes<f32>; TILE]) -> Rounded {
    let ladder = Ladder::new(codebook, width);
    let gain = codebook.gains(width).0 as f32;
    let Aligned([chosen, dithers]) = &mut Aligned([[[0.0; LANES]; TILE]; 2]);
    match codebook {
        Codebook::Int => {
            for (odd, &value) in chosen.as_flattened_mut().iter_mut().zip(values.as_flattened()) {
                *odd = limit(2.0 * (0.5 * value).floor() + 1.0, ladder.top);
            }
        }
        Codebook::Trellis => {
            let Aligned(costs) = &mut Aligned([[[0.0; LANES]; 4]; TILE]);
            for (costs, values) in costs.iter_mut().zip(values) {
                keep_lanes_together();
                for (subset, costs) in costs.iter_mut().enumerate() {
                    for lane in 0..LANES {
                        costs[lane] = ladder.nearest(values[lane], subset as f32).1;
                    }
                }
            }
            let subsets = viterbi::search(costs);
            let picks = values.as_flattened().iter().zip(subsets.as_flattened());
            for (odd, (&value, &subset)) in chosen.as_flattened_mut().iter_mut().zip(picks) {
                *odd = ladder.nearest(value, subset as i32 as f32).0;
            }
        }
        Codebook::Window => {
            let subsets = search_windows(width, values, dithers);
            let picks = values.as_flattened().iter().zip(dithers.as_flattened()).zip(subsets.as_flattened());
            for (odd, ((value, dither), &subset)) in chosen.as_flattened_mut().iter_mut().zip(picks) {
                *odd = ladder.nearest((value - dither) / gain, subset).0;
            }
        }
    }
    let zeros = [0.0; LANES];
    let mut rounded =
        Rounded { indices: [[0; LANES]; TILE], error_energy: zeros, correlation: zeros, level_energy: zeros };
    for t in 0..TILE {
        keep_lanes_together();
        for lane in 0..LANES {
            let level = gain * ladder.level(chosen[t][lane]) + dithers[t][lane];
            let error = values[t][lane] - level;
            rounded.indices[t][lane] = to_integer(0.5 * (chosen[t][lane] + ladder.top));
            rounded.error_energy[lane] += error * error;
            rounded.correlation[lane] += error * level;
            rounded.level_energy[lane] += level * level;
        }
    }
    rounded
}

/// Each value's subset and its dither, along the best paths of `window`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn search_windows(width: usize, values: &[Lanes<f32>; TILE], dithers: &mut [Lanes<f32>; TILE]) -> [Lanes<f32>; TILE] {
    let (ladder, optimum) = (Ladder::new(Codebook::Window, width), gaussian_optimum(Codebook::Window, width));
    let (gain, dither_gain) = Codebook::Window.gains(width);
    let scale = (MEAN_COST * (f64::from(gain) * optimum.alpha).powi(2) / optimum.distortion) as f32;
    let (inverse_gain, top) = ((gain as f32).recip(), Codebook::Window.max_level(width) as f32);

    let Aligned(costs) = &mut Aligned([[[0; LANES]; window::LABELS]; TILE]);
    for (costs, values) in costs.iter_mut().zip(values) {
        // What a value past the last level costs on every branch would only use up the integers' range.
        let unavoidable = values.map(|value| ((value - limit(value, top)) * inverse_gain).powi(2));
        for (costs, dither) in costs.as_chunks_mut::<4>().0.iter_mut().zip(DITHERS) {
            keep_lanes_together();
            let rest = values.map(|value| (value - (dither_gain * dither) as f32) * inverse_gain);
            for (subset, costs) in costs.iter_mut().enumerate() {
                for lane in 0..LANES {
                    let cost = scale * (ladder.nearest(rest[lane], subset as f32).1 - unavoidable[lane]);
                    costs[lane] = to_integer(between(cost, 0.0, window::MOST_COST.into()));
                }
            }
        }
    }

    let mut subsets = [[0.0; LANES]; TILE];
    for (lane, path) in window::search(costs).into_iter().enumerate() {
        let derived = Codebook::Window.derived_plane(path);
        for (t, dither) in dither_numbers(path).into_iter().enumerate() {
            subsets[t][lane] = f32::from((2 * (derived >> t & 1) + (path >> t & 1)) as u8);
            dithers[t][lane] = (dither_gain * DITHERS[dither as usize]) as f32;
        }
    }
    subsets
}

/// Adding 2^23 leaves the nearest integer in the low mantissa bits. A saturating cast would not vectorise.
#[inline(always)]
fn to_integer(value: f32) -> u16 {
    (value + 8_388_608.0).to_bits() as u16
}

/// [`Codebook::level`] and its inverse in floating point. Levels are addressed by the odd integers from `-top`
/// to `top`.
struct Ladder {
    top: f32,
    first_knee: f32,
    second_knee: f32,
}

impl Ladder {
    #[inline(always)]
    fn new(codebook: Codebook, width: usize) -> Self {
        let (first, second) = codebook.knees(width);
        Self { top: (codebook.level_count(width) - 1) as f32, first_knee: first as f32, second_knee: second as f32 }
    }

    #[inline(always)]
    fn level(&self, odd: f32) -> f32 {
        4.0 * odd - limit(odd, self.first_knee) - 2.0 * limit(odd, self.second_knee)
    }

    /// The address of the nearest level in a subset, and the squared distance to it.
    #[inline(always)]
    fn nearest(&self, value: f32, subset: f32) -> (f32, f32) {
        let second_knee_level = 2.0 * self.second_knee - self.first_knee;
        let address = 0.25 * value + 0.5 * limit(value, self.first_knee) + 0.25 * limit(value, second_knee_level);
        let (lowest, highest) = (2.0 * subset - self.top, 2.0 * subset + self.top - 6.0);
        let below = lowest + 8.0 * ((address - lowest) * 0.125).floor();
        let (below, above) = (between(below, lowest, highest), between(below + 8.0, lowest, highest));
        let (under, over) = ((value - self.level(below)).powi(2), (value - self.level(above)).powi(2));
        if over < under { (above, over) } else { (below, under) }
    }
}

/// A clamp that compiles to one minimum and one maximum.
#[inline(always)]
fn between(value: f32, low: f32, high: f32) -> f32 {
    let value = if value > low { value } else { low };
    if value < high { value } else { high }
}

#[inline(always)]
fn limit(value: f32, magnitude: f32) -> f32 {
    between(value, -magnitude, magnitude)
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    fn gaussian_distortion(codebook: Codebook, width: usize, alpha: f64) -> f64 {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        // At the highest widths a few clipped values decide the optimum.
        let batches = if codebook == Codebook::Window && width < 7 { 200 } else { 1000 };
        let mut sample = || (rng.sample::<f64, _>(rand_distr::StandardNormal) / alpha) as f32;
        let errors = (0..batches)
            .flat_map(|_| round(codebook, width, &[(); TILE].map(|()| [(); LANES].map(|()| sample()))).error_energy);
        errors.map(f64::from).sum::<f64>() * alpha * alpha / (batches * TILE * LANES) as f64
    }

    #[test]
    fn the_table_holds_the_measured_optima() {
        for codebook in Codebook::ALL {
            for width in 1..=MAX_WIDTH {
                let GaussianOptimum { alpha, distortion } = gaussian_optimum(codebook, width);
                let [finer, measured, coarser] =
                    [0.9, 1.0, 1.1].map(|f| gaussian_distortion(codebook, width, f * alpha));
                assert!((measured / distortion - 1.0).abs() < 0.04, "{codebook} {width}: {measured}");
                assert!(measured < finer && measured < coarser, "{codebook} {width}: {finer} {measured} {coarser}");
            }
        }
    }

    #[test]
    fn nearest_is_the_nearest_level_of_the_subset() {
        for width in 1..=MAX_WIDTH {
            let (codebook, ladder) = (Codebook::Trellis, Ladder::new(Codebook::Trellis, width));
            for (step, subset) in (-300..300).flat_map(|step| (0..4).map(move |subset| (step, subset))) {
                let value = step as f32 / 250.0 * codebook.max_level(width) as f32;
                let levels = (subset..codebook.level_count(width)).step_by(4).map(|i| codebook.level(width, i) as f32);
                let expected = levels.map(|level| (value - level).powi(2)).fold(f32::INFINITY, f32::min);
                assert_eq!(ladder.nearest(value, subset as f32).1, expected);
            }
        }
    }
}

//! Quantizes one channel for all outputs: searches for its alpha and packs its codes.

use rayon::prelude::*;

use super::rounding::{Rounded, gaussian_optimum, round};
use super::scaling::rms;
use super::viterbi::{Aligned, LANES};
use super::widths::copies;
use crate::Codebook;
use crate::format::TILE;
use crate::format::layer::Alpha;

/// The coarse search starts this many alpha codes finer than the Gaussian optimum,
const COARSE_MARGIN: i32 = 4;
/// takes steps of at least this many codes,
const COARSE_STEP: i32 = 7;
/// and reaches the alpha that clips nothing in at most this many.
const COARSE_STEPS: i32 = 7;
/// The tiles that the fine search may round. Each alpha gives a different random error, so the best of many is a
/// real gain when N is small; when N is large the errors are all alike and a few tries do.
const FINE_TILES: usize = 256;
/// Batches per thread below which sharing the work costs more than it saves.
const BATCHES_PER_TASK: usize = 2;

/// One column of the layer.
#[derive(Clone)]
pub(super) struct CodedColumn {
    pub width: usize,
    pub alpha: Alpha,
    /// By tile, then by bit.
    pub planes: Vec<u64>,
}

pub(super) struct ChannelCoder<'a> {
    pub codebook: Codebook,
    pub tile_weights: &'a [f32],
    pub is_rough: bool,
}

/// The best try so far.
struct Attempt {
    /// The weighted squared error with the stored alpha.
    cost: f64,
    /// The alpha code that the values were rounded with, and the one refitted to the result.
    tried: i32,
    stored: i32,
    /// The batches that it was part of, and the lane of its first tile, counted through all of them.
    batches: Vec<Rounded>,
    first_job: usize,
}

impl ChannelCoder<'_> {
    /// Codes `target` with `bits` per value, and leaves the error in it. `unit` is the step of alpha code zero.
    pub fn quantize(&self, target: &mut [f32], bits: usize, unit: f64) -> Vec<CodedColumn> {
        let count = copies(bits).count();
        let code = |(copy, width)| {
            let best = self.search(target, width, unit, copy + 1 == count);
            self.commit(target, width, unit, &best)
        };
        copies(bits).enumerate().map(code).collect()
    }

    /// A column that a further copy will refine must not clip, or that copy would face a few huge residuals.
    fn search(&self, target: &[f32], width: usize, unit: f64, may_clip: bool) -> Attempt {
        let peak = f32::from_bits(target.iter().map(|value| value.abs().to_bits()).max().unwrap_or(0));
        let unclipped = code_of(f64::from(peak) / f64::from(self.codebook.max_level(width)), unit);
        let gaussian = code_of(rms(target) * gaussian_optimum(self.codebook, width).alpha, unit);
        let finest = if may_clip { (gaussian + COARSE_MARGIN).max(unclipped) } else { unclipped };
        let stride = COARSE_STEP.max((finest - unclipped + COARSE_STEPS - 1) / COARSE_STEPS);
        let coarse: Vec<i32> = (unclipped - stride / 2..=finest).rev().step_by(stride as usize).collect();
        let best = self.best_of(&coarse, target, width, unit);
        if self.is_rough {
            return best;
        }

        let tries = (FINE_TILES / self.tile_weights.len()).clamp(2, 24) as i32;
        let spacing = (stride / (tries + 1)).max(1);
        let offsets = (1..).flat_map(|distance| [distance * spacing, -distance * spacing]);
        let fine = offsets.map(|offset| best.tried + offset).filter(|&code| may_clip || code <= unclipped);
        let fine: Vec<i32> = fine.filter(|code| !coarse.contains(code)).take(tries as usize).collect();
        let refined = self.best_of(&fine, target, width, unit);
        if refined.cost < best.cost { refined } else { best }
    }

    /// Rounds the whole column once with each alpha code. Every (code, tile) pair takes one lane of a batch.
    fn best_of(&self, codes: &[i32], target: &[f32], width: usize, unit: f64) -> Attempt {
        let (tiles, _) = target.as_chunks::<TILE>();
        let jobs = codes.len() * tiles.len();
        let inverse_steps: Vec<f32> = codes.iter().map(|&code| step_of(code, unit).recip() as f32).collect();
        let run = |batch: usize| {
            let Aligned(values) = &mut Aligned([[0.0; LANES]; TILE]);
            for (lane, job) in (batch * LANES..jobs).take(LANES).enumerate() {
                let (tile, inverse_step) = (&tiles[job % tiles.len()], inverse_steps[job / tiles.len()]);
                values.iter_mut().zip(tile).for_each(|(lanes, value)| lanes[lane] = value * inverse_step);
            }
            round(self.codebook, width, values)
        };
        let batches: Vec<Rounded> =
            (0..jobs.div_ceil(LANES)).into_par_iter().with_min_len(BATCHES_PER_TASK).map(run).collect();
        let results = |index: usize| {
            let batches = &batches;
            (index * tiles.len()..(index + 1) * tiles.len()).map(move |job| (&batches[job / LANES], job % LANES))
        };

        let mut best = Attempt { cost: f64::INFINITY, tried: 0, stored: 0, batches: Vec::new(), first_job: 0 };
        for (index, &tried) in codes.iter().enumerate() {
            let (mut errors, mut correlation, mut levels) = (0.0, 0.0, f64::MIN_POSITIVE);
            for ((batch, lane), &weight) in results(index).zip(self.tile_weights) {
                errors += f64::from(weight) * f64::from(batch.error_energy[lane]);
                correlation += f64::from(weight) * f64::from(batch.correlation[lane]);
                levels += f64::from(weight) * f64::from(batch.level_energy[lane]);
            }
            let step = step_of(tried, unit);
            let stored = code_of(step * (1.0 + correlation / levels).max(0.0), unit);
            let change = step_of(stored, unit) / step - 1.0;
            let cost = step * step * (errors - 2.0 * change * correlation + change * change * levels);
            if cost < best.cost {
                (best.cost, best.tried, best.stored, best.first_job) = (cost, tried, stored, index * tiles.len());
            }
        }
        Attempt { batches, ..best }
    }

    /// Packs the attempt, and subtracts from `target` exactly what a decoder will see.
    fn commit(&self, target: &mut [f32], width: usize, unit: f64, attempt: &Attempt) -> CodedColumn {
        let step = step_of(attempt.stored, unit) as f32;
        let mut planes = vec![0; target.len() / TILE * width];
        let tiles = target.par_chunks_mut(TILE).zip(planes.par_chunks_mut(width)).enumerate();
        tiles.with_min_len(BATCHES_PER_TASK * LANES).for_each(|(tile, (values, planes))| {
            let job = attempt.first_job + tile;
            let indices = &attempt.batches[job / LANES].indices;
            let codes = std::array::from_fn(|t| match (self.codebook, indices[t][job % LANES]) {
                (Codebook::Int, index) => index as u8,
                (Codebook::Trellis | Codebook::Window, index) => (index & 1 | index >> 2 << 1) as u8,
            });
            planes.iter_mut().enumerate().for_each(|(bit, plane)| *plane = bit_plane(&codes, bit));
            let levels = self.codebook.decode(planes);
            values.iter_mut().zip(levels).for_each(|(value, level)| *value -= step * level as f32);
        });
        CodedColumn { width, alpha: Alpha(attempt.stored as u16), planes }
    }
}

/// Bit `bit` of each code. The multiplication gathers one bit from each of eight bytes into the top byte.
fn bit_plane(codes: &[u8; TILE], bit: usize) -> u64 {
    let gather =
        |eight: [u8; 8]| (u64::from_le_bytes(eight) >> bit & 0x0101_0101_0101_0101).wrapping_mul(0x0102_0408_1020_4080);
    codes.as_chunks().0.iter().enumerate().map(|(byte, &eight)| gather(eight) >> 56 << (8 * byte)).sum()
}

fn step_of(code: i32, unit: f64) -> f64 {
    unit * Alpha(code.clamp(0, Alpha::MAX_CODE.into()) as u16).value()
}

fn code_of(step: f64, unit: f64) -> i32 {
    ((unit / step).log2() * Alpha::PER_OCTAVE).round().clamp(0.0, Alpha::MAX_CODE.into()) as i32
}

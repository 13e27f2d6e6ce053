//! Scales the rows, rotates each tile and normalises each channel, which leaves columns close to unit Gaussians.

use rayon::prelude::*;

use crate::Result;
use crate::error::ensure;
use crate::format::TILE;
use crate::format::layer::RowScale;
use crate::format::rotation::{hadamard, signed_norm};

/// The largest alpha, as a multiple of the largest channel's RMS.
const ALPHA_HEADROOM: f64 = 4.0;
/// A channel this far below the largest counts as zero: finer alphas would leave the format's range.
const SMALLEST_CHANNEL: f64 = 1e-12;
/// Row weights are kept within this factor below their mean, so that no row is given up entirely.
const LEAST_ROW_WEIGHT: f64 = 1e-3;
/// Channels that are rotated together: their weights in a row share a cache line.
const RUN: usize = 16;

/// The weights as SIC sees them.
pub(super) struct Scaled {
    /// K columns of whole tiles of outputs. Each has unit RMS, or is zero.
    columns: Vec<f32>,
    /// What each column was divided by, in units of the largest alpha.
    pub channel_rms: Vec<f64>,
    pub row_scales: Vec<RowScale>,
    pub scale: f32,
    /// What a unit of squared error in each tile costs.
    pub tile_weights: Vec<f32>,
}

impl Scaled {
    pub fn new(weights: &[f32], k: usize, row_weights: Option<&[f32]>) -> Result<Self> {
        let importance = importance(weights.len() / k, row_weights);
        let (row_unit, row_scales) = choose_row_scales(weights, k, &importance);
        let factors: Vec<f64> = (row_scales.iter().zip(0..))
            .map(
                |(&scale, row)| {
                    if scale == RowScale::ZERO { 0.0 } else { signed_norm(row) / (row_unit * scale.value()) }
                },
            )
            .collect();

        let rows = row_scales.len().next_multiple_of(TILE);
        let mut columns = vec![0.0; rows * k];
        columns.par_chunks_mut(RUN * rows).enumerate().for_each(|(run, columns)| {
            for (tile, (weights, factors)) in weights.chunks(TILE * k).zip(factors.chunks(TILE)).enumerate() {
                let mut tiles = [[0.0; TILE]; RUN];
                for (row, (weights, factor)) in weights.chunks(k).zip(factors).enumerate() {
                    for (values, &weight) in tiles.iter_mut().zip(&weights[run * RUN..]) {
                        values[row] = (f64::from(weight) * factor) as f32;
                    }
                }
                for (values, column) in tiles.iter_mut().zip(columns.chunks_mut(rows)) {
                    hadamard(values);
                    column[tile * TILE..][..TILE].copy_from_slice(values);
                }
            }
        });

        let mut channel_rms: Vec<f64> = columns.par_chunks(rows).map(rms).collect();
        let largest = channel_rms.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        columns.par_chunks_mut(rows).zip(&mut channel_rms).for_each(|(column, rms)| {
            let kept = *rms > SMALLEST_CHANNEL * largest;
            let factor = if kept { rms.recip() as f32 } else { 0.0 };
            column.iter_mut().for_each(|value| *value *= factor);
            *rms = if kept { *rms / (ALPHA_HEADROOM * largest) } else { 0.0 };
        });
        let scale = (row_unit * ALPHA_HEADROOM * largest) as f32;
        ensure!(scale < 1e36, InvalidInput, "the weights are so large that their decoded values could overflow f32");

        let tile_weights = (row_scales.chunks(TILE).zip(importance.chunks(TILE)))
            .map(|(scales, weights)| scales.iter().zip(weights).map(|(s, w)| (s.value().powi(2) * w) as f32).sum())
            .collect();
        Ok(Self { columns, channel_rms, row_scales, scale, tile_weights })
    }

    pub fn column(&self, channel: usize) -> &[f32] {
        let rows = self.tile_weights.len() * TILE;
        &self.columns[channel * rows..][..rows]
    }

    /// A copy with the channels in the given order.
    pub fn columns_in(&self, order: &[usize]) -> Vec<f32> {
        let mut copy = vec![0.0; self.columns.len()];
        let targets = copy.par_chunks_mut(self.tile_weights.len() * TILE).zip(order);
        targets.for_each(|(target, &channel)| target.copy_from_slice(self.column(channel)));
        copy
    }

    /// The step, in a normalised column, of the alpha whose code is zero.
    pub fn alpha_unit(&self, channel: usize) -> f64 {
        self.channel_rms[channel].recip()
    }
}

pub(crate) fn rms(values: &[f32]) -> f64 {
    let mut sums = [0.0; 8];
    for chunk in values.chunks(sums.len()) {
        sums.iter_mut().zip(chunk).for_each(|(sum, &value)| *sum += f64::from(value).powi(2));
    }
    (sums.iter().sum::<f64>() / values.len() as f64).sqrt()
}

/// Row weights with a mean near one.
fn importance(n: usize, row_weights: Option<&[f32]>) -> Vec<f64> {
    let weights = row_weights.unwrap_or_default();
    let mean = weights.iter().map(|&weight| f64::from(weight)).sum::<f64>() / n as f64;
    if mean > 0.0 {
        weights.iter().map(|&w| (f64::from(w) / mean).max(LEAST_ROW_WEIGHT)).collect()
    } else {
        vec![1.0; n]
    }
}

/// The largest row scale, and each row's relative to it.
///
/// The rotation spreads a tile's noise evenly, so a row's error grows with its scale squared, while the noise
/// grows with the sum of (RMS / scale)². The weighted total is least when scale² is RMS / √importance. Each
/// tile is then brought to unit variance, because all tiles share the alphas.
fn choose_row_scales(weights: &[f32], k: usize, importance: &[f64]) -> (f64, Vec<RowScale>) {
    let row_rms: Vec<f64> = weights.par_chunks(k).map(rms).collect();
    let mut scales: Vec<f64> =
        row_rms.iter().zip(importance).map(|(rms, weight)| (rms / weight.sqrt()).sqrt()).collect();
    for (scales, row_rms) in scales.chunks_mut(TILE).zip(row_rms.chunks(TILE)) {
        let energy: f64 = scales.iter().zip(row_rms).filter(|(s, _)| **s > 0.0).map(|(s, rms)| (rms / s).powi(2)).sum();
        scales.iter_mut().for_each(|scale| *scale *= (energy / TILE as f64).sqrt());
    }
    let unit = scales.iter().copied().fold(0.0, f64::max);
    let code = |scale: f64| ((unit / scale).log2() * RowScale::PER_OCTAVE).round().min(f64::from(RowScale::ZERO.0 - 1));
    (unit, scales.iter().map(|&scale| if scale > 0.0 { RowScale(code(scale) as u8) } else { RowScale::ZERO }).collect())
}

//! Drift and residual correction (arXiv 2603.04956): the part of the error so far that a layer can undo.
//!
//! The drift is what the dense model has where the quantized one does not. Its least-squares prediction from the
//! layer's actual input is added to the weights before they are encoded. With few tokens per channel most of that
//! fit is chance, and would add more error than it removes. So it is made on each half of the text, and shrunk by
//! how far the two halves disagree.

use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Mat, MatMut, Par};
use rayon::prelude::*;

use crate::encode::gemm::{add_product, columns, columns_mut};
use crate::encode::{Covariance, cholesky};
use crate::{Result, memory};

/// Added to the diagonal of the inputs' correlation matrix.
const DAMPING: f64 = 1e-3;
/// Channels with less than this share of the mean energy are damped as if they had it.
const QUIET: f64 = 1e-3;
/// A correction is made in full if its energy is at most this share of the weights'.
const MOST_CHANGE: f64 = 0.5;
/// Right-hand sides in one task. The split depends on the shape alone.
const TASK_COLUMNS: usize = 96;

/// Sums of `input · driftᵀ`, each token times its weight.
pub struct Moments {
    /// For each half of the text, K by the width of the drift.
    sums: [Mat<f32>; 2],
    /// The weight of each half's tokens.
    weights: [f64; 2],
}

impl Moments {
    pub fn new(inputs: usize, width: usize) -> Self {
        Self { sums: [(); 2].map(|()| Mat::zeros(inputs, width)), weights: [0.0; 2] }
    }

    /// Takes each half's finished sums, as [width, K].
    pub fn from_sums(inputs: usize, sums: [&[f32]; 2], weights: [f64; 2]) -> Self {
        Self { sums: sums.map(|sums| columns(sums, inputs).to_owned()), weights }
    }

    pub fn add(&mut self, half: usize, input: &[f32], mut drift: Vec<f32>, weights: &[f32]) {
        if weights.is_empty() {
            return;
        }
        let sums = &mut self.sums[half];
        for (token, &weight) in drift.chunks_mut(sums.ncols()).zip(weights) {
            token.iter_mut().for_each(|value| *value *= weight);
            self.weights[half] += f64::from(weight);
        }
        let (input, drift) = (columns(input, sums.nrows()), columns(&drift, sums.ncols()));
        add_product(sums.as_mut(), input, drift.transpose());
    }

    /// The matrix, K by the width of the drift, whose transpose predicts the drift from the input. `covariance`
    /// is that of the same inputs and weights. There is none where the halves cannot be compared.
    pub fn fit(self, covariance: &Covariance) -> Result<Option<Mat<f32>>> {
        let Self { sums: [mut fit, mut noise], weights } = self;
        let ([first, second], k) = (weights.map(|sum| sum as f32), covariance.channels());
        let floor = QUIET * (0..k).map(|i| covariance.entry(i, i)).sum::<f64>() / k as f64;
        // With no more tokens than channels any drift can be fitted exactly, and the halves' difference tells nothing.
        let trust = covariance.tokens().map_or(1.0, |tokens| (tokens as f64 / k as f64 - 1.0).min(1.0));
        if first == 0.0 || second == 0.0 || floor <= 0.0 || trust <= 0.0 {
            return Ok(None);
        }
        let scales: Vec<f64> = (0..k).map(|i| covariance.entry(i, i).max(floor).sqrt().recip()).collect();
        let Some(factor) = correlation_factor(covariance, &scales)? else { return Ok(None) };

        // The halves' difference, scaled to vary as much by chance as their mean does.
        let (total, spread) = (first + second, (first * second).sqrt() / (first + second));
        for column in 0..fit.ncols() {
            for ((a, b), &scale) in
                fit.col_as_slice_mut(column).iter_mut().zip(noise.col_as_slice_mut(column)).zip(&scales)
            {
                (*a, *b) = ((*a + *b) / total * scale as f32, (*a / first - *b / second) * spread * scale as f32);
            }
        }
        for matrix in [&mut fit, &mut noise] {
            let tasks = matrix.par_col_chunks_mut(TASK_COLUMNS);
            tasks.for_each(|columns| solve_lower_triangular_in_place(factor.as_ref(), columns, Par::Seq));
        }
        shrink(&mut fit, &noise);
        let tasks = fit.par_col_chunks_mut(TASK_COLUMNS);
        tasks.for_each(|columns| solve_upper_triangular_in_place(factor.transpose(), columns, Par::Seq));
        for column in 0..fit.ncols() {
            let values = fit.col_as_slice_mut(column).iter_mut();
            values.zip(&scales).for_each(|(value, &scale)| *value *= (trust * scale) as f32);
        }
        Ok(Some(fit).filter(|fit| fit.is_all_finite()))
    }
}

fn correlation_factor(covariance: &Covariance, scales: &[f64]) -> Result<Option<Mat<f32>>> {
    let k = scales.len();
    let mut lower = memory::zeroed::<f64>(k * k, "drift correction")?;
    lower.par_chunks_mut(k).enumerate().for_each(|(j, column)| {
        (j..k).for_each(|i| column[i] = covariance.entry(i, j) * scales[i] * scales[j]);
        column[j] += DAMPING;
    });
    let factored = cholesky::factor(MatMut::from_column_major_slice_mut(&mut lower, k, k));
    Ok(factored.ok().map(|()| Mat::from_fn(k, k, |i, j| if i >= j { lower[j * k + i] as f32 } else { 0.0 })))
}

/// A Wiener filter on whitened coefficients, whose ratio of signal to noise is taken to be a row's times a column's.
fn shrink(fit: &mut Mat<f32>, noise: &Mat<f32>) {
    let (rows, columns) = fit.shape();
    let (mut row_signals, mut row_noises) = (vec![0.0; rows], vec![0.0; rows]);
    let mut column_ratios = vec![0.0; columns];
    for (column, ratio) in column_ratios.iter_mut().enumerate() {
        let energy: f64 = noise.col_as_slice(column).iter().map(|&value| f64::from(value).powi(2)).sum();
        for row in (0..rows).filter(|_| energy > 0.0) {
            let [total, chance] =
                [fit[(row, column)], noise[(row, column)]].map(|value| f64::from(value).powi(2) / energy);
            *ratio += total - chance;
            row_signals[row] += total - chance;
            row_noises[row] += chance;
        }
    }
    let mean = column_ratios.iter().map(|ratio| ratio.max(0.0)).sum::<f64>() / columns as f64;
    let row_ratios: Vec<f64> =
        row_signals.iter().zip(&row_noises).map(|(signal, noise)| signal / noise / mean).collect();
    for (column, column_ratio) in column_ratios.iter().enumerate() {
        for (value, row_ratio) in fit.col_as_slice_mut(column).iter_mut().zip(&row_ratios) {
            let ratio = row_ratio.max(0.0) * column_ratio.max(0.0);
            *value *= if ratio > 0.0 { (1.0 / (1.0 + ratio.recip())) as f32 } else { 0.0 };
        }
    }
}

/// Adds to the weights a prediction of the drift in the layer's output, or makes them act on the input plus a
/// prediction of its drift.
///
/// The encoder's error grows with the weights, and inputs that are almost dependent can ask for a change many times
/// their size, as in GPT-2. The share of a large change that pays for itself falls with its energy.
pub fn correct(weights: &mut [f32], fit: &Mat<f32>, is_of_output: bool) {
    let change = if is_of_output { output_change(fit) } else { input_change(weights, fit) };
    let energy = |values: &[f32]| values.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>();
    let (allowed, asked) = (MOST_CHANGE * energy(weights), energy(&change));
    let share = if asked > allowed { (allowed / asked) as f32 } else { 1.0 };
    weights.iter_mut().zip(change).for_each(|(weight, change)| *weight += share * change);
}

fn output_change(fit: &Mat<f32>) -> Vec<f32> {
    (0..fit.ncols()).flat_map(|row| fit.col_as_slice(row)).copied().collect()
}

fn input_change(weights: &[f32], fit: &Mat<f32>) -> Vec<f32> {
    let (mut change, k) = (vec![0.0; weights.len()], fit.nrows());
    add_product(columns_mut(&mut change, k), fit.as_ref(), columns(weights, k));
    change
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    const K: usize = 96;

    /// Corrects an identity layer for a drift of `slope` times the next channel, plus unit noise.
    fn corrected_identity(slope: f32, tokens: usize) -> Vec<f32> {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let (mut moments, mut covariance) = (Moments::new(K, K), Covariance::new(K).unwrap());
        for half in 0..2 {
            let mut noise = || rng.sample::<f32, _>(rand_distr::StandardNormal);
            let input: Vec<f32> = (0..tokens / 2 * K).map(|_| noise()).collect();
            let drift: Vec<f32> = (0..input.len()).map(|i| slope * input[i / K * K + (i + 1) % K] + noise()).collect();
            moments.add(half, &input, drift, &vec![1.0; tokens / 2]);
            covariance.add(&input).unwrap();
        }
        let mut weights: Vec<f32> = (0..K * K).map(|i| f32::from(i / K == i % K)).collect();
        let change = input_change(&weights, &moments.fit(&covariance).unwrap().unwrap());
        weights.iter_mut().zip(change).for_each(|(weight, change)| *weight += change);
        weights
    }

    fn error_per_row(weights: &[f32], slope: f32) -> f32 {
        let expected =
            |row: usize, column: usize| f32::from(column == row) + slope * f32::from(column == (row + 1) % K);
        weights.iter().enumerate().map(|(i, weight)| (weight - expected(i / K, i % K)).powi(2)).sum::<f32>() / K as f32
    }

    #[test]
    fn predictable_drift_is_undone() {
        assert!(error_per_row(&corrected_identity(1.0, 4000), 1.0) < 0.05);
    }

    #[test]
    fn a_change_that_dwarfs_the_weights_is_held_back() {
        let corrected = |change: f32| {
            let mut weights = [1.0; 4];
            correct(&mut weights, &Mat::full(2, 2, change), true);
            weights[0]
        };
        assert_eq!(corrected(0.25), 1.25);
        assert!((1.0..1.02).contains(&corrected(30.0)));
    }

    #[test]
    fn chance_is_not_fitted() {
        // Plain least squares would be off by K / (tokens - K) = 0.32.
        assert!(error_per_row(&corrected_identity(0.0, 400), 0.0) < 0.05);
    }
}

//! The second moment of a layer's input, accumulated in a stream.

use std::fmt;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};
use rayon::prelude::*;

use super::Warning;
use super::checks::{ensure_finite, first_not_finite};
use crate::error::ensure;
use crate::{Element, PackedLayer, Result, memory};

/// Tokens summed in f32 before they join the f64 total.
const CHUNK_TOKENS: usize = 2048;
/// The most that a caller may claim: f64 still counts them exactly, and sums of them do not wrap.
const MOST_TOKENS: u64 = 1 << 53;
/// Columns of the triangle that one task updates.
const PANEL: usize = 128;

/// `E[x xᵀ]` over calibration tokens, which may have weights: the uncentred covariance of a layer's input.
#[derive(Clone)]
pub struct Covariance {
    channels: usize,
    /// Column-major, and only the lower triangle is meaningful. It holds sums, or the given mean.
    lower: Vec<f64>,
    /// `None` for a matrix that was given without its count.
    tokens: Option<u64>,
    /// The sum of the tokens' weights, and that of their squares.
    weight_sums: [f64; 2],
    /// Whether the correlations have been weakened already.
    is_shrunk: bool,
}

impl Covariance {
    /// An accumulator for inputs of `channels` values, with no tokens yet.
    pub fn new(channels: usize) -> Result<Self> {
        let most = PackedLayer::MAX_IN_FEATURES;
        ensure!(
            (1..=most).contains(&channels),
            InvalidInput,
            "{channels} channels is outside the limits of 1 to {most}"
        );
        let lower = memory::zeroed(channels * channels, &format!("the covariance of {channels} channels"))?;
        Ok(Self { channels, lower, tokens: Some(0), weight_sums: [0.0; 2], is_shrunk: false })
    }

    /// Takes a finished [K, K] matrix. Rounding may have left it slightly asymmetric or indefinite.
    pub fn from_matrix<T: Copy + Into<f64>>(channels: usize, matrix: &[T]) -> Result<Self> {
        ensure!(
            channels.checked_mul(channels) == Some(matrix.len()),
            InvalidInput,
            "the covariance has {} values, which is not {channels} x {channels}",
            matrix.len()
        );
        let mut covariance = Self { tokens: None, ..Self::new(channels)? };
        ensure_finite("covariance", matrix, channels)?;
        // Square blocks keep the transposed reads in cache.
        for (top, left) in (0..channels).step_by(32).flat_map(|top| (0..=top).step_by(32).map(move |left| (top, left)))
        {
            for j in left..channels.min(left + 32) {
                for i in top.max(j)..channels.min(top + 32) {
                    let (upper, lower): (f64, f64) = (matrix[j * channels + i].into(), matrix[i * channels + j].into());
                    covariance.lower[j * channels + i] = upper / 2.0 + lower / 2.0;
                }
            }
        }
        Ok(covariance)
    }

    /// Says how many tokens the matrix given to [`Covariance::from_matrix`] is the mean of, so that it can be
    /// merged and extended.
    pub fn with_tokens(self, tokens: u64) -> Result<Self> {
        ensure!(
            (1..=MOST_TOKENS).contains(&tokens),
            InvalidInput,
            "a mean is over 1 to {MOST_TOKENS} tokens, not {tokens}"
        );
        self.with_weighted_tokens(tokens, [tokens as f64; 2])
    }

    /// As [`Covariance::with_tokens`], with the sum of the tokens' weights and that of their squares.
    #[doc(hidden)]
    pub fn with_weighted_tokens(mut self, tokens: u64, weight_sums: [f64; 2]) -> Result<Self> {
        let is_possible = weight_sums.iter().all(|sum| (0.0..f64::INFINITY).contains(sum));
        ensure!(is_possible, InvalidInput, "the tokens' weights cannot add up to {weight_sums:?}");
        let factor = weight_sums[0] / self.divisor();
        for value in self.lower_columns().flatten() {
            *value *= factor;
            ensure!(value.is_finite(), InvalidInput, "the covariance is too large to be summed over {tokens} tokens");
        }
        Ok(Self { tokens: Some(tokens), weight_sums, ..self })
    }

    /// What [`Covariance::with_weighted_tokens`] takes.
    #[doc(hidden)]
    pub fn weight_sums(&self) -> [f64; 2] {
        self.weight_sums
    }

    /// Whether [`Covariance::shrunk`] made this.
    #[doc(hidden)]
    pub fn is_shrunk(&self) -> bool {
        self.is_shrunk
    }

    /// Restores what [`Covariance::is_shrunk`] gave.
    #[doc(hidden)]
    pub fn marked_shrunk(self, is_shrunk: bool) -> Self {
        Self { is_shrunk, ..self }
    }

    /// K.
    pub fn channels(&self) -> usize {
        self.channels
    }

    /// The tokens seen, if known.
    pub fn tokens(&self) -> Option<u64> {
        self.tokens
    }

    /// Adds activations, [M, K] in row-major order. After an error nothing has been added.
    pub fn add<T: Element>(&mut self, activations: &[T]) -> Result<()> {
        self.add_weighted(activations, &vec![1.0; activations.len() / self.channels])
    }

    /// As [`Covariance::add`], with a weight for each token, where that gives each a weight of one. The norm of the
    /// gradient at the layer's output is a good one. Only the ratios among all tokens' weights matter.
    pub fn add_weighted<T: Element>(&mut self, activations: &[T], weights: &[f32]) -> Result<()> {
        let (k, seen) = (self.channels, self.counted()?);
        ensure!(
            activations.len().is_multiple_of(k),
            InvalidInput,
            "{} activations are not a whole number of tokens of K = {k}",
            activations.len()
        );
        let (count, tokens) = (weights.len(), activations.len() / k);
        ensure!(count == tokens, InvalidInput, "there are {count} weights for {tokens} tokens");
        for (token, weight) in weights.iter().enumerate() {
            ensure!((0.0..f32::INFINITY).contains(weight), InvalidInput, "the weight of token {token} is {weight}");
        }

        let mut buffer = vec![0.0; activations.len().min(CHUNK_TOKENS * k)];
        for (token, row) in activations.chunks(k).enumerate() {
            T::widen(row, &mut buffer[..k]);
            if let Some(channel) = first_not_finite(&buffer[..k]) {
                let (value, token) = (buffer[channel], seen.saturating_add(token as u64));
                return Err(crate::error::error!(
                    InvalidInput,
                    "{value} in the activations at row {token} of all those added, column {channel}"
                ));
            }
        }
        for (chunk, weights) in activations.chunks(CHUNK_TOKENS * k).zip(weights.chunks(CHUNK_TOKENS)) {
            T::widen(chunk, &mut buffer[..chunk.len()]);
            self.add_chunk(&mut buffer[..chunk.len()], weights);
        }
        self.tokens = Some(seen.saturating_add(tokens as u64));
        Ok(())
    }

    fn add_chunk(&mut self, chunk: &mut [f32], weights: &[f32]) {
        let k = self.channels;
        let heaviest = weights.iter().copied().fold(f32::MIN_POSITIVE, f32::max);
        for (token, &weight) in chunk.chunks_mut(k).zip(weights) {
            let root = (weight / heaviest).sqrt();
            token.iter_mut().for_each(|value| *value *= root);
            self.weight_sums[0] += f64::from(weight);
            self.weight_sums[1] += f64::from(weight).powi(2);
        }

        // A power of two brings the largest value near one, so that no square overflows or vanishes in f32.
        let largest = f32::from_bits(chunk.iter().map(|value| value.abs().to_bits()).max().unwrap_or(0));
        let unit = largest.log2().round().clamp(-120.0, 120.0).exp2();
        chunk.iter_mut().for_each(|value| *value *= unit.recip());
        let factor = f64::from(unit).powi(2) * f64::from(heaviest);
        let x = MatRef::from_column_major_slice(chunk, k, chunk.len() / k);
        self.lower.par_chunks_mut(PANEL * k).enumerate().with_max_len(1).for_each(|(panel, sums)| {
            let (first, width) = (panel * PANEL, sums.len() / k);
            let mut product = Mat::<f32>::zeros(k - first, width);
            let below = x.subrows(first, k - first);
            matmul(&mut product, Accum::Replace, below, x.subrows(first, width).transpose(), 1.0, Par::Seq);
            for (j, column) in sums.chunks_mut(k).enumerate() {
                for (sum, &term) in column[first..].iter_mut().zip(product.col_as_slice(j)) {
                    *sum += f64::from(term) * factor;
                }
            }
        });
    }

    /// Adds the tokens of another accumulator.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        let (k, other_k) = (self.channels, other.channels);
        ensure!(k == other_k, InvalidInput, "a covariance of {other_k} channels cannot be merged into one of {k}");
        self.tokens = Some(self.counted()?.saturating_add(other.counted()?));
        self.weight_sums = [0, 1].map(|index| self.weight_sums[index] + other.weight_sums[index]);
        self.mix(1.0, other, 1.0);
        Ok(())
    }

    /// The sums become `own` times themselves, plus `theirs` times those of `other`, which is of the same size.
    fn mix(&mut self, own: f64, other: &Self, theirs: f64) {
        let k = self.channels;
        for (j, column) in self.lower_columns().enumerate() {
            let terms = &other.lower[j * k + j..];
            column.iter_mut().zip(terms).for_each(|(sum, term)| *sum = own * *sum + theirs * term);
        }
    }

    /// The whole symmetric [K, K] mean.
    pub fn to_matrix(&self) -> Result<Vec<f64>> {
        let k = self.channels;
        let mut matrix = memory::zeroed(k * k, &format!("the covariance of {k} channels"))?;
        matrix.iter_mut().enumerate().for_each(|(index, value)| *value = self.entry(index / k, index % k));
        Ok(matrix)
    }

    /// The estimate for text that was not seen: as if K more tokens had come, with the same energies and no
    /// correlation.
    ///
    /// A text's tokens are far from independent, so it shows correlations that other texts lack, and the encoder would
    /// hide its error behind them. Tokens of unequal weights count as fewer.
    ///
    /// It fails for a matrix that has not been told its number of tokens.
    pub fn shrunk(mut self) -> Result<Self> {
        let unknown =
            || crate::error::error!(InvalidInput, "a covariance cannot be shrunk without its number of tokens");
        self.tokens.ok_or_else(unknown)?;
        let kept = self.trust();
        self.lower_columns().flat_map(|column| &mut column[1..]).for_each(|value| *value *= kept);
        Ok(Self { is_shrunk: true, ..self })
    }

    /// As [`Covariance::shrunk`], but the K tokens that are imagined are like those of `prior`, of the same size.
    #[cfg(feature = "model")]
    pub(crate) fn shrunk_toward(mut self, prior: &Self) -> Self {
        let kept = self.trust();
        self.mix(kept / self.divisor(), prior, (1.0 - kept) / prior.divisor());
        Self { tokens: prior.tokens.max(self.tokens), weight_sums: [1.0; 2], is_shrunk: true, ..self }
    }

    /// The share of an estimate that rests on the tokens seen, by Kish's effective number of them.
    fn trust(&self) -> f64 {
        if self.is_shrunk || self.tokens.is_none() {
            return 1.0;
        }
        let [sum, squares] = self.weight_sums;
        let tokens = if squares > 0.0 { sum / squares * sum } else { 0.0 };
        tokens / (tokens + self.channels as f64)
    }

    /// The middle eigenvalue of the mean, which is that of a typical direction.
    #[cfg(feature = "model")]
    pub(crate) fn median_eigenvalue(&self) -> Result<f64> {
        let k = self.channels;
        memory::ensure_room(16 * (k * k) as u64, &format!("the eigenvalues of {k} channels"))?;
        let values = super::limit::eigenvalues_on(Mat::from_fn(k, k, |i, j| self.entry(i, j)), Par::Seq)?;
        Ok(values[k / 2].max(0.0))
    }

    /// Adds this multiple of the identity to the mean.
    #[cfg(feature = "model")]
    pub(crate) fn raised(mut self, amount: f64) -> Self {
        let sum = amount * self.divisor();
        self.lower_columns().for_each(|column| column[0] += sum);
        self
    }

    /// One entry of the mean.
    #[inline]
    pub(crate) fn entry(&self, i: usize, j: usize) -> f64 {
        self.lower[i.min(j) * self.channels + i.max(j)] / self.divisor()
    }

    /// The entries that the encoder works with: the identity's where there are no statistics.
    pub(crate) fn effective(&self) -> impl Fn(usize, usize) -> f64 + Sync + '_ {
        let empty = self.is_empty();
        move |i, j| if empty { f64::from(i == j) } else { self.entry(i, j) }
    }

    /// The same, as [`Covariance::shrunk`] would leave them if `shrinks`.
    pub(super) fn estimate(&self, shrinks: bool) -> impl Fn(usize, usize) -> f64 + Sync + '_ {
        let (entry, kept) = (self.effective(), if shrinks { self.trust() } else { 1.0 });
        move |i, j| entry(i, j) * if i == j { 1.0 } else { kept }
    }

    pub(super) fn warning(&self) -> Option<Warning> {
        let few = self.tokens.filter(|&tokens| tokens < self.channels as u64);
        let few = few.map(|tokens| Warning::FewTokens { tokens, channels: self.channels });
        if self.is_empty() { Some(Warning::NoStatistics) } else { few }
    }

    fn is_empty(&self) -> bool {
        (0..self.channels).all(|i| self.entry(i, i) == 0.0)
    }

    fn divisor(&self) -> f64 {
        Some(self.weight_sums[0]).filter(|&sum| sum > 0.0).unwrap_or(1.0)
    }

    fn counted(&self) -> Result<u64> {
        let unknown = "a covariance made from a matrix cannot be combined until it is told its number of tokens";
        self.tokens.ok_or_else(|| crate::error::error!(InvalidInput, "{unknown}"))
    }

    fn lower_columns(&mut self) -> impl Iterator<Item = &mut [f64]> {
        self.lower.chunks_mut(self.channels).enumerate().map(|(j, column)| &mut column[j..])
    }
}

impl fmt::Debug for Covariance {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Covariance").field("channels", &self.channels).field("tokens", &self.tokens).finish()
    }
}

#[cfg(all(test, feature = "model"))]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::encode::{Options, encode, measure};

    #[test]
    fn shrinking_keeps_the_energies_and_fades_with_tokens() {
        let shrunk = |tokens: usize| {
            let mut covariance = Covariance::new(2).unwrap();
            covariance.add(&[1.0_f32, 2.0].repeat(tokens)).unwrap();
            covariance.shrunk().unwrap().to_matrix().unwrap()
        };
        assert_eq!(shrunk(2), [1.0, 1.0, 1.0, 4.0]);
        assert_eq!(shrunk(30), [1.0, 1.875, 1.875, 4.0]);
    }

    #[test]
    fn shrinking_lowers_the_error_on_unseen_text() {
        const K: usize = 128;
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let mut noise = |count| (0..count).map(|_| rng.sample(rand_distr::StandardNormal)).collect::<Vec<f32>>();
        // There are twice as many tokens as channels, but each comes four times. Unseen text is white.
        let (weights, mut seen) = (noise(256 * K), Covariance::new(K).unwrap());
        seen.add(&noise(K / 2 * K).repeat(4)).unwrap();
        let unseen_error = |covariance: &Covariance, shrinks| {
            let layer = encode(&weights, covariance, &Options::new(4.0).shrink(shrinks)).unwrap().layer;
            measure(&weights, &Covariance::new(K).unwrap(), &layer).unwrap().distortion
        };
        let by_default = unseen_error(&seen, true);
        assert!(4.0 * by_default < unseen_error(&seen, false));
        assert!((unseen_error(&seen.shrunk().unwrap(), true) / by_default - 1.0).abs() < 0.02, "it is shrunk twice");
    }
}

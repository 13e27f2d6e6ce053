//! Draws a token from logits.

use std::collections::BTreeSet;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::net::ops;
use crate::Result;
use crate::error::ensure;

/// The filters apply in the order of transformers: temperature, top-k, top-p, min-p.
#[derive(Clone, Copy, Debug)]
pub struct Filters {
    /// Zero takes the most likely token.
    pub temperature: f32,
    /// Zero keeps all.
    pub top_k: usize,
    pub top_p: f32,
    /// A token needs this share of the likeliest one's probability.
    pub min_p: f32,
}

impl Filters {
    /// The model's own distribution.
    pub const NONE: Self = Self { temperature: 1.0, top_k: 0, top_p: 1.0, min_p: 0.0 };
}

pub struct Sampler {
    filters: Filters,
    rng: ChaCha8Rng,
}

impl Sampler {
    /// Each `stream` of a seed is independent of the others.
    pub fn new(filters: Filters, seed: u64, stream: usize) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(stream as u64);
        Self { filters, rng }
    }

    pub fn uniform(&mut self, count: usize) -> u32 {
        self.rng.random_range(0..count as u32)
    }

    /// It writes over `logits`.
    pub fn draw(&mut self, logits: &mut [f32]) -> Result<u32> {
        let Filters { temperature, top_k, top_p, min_p } = self.filters;
        ensure_finite(logits)?;
        let sharpness = temperature.recip();
        if !sharpness.is_finite() {
            return Ok(ops::argmax(logits) as u32);
        }
        ops::softmax(logits, sharpness);
        let point: f32 = self.rng.random();
        let top_k = if top_k == 0 { logits.len() } else { top_k.min(logits.len()) };
        if top_k == logits.len() && top_p >= 1.0 && min_p == 0.0 {
            return Ok(locate(logits, point) as u32);
        }
        let candidates = if top_k < logits.len() {
            most_likely(logits, top_k, 0.0)
        } else {
            // All tokens below this floor together hold less than the share that top-p drops.
            most_likely(logits, top_k, 0.5 * (1.0 - top_p) / logits.len() as f32)
        };
        let mut weights: Vec<f32> = candidates.iter().map(|&(probability, _)| probability).collect();
        let wanted = top_p * if top_k < logits.len() { weights.iter().sum() } else { 1.0 };
        let (mut kept, least) = (0.0, min_p * weights[0]);
        weights.retain(|weight| {
            let is_needed = kept == 0.0 || (kept < wanted && *weight >= least);
            kept += if is_needed { *weight } else { 0.0 };
            is_needed
        });
        Ok(candidates[locate(&weights, point * kept)].1)
    }
}

/// Makes each token that has occurred less likely, as in CTRL (Keskar et al., 2019) and in transformers.
pub fn penalize(logits: &mut [f32], seen: &BTreeSet<u32>, penalty: f32) {
    for &token in seen {
        let logit = &mut logits[token as usize];
        *logit = if *logit < 0.0 { *logit * penalty } else { *logit / penalty };
    }
}

pub fn ensure_finite(logits: &[f32]) -> Result<()> {
    ensure!(ops::sum(logits).is_finite(), InvalidInput, "the model's logits are not finite: its weights are damaged");
    Ok(())
}

/// Up to `count` tokens above `floor` with their probabilities, likeliest first.
fn most_likely(probabilities: &[f32], count: usize, mut floor: f32) -> Vec<(f32, u32)> {
    let order = |a: &(f32, u32), b: &(f32, u32)| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1));
    let mut best = Vec::new();
    for (&probability, token) in probabilities.iter().zip(0..) {
        if probability > floor {
            best.push((probability, token));
            if best.len() == 2 * count {
                floor = best.select_nth_unstable_by(count - 1, order).1.0;
                best.truncate(count);
            }
        }
    }
    best.sort_unstable_by(order);
    best.truncate(count);
    best
}

/// The index at which the running sum of `weights` passes `point`.
fn locate(weights: &[f32], mut point: f32) -> usize {
    const RUN: usize = 256;
    for (run, weights) in weights.chunks(RUN).enumerate() {
        let total = ops::sum(weights);
        if point >= total {
            point -= total;
        } else if let Some(index) = weights.iter().position(|weight| {
            point -= weight;
            point < 0.0
        }) {
            return run * RUN + index;
        }
    }
    // Rounding left the point just past the end.
    ops::argmax(weights)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_are_drawn_in_proportion_to_what_the_filters_leave() {
        let places = [700, 3, 256, 999];
        let mut logits = vec![-40.0; 1000];
        places.iter().zip([0.4_f32, 0.3, 0.2, 0.1]).for_each(|(&place, share)| logits[place] = share.ln());
        for (temperature, top_k, top_p, expected) in [
            (1.0, 0, 1.0, [0.4, 0.3, 0.2, 0.1]),
            (0.5, 0, 1.0, [16.0 / 30.0, 9.0 / 30.0, 4.0 / 30.0, 1.0 / 30.0]),
            (1.0, 2, 1.0, [4.0 / 7.0, 3.0 / 7.0, 0.0, 0.0]),
            (1.0, 0, 0.75, [4.0 / 9.0, 3.0 / 9.0, 2.0 / 9.0, 0.0]),
            (1.0, 3, 0.75, [4.0 / 7.0, 3.0 / 7.0, 0.0, 0.0]),
            (1.0, 0, 0.0, [1.0, 0.0, 0.0, 0.0]),
            (0.0, 0, 1.0, [1.0, 0.0, 0.0, 0.0]),
        ] {
            let mut sampler = Sampler::new(Filters { temperature, top_k, top_p, min_p: 0.0 }, 1, 0);
            let draws: Vec<u32> = (0..4000).map(|_| sampler.draw(&mut logits.clone()).unwrap()).collect();
            for (place, expected) in places.into_iter().zip(expected) {
                let share = draws.iter().filter(|&&token| token as usize == place).count() as f64 / 4000.0;
                assert!((share - expected).abs() < 0.03, "{temperature} {top_k} {top_p}: {share} for {expected}");
            }
        }
    }
}

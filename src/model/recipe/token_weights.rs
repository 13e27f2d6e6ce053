//! How much each calibration token counts in a layer's covariance.
//!
//! An error in a layer's output costs in proportion to the squared norm of the gradient there, which differs between
//! tokens by orders of magnitude.

use super::outline::{Outline, Stage};
use super::store::Store;
use crate::Result;

/// By sequence and then by token, with a mean of one.
#[derive(Clone, Default)]
pub struct TokenWeights(pub Vec<Vec<f32>>);

impl TokenWeights {
    /// From the squared norms of the gradients. Where those say nothing, all tokens count alike.
    pub fn from_norms(mut norms: Vec<Vec<f32>>) -> Self {
        // A norm comes from one random gradient, so the largest are partly chance. The root tempers them.
        let tempered = |norm: f32| f64::from(norm).sqrt();
        let count = norms.iter().map(Vec::len).sum::<usize>();
        let mean = norms.iter().flatten().copied().map(tempered).sum::<f64>() / count as f64;
        for norm in norms.iter_mut().flatten() {
            *norm = if mean.is_normal() { (tempered(*norm) / mean) as f32 } else { 1.0 };
        }
        Self(norms)
    }

    /// The mean over the layers of a stage, which have the same tokens.
    pub fn mean(layers: &[Self]) -> Self {
        let mut mean = layers.first().cloned().unwrap_or_default();
        for other in layers.iter().skip(1) {
            mean.0.iter_mut().flatten().zip(other.0.iter().flatten()).for_each(|(sum, weight)| *sum += weight);
        }
        mean.0.iter_mut().flatten().for_each(|sum| *sum /= layers.len() as f32);
        mean
    }
}

/// Each layer has its own weights, but experts share those of their sum.
pub fn sets_of(stage: &Stage) -> usize {
    if stage.is_routed { 1 } else { stage.layers.len() }
}

/// Saves those of a block, by stage.
pub fn save(store: &Store, block: usize, stages: &[Vec<TokenWeights>]) -> Result<()> {
    store.save_vectors(&file_of(block), stages.iter().flatten().flat_map(|weights| &weights.0))
}

pub fn load(store: &Store, outline: &Outline, block: usize) -> Result<Vec<Vec<TokenWeights>>> {
    let (stages, mut vectors) = (&outline.blocks[block], store.vectors(&file_of(block))?.into_iter());
    let sequences = vectors.len() / stages.iter().map(sets_of).sum::<usize>().max(1);
    let of_stage =
        |stage| (0..sets_of(stage)).map(|_| TokenWeights(vectors.by_ref().take(sequences).collect())).collect();
    Ok(stages.iter().map(of_stage).collect())
}

fn file_of(block: usize) -> String {
    format!("token-weights-{block}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_follow_the_norms_with_a_mean_of_one() {
        let weights = TokenWeights::from_norms(vec![vec![1e-30, 4e-30], vec![], vec![9e-30]]).0.concat();
        assert!(weights.is_sorted_by(|a, b| a < b) && (weights.iter().sum::<f32>() - 3.0).abs() < 1e-6);
    }

    #[test]
    fn norms_that_say_nothing_leave_tokens_equal() {
        for norms in [[0.0, 0.0], [1.0, f32::NAN], [f32::INFINITY, 1.0]] {
            assert_eq!(TokenWeights::from_norms(vec![norms.to_vec()]).0, [[1.0, 1.0]]);
        }
    }
}

//! Sums over the tokens of several sequences, each a matrix with a row for each token.

use crate::encode::Covariance;
use crate::encode::gemm::{add_product, columns, columns_mut};
use crate::model::checkpoint::architecture::LayerShape;
use crate::{Error, Result};

/// Tokens that join a covariance together.
const BATCH_TOKENS: usize = 2048;

/// The covariance of the sequences that are the input of `layer`.
pub fn covariance<'a>(layer: &LayerShape, sequences: impl IntoIterator<Item = &'a Vec<f32>>) -> Result<Covariance> {
    weighted_covariance(layer, sequences.into_iter().map(|sequence| (sequence, &[][..])))
}

/// The same, of sequences that come with their tokens' weights. A token that has none counts as one.
pub fn weighted_covariance<'a>(
    layer: &LayerShape,
    sequences: impl IntoIterator<Item = (&'a Vec<f32>, &'a [f32])>,
) -> Result<Covariance> {
    let about = |cause: Error| cause.about(format_args!("the input of `{}`", layer.name));
    let (mut covariance, mut batch, mut weights) = (Covariance::new(layer.inputs)?, Vec::new(), Vec::new());
    for (sequence, own_weights) in sequences {
        if batch.len() + sequence.len() > BATCH_TOKENS * layer.inputs {
            covariance.add_weighted(&batch, &weights).map_err(about)?;
            batch.clear();
            weights.clear();
        }
        batch.extend_from_slice(sequence);
        weights.extend_from_slice(own_weights);
        weights.resize(batch.len() / layer.inputs, 1.0);
    }
    covariance.add_weighted(&batch, &weights).map_err(about)?;
    Ok(covariance)
}

/// The sum of each column's squares.
pub fn squares(sequence: &[f32], width: usize) -> Vec<f64> {
    let mut sums = vec![0.0; width];
    for token in sequence.chunks(width) {
        sums.iter_mut().zip(token).for_each(|(sum, &value)| *sum += f64::from(value).powi(2));
    }
    sums
}

/// The mean of `‖g ∘ ΔW x‖²`.
pub fn cost(layer: &LayerShape, error: &[f32], inputs: &[Vec<f32>], gradients: &[Vec<f32>]) -> f32 {
    let (n, k, mut sum) = (layer.outputs, layer.inputs, 0.0);
    for (input, gradient) in inputs.iter().zip(gradients) {
        let mut changes = vec![0.0; gradient.len()];
        add_product(columns_mut(&mut changes, n), columns(error, k).transpose(), columns(input, k));
        sum += changes.iter().zip(gradient).map(|(&a, &b)| f64::from(a * b).powi(2)).sum::<f64>();
    }
    let tokens = inputs.iter().map(Vec::len).sum::<usize>() / k;
    (sum / tokens as f64) as f32
}

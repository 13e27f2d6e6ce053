//! How much the model's output suffers from an error in each layer, and in each of its rows.
//!
//! With labels drawn from the model itself, the mean square of `gᵀ·δ` is twice the KL divergence that a small
//! change `δ` in a layer's output causes, where `g` is the gradient of the log-likelihood there.

use std::ops::Range;

use rayon::prelude::*;

use super::calibrator::{Calibrator, Trace, covariance};
use super::store::Store;
use crate::encode::gemm::{add_product, columns, columns_mut};
use crate::encode::{Covariance, Options, encode};
use crate::model::Checkpoint;
use crate::model::checkpoint::architecture::{Architecture, LayerShape, PROJECTIONS, Stage};
use crate::model::progress::Tracker;
use crate::model::text::corpus::Extent;
use crate::{Codebook, Result};

/// More tokens than this change the rates very little.
const MOST_TOKENS: usize = 8192;
/// The trial takes a wider layer in groups of channels: its tokens cannot tell how more of them vary together.
const MOST_CHANNELS: usize = MOST_TOKENS / 2;
/// Only the ratios between the layers' costs matter, and they hardly depend on the rate or the codebook.
const TRIAL_BITS: f64 = 4.0;
/// A block's backward pass, trial products and statistics, in forward passes.
const BACKWARD_COST: f64 = 3.5;
/// Encoding a weight for the trial, in tokens.
const TRIAL_COST: f64 = 2500.0;

pub struct Sensitivity {
    /// The mean squared gradient of each output.
    pub row_weights: Vec<f32>,
    /// The mean of `(gᵀ ΔW x)²` for the trial quantization.
    pub cost: f32,
}

/// The part of the calibration text that is used here.
fn extent(calibration: Extent) -> Extent {
    let Extent { samples, context } = calibration;
    Extent { samples: (samples / 4).max(4).min(MOST_TOKENS.div_ceil(context)).min(samples), context }
}

/// The work of one block's forward pass, of the head, and of one block's backward pass.
fn work(architecture: &Architecture, calibration: Extent) -> [f64; 3] {
    let (tokens, weights) = (extent(calibration).tokens() as f64, architecture.block_weights() as f64);
    [
        tokens * weights,
        2.0 * tokens * architecture.head().weights() as f64,
        (BACKWARD_COST * tokens + TRIAL_COST) * weights,
    ]
}

pub fn total_work(architecture: &Architecture, calibration: Extent) -> f64 {
    let [forward, head, backward] = work(architecture, calibration);
    head + (forward + backward) * architecture.blocks() as f64
}

/// The sensitivities of one block's projections, once [`measure`] has run.
pub fn load(store: &Store, block: usize) -> Result<Vec<Sensitivity>> {
    let split = |mut row_weights: Vec<f32>| Sensitivity { cost: row_weights.pop().unwrap_or(0.0), row_weights };
    Ok(store.vectors(&format!("result-{block}"))?.into_iter().map(split).collect())
}

/// Measures every block that is not in `store` yet.
pub fn measure(
    model: &Checkpoint,
    calibrator: &dyn Calibrator,
    store: &Store,
    tracker: &mut Tracker<'_>,
) -> Result<()> {
    let (architecture, calibration) = (&model.architecture, calibrator.extent());
    let (blocks, [forward_work, head_work, backward_work]) = (architecture.blocks(), work(architecture, calibration));
    let pending = (0..blocks).rposition(|block| !store.has(&format!("result-{block}"))).map_or(0, |last| last + 1);
    if pending < blocks {
        tracker.skip(total_work(architecture, calibration) - pending as f64 * backward_work);
    }
    let mut gradients = match pending {
        0 => return Ok(()),
        _ if pending < blocks => calibrator.saved_gradients(pending, store)?,
        _ => calibrator.gradients(extent(calibration).samples, [forward_work, head_work], store, tracker)?,
    };

    for block in (0..pending).rev() {
        let found = measure_block(model, block, gradients.back_through(block)?)?;
        let joined = found.iter().map(|layer| [&layer.row_weights[..], &[layer.cost]].concat());
        store.save_vectors(&format!("result-{block}"), joined)?;
        gradients.release(block);
        tracker.advance(backward_work, format_args!("sensitivities: back through block {} of {blocks}", block + 1))?;
    }
    Ok(())
}

fn measure_block(model: &Checkpoint, index: usize, traces: Vec<Trace>) -> Result<Vec<Sensitivity>> {
    let mut found = Vec::with_capacity(PROJECTIONS.len());
    // Each stage's trace is freed as it is used, which makes room for the widest, the last.
    for (stage, Trace { inputs, gradients }) in Stage::ALL.into_iter().zip(traces) {
        let layers: Vec<_> = stage.projections().map(|place| model.architecture.projection(index, place)).collect();
        let groups = trial_statistics(&layers[0], &inputs)?;
        let trials = layers.par_iter().zip(&gradients).map(|(layer, gradients)| {
            let row_weights = mean_squares(gradients, layer.outputs);
            let error = trial_error(model, layer, &groups, &row_weights);
            let error = error.map_err(|cause| cause.about(format_args!("layer `{}`", layer.name)))?;
            Ok(Sensitivity { row_weights, cost: cost(layer, &error, &inputs, gradients) })
        });
        found.extend(trials.collect::<Result<Vec<_>>>()?);
    }
    Ok(found)
}

fn mean_squares(sequences: &[Vec<f32>], width: usize) -> Vec<f32> {
    let (mut sums, mut count) = (vec![0.0; width], 0.0);
    for token in sequences.iter().flat_map(|sequence| sequence.chunks(width)) {
        sums.iter_mut().zip(token).for_each(|(sum, &value)| *sum += f64::from(value).powi(2));
        count += 1.0;
    }
    sums.iter().map(|sum| (sum / count) as f32).collect()
}

/// The covariance of each group of input channels, from half of the sequences.
///
/// The encoder hides its error in directions that its tokens did not explore. The other half shows that error.
fn trial_statistics(layer: &LayerShape, inputs: &[Vec<f32>]) -> Result<Vec<(Range<usize>, Covariance)>> {
    let (k, width) = (layer.inputs, layer.inputs.div_ceil(layer.inputs.div_ceil(MOST_CHANNELS)));
    let group = |first: usize| {
        let channels = first..k.min(first + width);
        let half: Vec<_> = inputs.iter().step_by(2).map(|input| select(input, k, &channels)).collect();
        covariance(&LayerShape { inputs: channels.len(), ..layer.clone() }, &half)?
            .shrunk()
            .map(|found| (channels, found))
    };
    (0..k).step_by(width).map(group).collect()
}

/// Some columns of a row-major matrix.
fn select(matrix: &[f32], width: usize, columns: &Range<usize>) -> Vec<f32> {
    matrix.chunks(width).map(|row| &row[columns.clone()]).collect::<Vec<_>>().concat()
}

fn trial_error(
    model: &Checkpoint,
    layer: &LayerShape,
    groups: &[(Range<usize>, Covariance)],
    row_weights: &[f32],
) -> Result<Vec<f32>> {
    let mut weights = model.reader()?.weights(layer)?;
    let options = Options::new(TRIAL_BITS).codebook(Codebook::Int).row_weights(row_weights.to_vec());
    for (channels, covariance) in groups {
        let restored = encode(&select(&weights, layer.inputs, channels), covariance, &options)?.layer.dequantize()?;
        for (row, restored) in weights.chunks_mut(layer.inputs).zip(restored.chunks(channels.len())) {
            row[channels.clone()].iter_mut().zip(restored).for_each(|(weight, restored)| *weight -= restored);
        }
    }
    Ok(weights)
}

fn cost(layer: &LayerShape, error: &[f32], inputs: &[Vec<f32>], gradients: &[Vec<f32>]) -> f32 {
    let (n, k, mut sum) = (layer.outputs, layer.inputs, 0.0);
    for (input, gradient) in inputs.iter().zip(gradients) {
        let mut changes = vec![0.0; gradient.len()];
        add_product(columns_mut(&mut changes, n), columns(error, k).transpose(), columns(input, k));
        for (change, gradient) in changes.chunks(n).zip(gradient.chunks(n)) {
            sum += change.iter().zip(gradient).map(|(&a, &b)| f64::from(a * b)).sum::<f64>().powi(2);
        }
    }
    let tokens = inputs.iter().map(Vec::len).sum::<usize>() / k;
    (sum / tokens as f64) as f32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_layer_is_split_into_even_groups_of_its_own_channels() {
        let layer = LayerShape { name: "wide".into(), outputs: 1, inputs: MOST_CHANNELS + 1, has_bias: false };
        let token: Vec<f32> = (0..layer.inputs).map(|channel| channel as f32).collect();
        let groups = trial_statistics(&layer, &[token, vec![f32::NAN; layer.inputs]]).unwrap();
        let found: Vec<_> = groups.iter().map(|(channels, sums)| (channels.clone(), sums.entry(1, 1))).collect();
        assert_eq!(found, [(0..2049, 1.0), (2049..4097, 2050.0 * 2050.0)]);
    }
}

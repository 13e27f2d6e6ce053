//! How much the model's output suffers from an error in each layer, and in each of its rows.
//!
//! With labels drawn from the model itself, the mean square of `gᵀ·δ` is twice the KL divergence that a small
//! change `δ` in a layer's output causes, where `g` is the gradient of the log-likelihood there. The gradients go
//! back one block at a time, from inputs that the forward pass left on disk.

use std::ops::Range;

use rayon::prelude::*;

use crate::encode::{Covariance, Options, encode};
use crate::model::Checkpoint;
use crate::model::architecture::{Architecture, LayerShape, PROJECTIONS, Stage};
use crate::model::corpus::Extent;
use crate::model::net::{Activations, Block, Dense, Head, embed, ops, parallel};
use crate::model::progress::Tracker;
use crate::model::rope::Rotations;
use crate::model::sampler::{Filters, Sampler};
use crate::model::statistics::{covariance, rotations};
use crate::model::store::Store;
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
pub fn extent(calibration: Extent) -> Extent {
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
    windows: &[Vec<u32>],
    seed: u64,
    store: &Store,
    tracker: &mut Tracker<'_>,
) -> Result<()> {
    let (architecture, blocks) = (&model.architecture, model.architecture.blocks());
    let calibration = Extent { samples: windows.len(), context: windows[0].len() };
    let [forward_work, head_work, backward_work] = work(architecture, calibration);
    let count = extent(calibration).samples;
    let windows: Vec<_> = (0..count).map(|index| windows[index * windows.len() / count].clone()).collect();
    let rotations = rotations(architecture, &windows);

    let pending = (0..blocks).rposition(|block| !store.has(&format!("result-{block}"))).map_or(0, |last| last + 1);
    let mut gradients = if pending == blocks {
        let saved = (0..blocks).rposition(|block| store.has(&format!("input-{block}")));
        let mut states =
            saved.map_or_else(|| embed(model, &windows), |block| store.states(&format!("input-{block}")))?;
        tracker.skip(saved.unwrap_or(0) as f64 * forward_work);
        for block in saved.unwrap_or(0)..blocks {
            store.save_states(&format!("input-{block}"), &states)?;
            Block::load(model, block)?.forward_all(&mut states, &rotations)?;
            tracker.advance(
                forward_work,
                format_args!("sensitivities: forward through block {} of {blocks}", block + 1),
            )?;
        }
        let gradients = head_gradients(model, &states, seed)?;
        tracker.advance(head_work, "sensitivities: the output head")?;
        gradients
    } else {
        tracker.skip(total_work(architecture, calibration) - pending as f64 * backward_work);
        if pending == 0 { Vec::new() } else { store.vectors(&format!("gradient-{pending}"))? }
    };

    for block in (0..pending).rev() {
        let found = measure_block(model, block, store.vectors(&format!("input-{block}"))?, &mut gradients, &rotations)?;
        store.save_vectors(&format!("gradient-{block}"), &gradients)?;
        let joined = found.iter().map(|layer| [&layer.row_weights[..], &[layer.cost]].concat());
        store.save_vectors(&format!("result-{block}"), joined)?;
        store.discard(&format!("gradient-{}", block + 1));
        store.discard(&format!("input-{block}"));
        tracker.advance(backward_work, format_args!("sensitivities: back through block {} of {blocks}", block + 1))?;
    }
    store.discard("gradient-0");
    Ok(())
}

/// The gradient of each sequence's last residual stream, for labels drawn from the model.
fn head_gradients(model: &Checkpoint, states: &[Activations], seed: u64) -> Result<Vec<Vec<f32>>> {
    let (head, architecture) = (Head::load(model)?, &model.architecture);
    parallel::map_sequences(states.iter().enumerate(), |(index, state)| {
        // Streams are counted from the top, so that they are not those that wrote the text.
        let mut sampler = Sampler::new(Filters::NONE, seed, u32::MAX as usize - index);
        let (mut gradient, mut logits) = (Vec::new(), Vec::new());
        for hidden in state.hidden.chunks(Head::RUN * architecture.hidden) {
            head.logits(hidden, &mut logits)?;
            for row in logits.chunks_mut(architecture.vocabulary) {
                let label = sampler.draw(row)?;
                row[label as usize] -= 1.0;
            }
            gradient.extend(head.backward(hidden, &logits)?);
        }
        Ok(gradient)
    })
}

fn measure_block(
    model: &Checkpoint,
    index: usize,
    inputs: Vec<Vec<f32>>,
    gradients: &mut [Vec<f32>],
    rotations: &Rotations,
) -> Result<Vec<Sensitivity>> {
    let block = Block::load(model, index)?;
    let sequences = inputs.into_iter().zip(gradients);
    let mut traces =
        parallel::map_sequences(sequences, |(hidden, gradient)| block.backward(&hidden, gradient, rotations))?;
    drop(block);

    let mut found = Vec::with_capacity(PROJECTIONS.len());
    // Each stage's part of the traces is freed as it is used, which makes room for the widest, the last.
    for (place, stage) in Stage::ALL.into_iter().enumerate() {
        let inputs: Vec<_> = traces.iter_mut().map(|trace| std::mem::take(&mut trace.inputs[place])).collect();
        let layers: Vec<(LayerShape, Vec<Vec<f32>>)> = (stage.projections())
            .map(|projection| {
                let gradients = traces.iter_mut().map(|trace| std::mem::take(&mut trace.gradients[projection]));
                (model.architecture.projection(index, projection), gradients.collect())
            })
            .collect();
        let groups = trial_statistics(&layers[0].0, &inputs)?;
        let trials = layers.par_iter().map(|(layer, gradients)| {
            let row_weights = mean_squares(gradients, layer.outputs);
            let error = trial_error(model, layer, &groups, &row_weights);
            Ok((error.map_err(|cause| cause.about(format_args!("layer `{}`", layer.name)))?, row_weights))
        });
        for ((error, row_weights), (_, gradients)) in trials.collect::<Result<Vec<_>>>()?.into_iter().zip(&layers) {
            found.push(Sensitivity { row_weights, cost: cost(&error, &inputs, gradients)? });
        }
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
        covariance(&LayerShape { inputs: channels.len(), ..layer.clone() }, &half)
            .map(|found| (channels, found.shrunk()))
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
) -> Result<Dense> {
    let mut weights = model.reader()?.weights(layer)?;
    let options = Options::new(TRIAL_BITS).codebook(Codebook::Int).row_weights(row_weights.to_vec());
    for (channels, covariance) in groups {
        let restored = encode(&select(&weights, layer.inputs, channels), covariance, &options)?.layer.dequantize()?;
        for (row, restored) in weights.chunks_mut(layer.inputs).zip(restored.chunks(channels.len())) {
            ops::subtract(&mut row[channels.clone()], restored);
        }
    }
    Ok(Dense::from_values(weights, layer.inputs))
}

fn cost(error: &Dense, inputs: &[Vec<f32>], gradients: &[Vec<f32>]) -> Result<f32> {
    let sums = parallel::map_sequences(inputs.iter().zip(gradients), |(input, gradient)| {
        let mut changes = vec![0.0; gradient.len()];
        error.multiply(input, &mut changes);
        let tokens = changes.chunks(error.rows).zip(gradient.chunks(error.rows));
        Ok(tokens.map(|(change, gradient)| f64::from(ops::dot(change, gradient)).powi(2)).sum::<f64>())
    })?;
    let tokens = inputs.iter().map(Vec::len).sum::<usize>() / error.columns;
    Ok((sums.iter().sum::<f64>() / tokens as f64) as f32)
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

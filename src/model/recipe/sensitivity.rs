//! How much the model's output suffers from an error in each layer, in each of its rows and at each token.
//!
//! With labels drawn from the model itself, the mean square of `gᵀ·δ` is twice the KL divergence that a small
//! change `δ` in a layer's output causes, where `g` is the gradient of the log-likelihood there. Any random gradient
//! with the same covariance will do. Rows are rounded independently, so the products of two rows' terms have a mean of
//! zero. Leaving them out removes only noise.

use std::ops::Range;

use super::calibrator::{Calibrator, Gradients, Moments, Request};
use super::outline::{Outline, Stage};
use super::source::Source;
use super::store::Store;
use super::team::Team;
use super::token_weights::{self, TokenWeights};
use crate::encode::{Options, encode};
use crate::model::checkpoint::architecture::LayerShape;
use crate::model::progress::Tracker;
use crate::model::text::corpus::Extent;
use crate::{Codebook, Result};

/// More traced tokens than this change the rates very little.
const MOST_TOKENS: usize = 8192;
/// The trial takes a wider layer in groups of channels: its tokens cannot tell how more of them vary together.
const MOST_CHANNELS: usize = MOST_TOKENS / 2;
/// Only the ratios between the layers' costs matter, and they hardly depend on the rate or the codebook.
const TRIAL_BITS: f64 = 4.0;
/// A block's backward pass, and a traced token's trial products and statistics, in forward passes.
const BACKWARD_COST: f64 = 2.0;
const TRACE_COST: f64 = 1.5;
/// An expert's rows are weighted as if it had seen this many more tokens, to which all rows matter alike.
const EVEN_TOKENS: f32 = 32.0;
/// Encoding a weight for the trial, in tokens.
const TRIAL_COST: f64 = 2500.0;

pub struct Sensitivity {
    /// The mean squared gradient of each output.
    pub row_weights: Vec<f32>,
    /// The mean of `‖g ∘ ΔW x‖²` for the trial quantization.
    pub cost: f32,
}

/// The part of the calibration text that is traced.
fn extent(calibration: Extent) -> Extent {
    let Extent { samples, context } = calibration;
    Extent { samples: (samples / 4).max(4).min(MOST_TOKENS.div_ceil(context)).min(samples), context }
}

/// The numbers of the `samples` sequences that are traced.
pub fn traced(sequences: usize, samples: usize) -> impl Iterator<Item = usize> {
    (0..samples).map(move |turn| turn * sequences / samples)
}

/// The mean of all tokens' squared `norms`, over that of the traced ones. It carries a cost over to all the text.
fn over_traced(norms: &[Vec<f32>], samples: usize) -> f32 {
    let mean = |sequences: Vec<usize>| {
        let values = || sequences.iter().flat_map(|&number| &norms[number]);
        values().map(|&norm| f64::from(norm)).sum::<f64>() / values().count() as f64
    };
    let ratio = mean((0..norms.len()).collect()) / mean(traced(norms.len(), samples).collect());
    if ratio.is_normal() { ratio as f32 } else { 1.0 }
}

/// The work of the blocks' forward pass, of the head, and of the backward pass through one weight.
fn work(outline: &Outline, calibration: Extent) -> [f64; 3] {
    let [tokens, traced] = [calibration, extent(calibration)].map(|extent| extent.tokens() as f64);
    let backward = BACKWARD_COST * tokens + TRACE_COST * traced + TRIAL_COST;
    let head = outline.head.as_ref().map_or(0, LayerShape::weights) as f64;
    [tokens * outline.weights_before(outline.blocks.len()), 2.0 * tokens * head, backward]
}

pub fn total_work(outline: &Outline, calibration: Extent) -> f64 {
    let [forward, head, backward] = work(outline, calibration);
    forward + head + backward * outline.weights_before(outline.blocks.len())
}

/// The sensitivities of one block's layers, once [`measure`] has run.
pub fn load(store: &Store, block: usize) -> Result<Vec<Sensitivity>> {
    let split = |mut row_weights: Vec<f32>| Sensitivity { cost: row_weights.pop().unwrap_or(0.0), row_weights };
    Ok(store.vectors(&format!("result-{block}"))?.into_iter().map(split).collect())
}

/// Measures every block that is not in `store` yet.
pub fn measure(
    model: &dyn Source,
    calibrator: &dyn Calibrator,
    team: &dyn Team,
    store: &Store,
    tracker: &mut Tracker<'_>,
) -> Result<()> {
    let (outline, calibration) = (model.outline(), calibrator.extent());
    let (blocks, [forward_work, head_work, backward_work]) = (outline.blocks.len(), work(outline, calibration));
    let pending = (0..blocks).rposition(|block| !store.has(&format!("result-{block}"))).map_or(0, |last| last + 1);
    if pending < blocks {
        tracker.skip(total_work(outline, calibration) - outline.weights_before(pending) * backward_work);
    }
    let samples = extent(calibration).samples;
    let mut gradients = match pending {
        0 => return Ok(()),
        _ if pending < blocks => calibrator.saved_gradients(samples, pending, store)?,
        _ => calibrator.gradients(samples, [forward_work, head_work], store, tracker)?,
    };

    for block in (0..pending).rev() {
        gradients.back_through(block)?;
        let (mut found, mut all_weights) = (Vec::new(), Vec::new());
        for (index, stage) in outline.blocks[block].iter().enumerate() {
            let of_member = |member| gradients.norms(index, member);
            let norms = (0..token_weights::sets_of(stage)).map(of_member).collect::<Result<Vec<_>>>()?;
            let factors: Vec<_> = norms.iter().map(|norms| over_traced(norms, samples)).collect();
            let weights: Vec<_> = norms.into_iter().map(TokenWeights::from_norms).collect();
            let layers = measure_stage(model, team, &mut *gradients, (index, stage), &weights)?;
            let scaled = |(layer, factor): (Sensitivity, &f32)| Sensitivity { cost: layer.cost * factor, ..layer };
            found.extend(layers.into_iter().zip(factors.iter().cycle()).map(scaled));
            all_weights.push(weights);
        }
        let joined = found.iter().map(|layer| [&layer.row_weights[..], &[layer.cost]].concat());
        team.save(|| {
            token_weights::save(store, block, &all_weights)?;
            store.save_vectors(&format!("result-{block}"), joined)
        })?;
        gradients.release(block);
        let work = outline.weights_of(block) * backward_work;
        tracker.advance(work, format_args!("sensitivities: back through block {} of {blocks}", block + 1))?;
    }
    Ok(())
}

/// Quantizes the layers on trial, for half of the traced sequences.
///
/// The encoder hides its error in directions that its tokens did not explore. The other half shows that error.
fn measure_stage(
    model: &dyn Source,
    team: &dyn Team,
    gradients: &mut dyn Gradients,
    (stage, Stage { layers, is_routed, .. }): (usize, &Stage),
    weights: &[TokenWeights],
) -> Result<Vec<Sensitivity>> {
    let Some(first) = layers.first() else { return Ok(Vec::new()) };
    let of_layer = |(member, layer)| {
        let (row_weights, tokens) = gradients.row_weights(stage, member, layer)?;
        Ok(if *is_routed { evened(row_weights, tokens) } else { row_weights })
    };
    let row_weights = layers.iter().enumerate().map(of_layer).collect::<Result<Vec<_>>>()?;
    // The weights turn into their errors, a group of channels at a time.
    let mut errors = layers.iter().map(|layer| model.weights(layer)).collect::<Result<Vec<_>>>()?;

    for channels in channel_groups(first.inputs) {
        let moments = gradients.half_moments(stage, &Request { layer: first, weights }, channels.clone())?;
        let covariances = Moments::shrunk(moments.covariances, moments.priors)?;
        let load = |member: usize| Ok(select(&errors[member], first.inputs, &channels));
        let trials = team.encode(layers.len(), load, |member, weights| {
            let mut options = Options::new(TRIAL_BITS).codebook(Codebook::Int).row_weights(row_weights[member].clone());
            options.is_rough = true;
            let about = format_args!("layer `{}`", layers[member].name);
            let encoded = encode(&weights, &covariances[member], &options).map_err(|cause| cause.about(about))?;
            Ok((encoded.layer, Vec::new()))
        })?;
        for (error, (trial, _)) in errors.iter_mut().zip(trials) {
            for (row, restored) in error.chunks_mut(first.inputs).zip(trial.dequantize()?.chunks(channels.len())) {
                row[channels.clone()].iter_mut().zip(restored).for_each(|(weight, restored)| *weight -= restored);
            }
        }
    }

    let with_cost = |(member, row_weights): (usize, Vec<f32>)| {
        Ok(Sensitivity { row_weights, cost: gradients.cost(stage, member, &layers[member], &errors[member])? })
    };
    row_weights.into_iter().enumerate().map(with_cost).collect()
}

fn evened(row_weights: Vec<f32>, tokens: usize) -> Vec<f32> {
    let mean = row_weights.iter().sum::<f32>() / row_weights.len() as f32;
    let kept = tokens as f32 / (tokens as f32 + EVEN_TOKENS);
    row_weights.iter().map(|weight| kept * weight + (1.0 - kept) * mean).collect()
}

fn channel_groups(channels: usize) -> impl Iterator<Item = Range<usize>> {
    let width = channels.div_ceil(channels.div_ceil(MOST_CHANNELS));
    (0..channels).step_by(width).map(move |first| first..channels.min(first + width))
}

/// Some columns of a row-major matrix.
pub fn select(matrix: &[f32], width: usize, columns: &Range<usize>) -> Vec<f32> {
    matrix.chunks(width).map(|row| &row[columns.clone()]).collect::<Vec<_>>().concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cost_is_carried_over_by_the_gradients_of_all_sequences() {
        assert_eq!(over_traced(&[vec![1.0], vec![5.0, 7.0], vec![1.0], vec![1.0]], 2), 3.0);
        assert_eq!(over_traced(&[vec![0.0], vec![1.0]], 1), 1.0);
    }

    #[test]
    fn a_wide_layer_is_split_into_even_groups_of_its_own_channels() {
        let groups: Vec<_> = channel_groups(MOST_CHANNELS + 1).collect();
        assert_eq!(groups, [0..2049, 2049..4097]);
        assert_eq!(select(&[0.0, 1.0, 2.0, 3.0, 4.0, 5.0], 3, &(1..3)), [1.0, 2.0, 4.0, 5.0]);
    }
}

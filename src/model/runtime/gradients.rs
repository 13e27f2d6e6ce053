//! The gradients for the sensitivities. They go back a block at a time, from inputs that the forward pass left on disk.

use std::mem::take;
use std::ops::Range;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::net::{Activations, Block, Head, Reversible, embed, ops, parallel};
use super::probe::probe;
use super::products;
use super::statistics::rotations;
use super::streams::{load_states, save_states};
use crate::Result;
use crate::model::Checkpoint;
use crate::model::checkpoint::architecture::{LayerShape, Stage};
use crate::model::checkpoint::rope::Rotations;
use crate::model::progress::Tracker;
use crate::model::recipe::calibrator::{Gradients, Moments, Request};
use crate::model::recipe::sensitivity::{select, traced};
use crate::model::recipe::store::Store;
use crate::model::recipe::token_weights::TokenWeights;

/// The head is widened and packed anew for each run of tokens, so runs are longer here than for scoring.
const HEAD_TOKENS: usize = 2 * Head::RUN;

pub struct Backward<'a> {
    model: &'a Checkpoint,
    store: &'a Store,
    rotations: Rotations,
    /// Of each sequence's residual stream.
    gradients: Vec<Vec<f32>>,
    /// The numbers of the sequences that are traced.
    traced: Vec<usize>,
    /// For each stage of the block that was last gone through.
    traces: Vec<Trace>,
    /// For each sequence and each layer of that block.
    squares: Vec<Vec<Squares>>,
}

/// The squares of the gradients at a layer's output, summed either way.
struct Squares {
    by_token: Vec<f32>,
    by_row: Vec<f64>,
}

impl Squares {
    fn new(gradients: &[f32], tokens: usize) -> Self {
        let width = gradients.len() / tokens;
        let by_token = gradients.chunks(width).map(|token| ops::dot(token, token)).collect();
        Self { by_token, by_row: products::squares(gradients, width) }
    }
}

/// What the layers of one stage saw, a traced sequence at a time.
#[derive(Default)]
struct Trace {
    inputs: Vec<Vec<f32>>,
    /// Of each layer's output.
    gradients: Vec<Vec<Vec<f32>>>,
}

impl<'a> Backward<'a> {
    pub fn start(
        model: &'a Checkpoint,
        (windows, samples): (&[Vec<u32>], usize),
        seed: u64,
        [forward_work, head_work]: [f64; 2],
        store: &'a Store,
        tracker: &mut Tracker<'_>,
    ) -> Result<Self> {
        let (blocks, rotations) = (model.architecture.blocks(), rotations(&model.architecture, windows));
        let block_work = forward_work / blocks as f64;
        let saved = (0..blocks).rposition(|block| store.has(&input_file(block)));
        let mut states = saved.map_or_else(|| embed(model, windows), |block| load_states(store, &input_file(block)))?;
        tracker.skip(saved.unwrap_or(0) as f64 * block_work);
        for block in saved.unwrap_or(0)..blocks {
            save_states(store, &input_file(block), &states)?;
            Block::rounded(model, block)?.forward_all(&mut states, &rotations)?;
            tracker
                .advance(block_work, format_args!("sensitivities: forward through block {} of {blocks}", block + 1))?;
        }
        let gradients = head_gradients(model, &states, seed)?;
        tracker.advance(head_work, "sensitivities: the output head")?;
        Ok(Self::new(model, (windows, samples), gradients, store))
    }

    pub fn resume(model: &'a Checkpoint, text: (&[Vec<u32>], usize), block: usize, store: &'a Store) -> Result<Self> {
        Ok(Self::new(model, text, store.vectors(&gradient_file(block))?, store))
    }

    fn new(
        model: &'a Checkpoint,
        (windows, samples): (&[Vec<u32>], usize),
        gradients: Vec<Vec<f32>>,
        store: &'a Store,
    ) -> Self {
        let traced = traced(windows.len(), samples).collect();
        let rotations = rotations(&model.architecture, windows);
        Self { model, store, rotations, gradients, traced, traces: Vec::new(), squares: Vec::new() }
    }

    fn squares_of(&self, stage: usize, member: usize) -> impl Iterator<Item = &Squares> {
        let layer = Stage::ALL[stage].projections().start + member;
        self.squares.iter().map(move |sequence| &sequence[layer])
    }
}

impl Gradients for Backward<'_> {
    fn back_through(&mut self, index: usize) -> Result<()> {
        self.traces.clear();
        let (block, rotations) = (Reversible::load(self.model, index)?, &self.rotations);
        let sequences = self.store.vectors(&input_file(index))?.into_iter().zip(&mut self.gradients);
        let (traced, width) = (&self.traced, self.model.architecture.hidden);
        let found = parallel::map_sequences(sequences.enumerate(), |(number, (hidden, gradient))| {
            let (trace, tokens) = (block.backward(&hidden, gradient, rotations)?, hidden.len() / width);
            let squares: Vec<_> = trace.gradients.iter().map(|gradients| Squares::new(gradients, tokens)).collect();
            Ok((squares, traced.contains(&number).then_some(trace)))
        })?;
        let traces: Vec<_>;
        (self.squares, traces) = found.into_iter().unzip();
        let mut traces: Vec<_> = traces.into_iter().flatten().collect();
        if index > 0 {
            self.store.save_vectors(&gradient_file(index), &self.gradients)?;
        }
        let of_stage = |(place, stage): (usize, Stage)| {
            let inputs = traces.iter_mut().map(|trace| take(&mut trace.inputs[place])).collect();
            let of_layer = |layer: usize| traces.iter_mut().map(|trace| take(&mut trace.gradients[layer])).collect();
            Trace { inputs, gradients: stage.projections().map(of_layer).collect() }
        };
        self.traces = Stage::ALL.into_iter().enumerate().map(of_stage).collect();
        Ok(())
    }

    fn norms(&self, stage: usize, member: usize) -> Result<Vec<Vec<f32>>> {
        Ok(self.squares_of(stage, member).map(|sequence| sequence.by_token.clone()).collect())
    }

    fn half_moments(&mut self, stage: usize, request: &Request<'_>, channels: Range<usize>) -> Result<Moments> {
        // Freeing the earlier stages' traces makes room for the widest, the last.
        self.traces[..stage].fill_with(Trace::default);
        let half = self.traces[stage].inputs.iter().step_by(2);
        let half: Vec<_> = half.map(|input| select(input, request.layer.inputs, &channels)).collect();
        let layer = LayerShape { inputs: channels.len(), ..request.layer.clone() };
        let covariance = |TokenWeights(weights): &TokenWeights| {
            let weights = self.traced.iter().step_by(2).map(|&number| &weights[number][..]);
            products::weighted_covariance(&layer, half.iter().zip(weights))
        };
        let covariances = request.weights.iter().map(covariance).collect::<Result<_>>()?;
        Ok(Moments { covariances, priors: Vec::new(), drift: None })
    }

    fn row_weights(&self, stage: usize, member: usize, layer: &LayerShape) -> Result<(Vec<f32>, usize)> {
        let tokens = self.squares_of(stage, member).map(|sequence| sequence.by_token.len()).sum::<usize>();
        let sum_of = |row: usize| self.squares_of(stage, member).map(|sequence| sequence.by_row[row]).sum::<f64>();
        Ok(((0..layer.outputs).map(|row| (sum_of(row) / tokens as f64) as f32).collect(), tokens))
    }

    fn cost(&self, stage: usize, member: usize, layer: &LayerShape, error: &[f32]) -> Result<f32> {
        let Trace { inputs, gradients } = &self.traces[stage];
        Ok(products::cost(layer, error, inputs, &gradients[member]))
    }

    fn release(&self, block: usize) {
        self.store.discard(&gradient_file(block + 1));
        self.store.discard(&input_file(block));
    }
}

fn input_file(block: usize) -> String {
    format!("input-{block}")
}

fn gradient_file(block: usize) -> String {
    format!("gradient-{block}")
}

/// The gradient of each sequence's last residual stream, for a [`probe`] at every token.
fn head_gradients(model: &Checkpoint, states: &[Activations], seed: u64) -> Result<Vec<Vec<f32>>> {
    let (head, architecture) = (Head::load(model)?, &model.architecture);
    parallel::map_sequences(states.iter().enumerate(), |(index, state)| {
        // Streams are counted from the top, so that they are not those that wrote the text.
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(u64::MAX - index as u64);
        let (mut gradient, mut logits) = (Vec::new(), Vec::new());
        for hidden in state.hidden.chunks(HEAD_TOKENS * architecture.hidden) {
            head.logits(hidden, &mut logits)?;
            for (hidden, logits) in hidden.chunks(architecture.hidden).zip(logits.chunks_mut(architecture.vocabulary)) {
                let (tokens, values) = probe(logits, &mut rng)?;
                gradient.extend(head.backward(hidden, &tokens, &values)?);
            }
        }
        Ok(gradient)
    })
}

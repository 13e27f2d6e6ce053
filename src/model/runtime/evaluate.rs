//! Perplexity, and how far one model's predictions are from another's.

use std::collections::BTreeSet;
use std::path::Path;

use super::net::{Activations, Block, Head, embed, ops, parallel};
use super::sampler::ensure_finite;
use super::statistics::rotations;
use super::windows::fitted;
use crate::error::{ensure, error};
use crate::model::progress::Tracker;
use crate::model::text::corpus::{self, Extent, Spacing};
use crate::model::{Checkpoint, Event};
use crate::{Result, memory};

/// Settings for [`evaluate`].
#[derive(Clone, Debug)]
pub struct EvalOptions {
    extent: Extent,
    reference: Option<Checkpoint>,
}

impl Default for EvalOptions {
    fn default() -> Self {
        Self { extent: Extent { samples: 16, context: 512 }, reference: None }
    }
}

impl EvalOptions {
    /// Perplexity alone, on the first 16 windows of 512 tokens.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also compares the predictions with those of `reference`, which must have the same vocabulary.
    pub fn reference(self, reference: &Checkpoint) -> Self {
        Self { reference: Some(reference.clone()), ..self }
    }

    /// Sets the number of windows.
    pub fn samples(self, samples: usize) -> Self {
        Self { extent: Extent { samples, ..self.extent }, ..self }
    }

    /// Sets the tokens in each window.
    pub fn context(self, context: usize) -> Self {
        Self { extent: Extent { context, ..self.extent }, ..self }
    }
}

/// The result of [`evaluate`]. Every figure is a mean over the predicted tokens.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Evaluation {
    /// How many tokens were predicted: all but the first of each window.
    pub tokens: usize,
    /// The model's perplexity on the text.
    pub perplexity: f64,
    /// Present if there was a reference.
    #[serde(flatten)]
    pub comparison: Option<Comparison>,
}

/// A model against its reference.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The reference's perplexity on the text.
    pub reference_perplexity: f64,
    /// KL(reference ‖ model), in nats.
    pub kl_divergence: f64,
    /// The share of positions at which both find the same token likeliest.
    pub top1_agreement: f64,
}

/// Runs `model` on the start of a file of plain text, JSON or Parquet, one block at a time. `-` is standard input.
///
/// Packed layers run on the packed kernels.
pub fn evaluate(
    model: &Checkpoint,
    text: impl AsRef<Path>,
    options: &EvalOptions,
    mut notify: impl FnMut(Event),
) -> Result<Evaluation> {
    run(model, text.as_ref(), options, &mut notify)
}

fn run(model: &Checkpoint, text: &Path, options: &EvalOptions, notify: &mut dyn FnMut(Event)) -> Result<Evaluation> {
    std::iter::once(model).chain(&options.reference).try_for_each(Checkpoint::ensure_runnable)?;
    let of_reference = options.reference.iter().flat_map(Checkpoint::warnings);
    let of_reference = of_reference.map(|warning| format!("the reference: {warning}"));
    model.warnings().into_iter().chain(of_reference).map(Event::warning).for_each(&mut *notify);
    let extent = fitted(options.extent, model, notify)?;
    let windows = corpus::windows(&[text.into()], &model.tokenizer()?, (extent, Spacing::Consecutive), notify)?;
    if let Some(reference) = &options.reference {
        ensure_same_vocabulary(model, reference, &windows)?;
    }
    let models: Vec<&Checkpoint> = std::iter::once(model).chain(&options.reference).collect();
    let widths: usize = models.iter().map(|model| model.architecture.hidden).sum();
    memory::ensure_room(4 * (corpus::count(&windows) * widths) as u64, "evaluation")?;
    let weights =
        models.iter().flat_map(|model| model.architecture.linear_layers()).map(|layer| layer.weights() as f64);
    let mut tracker = Tracker::new(weights.sum(), notify);

    let mut ends = Vec::new();
    for (model, role) in models.iter().zip(["model", "reference"]) {
        let (architecture, mut states) = (&model.architecture, embed(model, &windows)?);
        let (rotations, blocks) = (rotations(architecture, &windows), architecture.blocks());
        for index in 0..blocks {
            Block::load(model, index)?.forward_all(&mut states, &rotations)?;
            tracker.advance(
                architecture.block_weights() as f64,
                format_args!("{role}: block {} of {blocks}", index + 1),
            )?;
        }
        ends.push(End { head: Head::load(model)?, states, width: architecture.hidden });
    }
    let vocabulary = model.architecture.vocabulary;
    let sums =
        parallel::map_sequences(windows.iter().enumerate(), |(index, tokens)| score(&ends, index, tokens, vocabulary))?;
    tracker.advance(models.iter().map(|model| model.architecture.head().weights() as f64).sum(), "the output head")?;

    let tokens = corpus::count(&windows) - windows.len();
    let mean = |term: fn(&Sums) -> f64| sums.iter().map(term).sum::<f64>() / tokens as f64;
    let comparison = options.reference.is_some().then(|| Comparison {
        reference_perplexity: mean(|sums| sums.reference_loss).exp(),
        kl_divergence: mean(|sums| sums.divergence).max(0.0),
        top1_agreement: mean(|sums| sums.agreements),
    });
    Ok(Evaluation { tokens, perplexity: mean(|sums| sums.loss).exp(), comparison })
}

fn ensure_same_vocabulary(model: &Checkpoint, reference: &Checkpoint, windows: &[Vec<u32>]) -> Result<()> {
    let (size, other_size) = (model.architecture.vocabulary, reference.architecture.vocabulary);
    ensure!(
        size == other_size,
        InvalidInput,
        "the model has a vocabulary of {size} tokens, and the reference of {other_size}"
    );
    let (own, Some(other)) = (model.tokenizer()?, reference.optional_tokenizer()?) else { return Ok(()) };
    let used: BTreeSet<u32> = windows.iter().flatten().copied().collect();
    match used.into_iter().find(|&token| own.piece(token) != other.piece(token)) {
        Some(token) => {
            Err(error!(InvalidInput, "the model and the reference have different vocabularies, as at token {token}"))
        }
        None => Ok(()),
    }
}

/// A model after its last block.
struct End {
    head: Head,
    states: Vec<Activations>,
    width: usize,
}

#[derive(Default)]
struct Sums {
    loss: f64,
    reference_loss: f64,
    divergence: f64,
    agreements: f64,
}

fn score(ends: &[End], window: usize, tokens: &[u32], vocabulary: usize) -> Result<Sums> {
    let (mut sums, mut logits) = (Sums::default(), vec![Vec::new(); ends.len()]);
    let mut probabilities = vec![0.0; vocabulary];
    for (run, labels) in tokens[1..].chunks(Head::RUN).enumerate() {
        for (End { head, states, width }, logits) in ends.iter().zip(&mut logits) {
            head.logits(&states[window].hidden[run * Head::RUN * width..][..labels.len() * width], logits)?;
        }
        for (position, label) in labels.iter().map(|&label| label as usize).enumerate() {
            let mut rows = logits.iter_mut().map(|logits| &mut logits[position * vocabulary..][..vocabulary]);
            let (Some(own), reference) = (rows.next(), rows.next()) else { break };
            normalize(own, &mut probabilities)?;
            sums.loss -= f64::from(own[label]);
            if let Some(reference) = reference {
                normalize(reference, &mut probabilities)?;
                sums.reference_loss -= f64::from(reference[label]);
                sums.agreements += f64::from(ops::argmax(own) == ops::argmax(reference));
                ops::subtract(reference, own);
                sums.divergence += f64::from(ops::dot(&probabilities, reference));
            }
        }
    }
    Ok(sums)
}

/// Turns logits into log-probabilities, and gives the probabilities too.
fn normalize(logits: &mut [f32], probabilities: &mut [f32]) -> Result<()> {
    ensure_finite(logits)?;
    probabilities.copy_from_slice(logits);
    let total = ops::softmax(probabilities, 1.0);
    logits.iter_mut().for_each(|logit| *logit -= total);
    Ok(())
}

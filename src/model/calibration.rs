//! The tokens that a model is calibrated on, and the statistics that they give its linear layers.

use std::path::PathBuf;

use super::architecture::{Architecture, LayerShape, PROJECTIONS, Stage};
use super::corpus::{self, Extent};
use super::net::{Activations, Block, Head, Network, Session, embed, parallel};
use super::progress::Tracker;
use super::rope::Rotations;
use super::sampler::{Filters, Sampler};
use super::staging::Store;
use super::{Checkpoint, Event};
use crate::encode::Covariance;
use crate::error::ensure;
use crate::{Error, Result, memory};

/// Tokens that join a covariance together.
const BATCH_TOKENS: usize = 2048;
/// While a model writes its own text, its key-value cache and its loaded blocks each stay within this.
const SAMPLING_BYTES: usize = 2 << 30;
/// Writing a token costs about this many times as much as reading one.
const SAMPLING_COST: f64 = 1.5;

/// Which text a model is calibrated on, and how much of it.
#[derive(Clone, Debug)]
pub struct Calibration {
    file: Option<PathBuf>,
    extent: Extent,
    pub(super) seed: u64,
}

impl Default for Calibration {
    fn default() -> Self {
        Self { file: None, extent: Extent { samples: 64, context: 512 }, seed: 0 }
    }
}

impl Calibration {
    /// 64 sequences of 512 tokens that the model writes itself, from seed 0.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the sequences from the start of a file of plain text or JSON Lines instead.
    pub fn file(self, path: impl Into<PathBuf>) -> Self {
        Self { file: Some(path.into()), ..self }
    }

    /// Sets the number of sequences.
    pub fn samples(self, samples: usize) -> Self {
        Self { extent: Extent { samples, ..self.extent }, ..self }
    }

    /// Sets the tokens in each sequence.
    pub fn context(self, context: usize) -> Self {
        Self { extent: Extent { context, ..self.extent }, ..self }
    }

    /// Seeds the model's own text, and the labels from which sensitivities are measured.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Does the quick part: everything but sampling.
    pub(super) fn prepare(&self, model: &Checkpoint, notify: &mut dyn FnMut(Event)) -> Result<Source> {
        model.warning().into_iter().for_each(&mut *notify);
        let extent = self.extent.fitted(model, notify)?;
        let Some(path) = &self.file else {
            let opening = model.optional_tokenizer()?.map(|tokenizer| tokenizer.opening()).transpose()?;
            let (samples, context) = (extent.samples, extent.context);
            return Ok(Source::Sampled { samples, context, seed: self.seed, opening: opening.unwrap_or_default() });
        };
        corpus::windows(path, model, extent, notify).map(Source::Read)
    }
}

/// Calibration tokens, or all that is needed to make them.
#[derive(Hash)]
pub(super) enum Source {
    Read(Vec<Vec<u32>>),
    Sampled { samples: usize, context: usize, seed: u64, opening: Vec<u32> },
}

impl Source {
    pub fn extent(&self) -> Extent {
        match *self {
            Self::Read(ref windows) => Extent { samples: windows.len(), context: windows[0].len() },
            Self::Sampled { samples, context, .. } => Extent { samples, context },
        }
    }

    /// What [`Source::windows`] costs.
    pub fn work(&self, architecture: &Architecture) -> f64 {
        let weights: usize = architecture.linear_layers().map(|layer| layer.weights()).sum();
        if matches!(self, Self::Read(_)) { 0.0 } else { SAMPLING_COST * self.extent().tokens() as f64 * weights as f64 }
    }

    /// Each sampled sequence starts from a random token, so that they spread over topics, and goes on unfiltered.
    /// They are written in batches, which are kept in `store` if there is one.
    pub fn windows(
        &self,
        model: &Checkpoint,
        store: Option<&Store>,
        tracker: &mut Tracker<'_>,
    ) -> Result<Vec<Vec<u32>>> {
        let (samples, context, seed, opening) = match self {
            Self::Read(windows) => return Ok(windows.clone()),
            Self::Sampled { samples, context, seed, opening } => (*samples, *context, *seed, opening),
        };
        let architecture = &model.architecture;
        let per_sequence = context * Session::bytes_per_token(architecture) + 4 * architecture.vocabulary;
        let batch = samples.div_ceil(samples.div_ceil((SAMPLING_BYTES / per_sequence).max(1)));
        memory::ensure_room((batch * per_sequence) as u64, "sampling calibration text")?;

        let (work_per_sequence, mut loaded, mut windows) = (self.work(architecture) / samples as f64, None, Vec::new());
        for first in (0..samples).step_by(batch) {
            let (indices, name) = (first..samples.min(first + batch), format!("tokens-{first}"));
            let work = work_per_sequence * indices.len() as f64;
            if let Some(store) = store.filter(|store| store.has(&name)) {
                tracker.skip(work);
                windows.extend(store.tokens(&name)?);
                continue;
            }
            let network = match &mut loaded {
                Some(network) => network,
                empty => empty.insert(sampling_network(model)?),
            };
            let samplers = indices.map(|index| Sampler::new(Filters::NONE, seed, index));
            let mut step = || tracker.advance(work / (context - 1) as f64, "sampling calibration text");
            let written = sample(network, architecture, samplers, opening, context, &mut step)?;
            store.map(|store| store.save_tokens(&name, &written)).transpose()?;
            windows.extend(written);
        }
        Ok(windows)
    }
}

fn sampling_network(model: &Checkpoint) -> Result<Network> {
    // Streaming loads every block again for each token, which a GGUF file would spend days on.
    let bytes = model.tensors().map(|(_, bytes, _)| bytes).sum::<usize>();
    if model.is_slow_to_load() {
        memory::ensure_room(bytes as u64, "sampling from a GGUF file, which a calibration file would avoid,")?;
    }
    if model.is_slow_to_load() || bytes <= SAMPLING_BYTES { Network::resident(model) } else { Network::streamed(model) }
}

/// One sequence of `context` tokens from each sampler. `step` is called after each position.
fn sample(
    network: &Network,
    architecture: &Architecture,
    samplers: impl Iterator<Item = Sampler>,
    opening: &[u32],
    context: usize,
    step: &mut dyn FnMut() -> Result<()>,
) -> Result<Vec<Vec<u32>>> {
    let start = |mut sampler: Sampler| ([opening, &[sampler.uniform(architecture.vocabulary)]].concat(), sampler);
    let mut sequences: Vec<(Vec<u32>, Sampler)> = samplers.map(start).collect();
    let (mut session, mut logits) = (Session::new(architecture, sequences.len(), context), Vec::new());
    for position in 0..context - 1 {
        let latest: Vec<u32> = sequences.iter().map(|(tokens, _)| tokens[position]).collect();
        let hidden = network.step(&mut session, &latest)?;
        if position >= opening.len() {
            network.head.logits(hidden, &mut logits)?;
            let rows = sequences.iter_mut().zip(logits.chunks_mut(architecture.vocabulary));
            parallel::map_sequences(rows, |((tokens, sampler), logits)| {
                sampler.draw(logits).map(|token| tokens.push(token))
            })?;
        }
        step()?;
    }
    Ok(sequences.into_iter().map(|(tokens, _)| tokens).collect())
}

/// The rotations of the longest window.
pub(super) fn rotations(architecture: &Architecture, windows: &[Vec<u32>]) -> Rotations {
    architecture.rope.rotations(0..windows.iter().map(Vec::len).max().unwrap_or(0))
}

/// The memory of one token's [`Activations`] at their widest.
pub(super) fn stream_bytes(architecture: &Architecture) -> u64 {
    let Architecture { hidden, intermediate, heads, .. } = *architecture;
    4 * (hidden + intermediate.max(hidden).max(heads.query_width())) as u64
}

/// The covariance of the sequences that are the input of `layer`.
pub(super) fn covariance<'a>(
    layer: &LayerShape,
    sequences: impl IntoIterator<Item = &'a Vec<f32>>,
) -> Result<Covariance> {
    let about = |cause: Error| cause.about(format_args!("the input of `{}`", layer.name));
    let (mut covariance, mut batch) = (Covariance::new(layer.inputs)?, Vec::new());
    for sequence in sequences {
        if batch.len() + sequence.len() > BATCH_TOKENS * layer.inputs {
            covariance.add(&batch).map_err(about)?;
            batch.clear();
        }
        batch.extend_from_slice(sequence);
    }
    covariance.add(&batch).map_err(about)?;
    Ok(covariance)
}

/// Calibrates a dense model block by block, and shows `visit` each linear layer whose module name passes `filter`.
///
/// `visit` gets the name, the weights as [N, K] in row-major order, and the covariance of the layer's input. Layers
/// come in the order in which they run, with `lm_head` last, and the work stops after the last that is wanted.
pub fn for_each_layer<E: From<Error>>(
    model: &Checkpoint,
    calibration: &Calibration,
    filter: impl Fn(&str) -> bool,
    mut visit: impl FnMut(&str, &[f32], &Covariance) -> Result<(), E>,
    mut notify: impl FnMut(Event),
) -> Result<(), E> {
    let architecture = &model.architecture;
    let (blocks, source) = prepare_visits(model, calibration, &filter, &mut notify)?;
    let block_work = source.extent().tokens() as f64 * architecture.block_weights() as f64;
    let mut tracker = Tracker::new(source.work(architecture) + blocks as f64 * block_work, &mut notify);
    let windows = source.windows(model, None, &mut tracker)?;
    let (mut states, rotations) = (embed(model, &windows)?, rotations(architecture, &windows));

    let mut show = |mut layers: Vec<LayerShape>, states: &[Activations]| {
        layers.retain(|layer| filter(&layer.name));
        let Some(first) = layers.first() else { return Ok(()) };
        let covariance = covariance(first, states.iter().map(|state| &state.input))?;
        layers.iter().try_for_each(|layer| visit(&layer.name, &model.reader()?.weights(layer)?, &covariance))
    };
    for index in 0..blocks {
        let block = Block::load(model, index)?;
        states.iter_mut().for_each(|state| block.enter(state));
        for stage in Stage::ALL {
            show(stage.projections().map(|projection| architecture.projection(index, projection)).collect(), &states)?;
            block.advance_all(stage, &mut states, &rotations)?;
        }
        tracker.advance(block_work, format_args!("calibrating block {} of {blocks}", index + 1))?;
    }
    if filter(&architecture.head().name) {
        let head = Head::load(model)?;
        states.iter_mut().for_each(|state| head.enter(state));
        show(vec![architecture.head()], &states)?;
    }
    Ok(())
}

/// How many blocks must run, and on what.
fn prepare_visits(
    model: &Checkpoint,
    calibration: &Calibration,
    filter: &dyn Fn(&str) -> bool,
    notify: &mut dyn FnMut(Event),
) -> Result<(usize, Source)> {
    model.ensure_dense()?;
    let architecture = &model.architecture;
    let names: Vec<String> = architecture.linear_layers().map(|layer| layer.name).collect();
    let count = names.iter().rposition(|name| filter(name)).map_or(0, |last| last + 1);
    ensure!(count > 0, InvalidInput, "no linear layer is selected; they have names such as `{}`", names[0]);
    let source = calibration.prepare(model, notify)?;
    memory::ensure_room(source.extent().tokens() as u64 * stream_bytes(architecture), "calibration")?;
    Ok((count.div_ceil(PROJECTIONS.len()).min(architecture.blocks()), source))
}

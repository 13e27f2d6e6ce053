//! The tokens that a model is calibrated on: read from a file, or written by the model itself.

use super::net::{Network, Session, parallel};
use super::sampler::{Filters, Sampler};
use crate::error::ensure;
use crate::model::checkpoint::architecture::Architecture;
use crate::model::progress::Tracker;
use crate::model::recipe::store::Store;
use crate::model::text::corpus::{self, Extent, Spacing};
use crate::model::text::script::{Script, Turn};
use crate::model::{Calibration, Checkpoint, Event};
use crate::{Result, cpu, memory};

const MOST_TOKENS: usize = 1 << 24;
/// While a model writes its own text, its key-value cache and its loaded blocks each stay within this.
const SAMPLING_BYTES: usize = 2 << 30;
/// Writing a token costs about this many times as much as reading one.
const SAMPLING_COST: f64 = 1.5;

/// Checks the sizes, and shortens the context to what the model was trained on.
pub fn fitted(extent: Extent, model: &Checkpoint, notify: &mut dyn FnMut(Event)) -> Result<Extent> {
    let Extent { samples, context } = extent;
    ensure!(
        samples >= 1 && context >= 2 && samples.saturating_mul(context) <= MOST_TOKENS,
        InvalidInput,
        "{samples} samples of {context} tokens are outside the limits: at least 1 of 2, and \
         at most {MOST_TOKENS} tokens in all"
    );
    let most = model.architecture.positions.max(2);
    if context > most {
        notify(Event::warning(format!("the context is cut from {context} to the model's {most} positions")));
    }
    let (context, architecture) = (context.min(most), &model.architecture);
    // Each running sequence holds its gate, up and their product, or their like in attention.
    let widest = architecture.intermediate.max(architecture.heads.query_width()).max(architecture.hidden);
    let running = 12 * (samples.min(cpu::threads()) * context) as u64 * widest as u64;
    memory::ensure_room(running, &format!("a context of {context} tokens"))?;
    Ok(Extent { samples, context })
}

/// Calibration tokens, or all that is needed to make them.
#[derive(Hash)]
pub enum Source {
    Read(Vec<Vec<u32>>),
    Sampled { samples: usize, context: usize, seed: u64, opening: Vec<u32>, script: Option<Script> },
}

impl Source {
    /// Does the quick part: everything but sampling.
    pub fn new(calibration: &Calibration, model: &Checkpoint, notify: &mut dyn FnMut(Event)) -> Result<Self> {
        model.ensure_runnable()?;
        model.warnings().into_iter().map(Event::warning).for_each(&mut *notify);
        let extent = fitted(calibration.extent, model, notify)?;
        let tokenizer = model.tokenizer()?;
        if !calibration.files.is_empty() {
            return corpus::windows(&calibration.files, &tokenizer, (extent, Spacing::Spread), notify).map(Self::Read);
        }
        let (Extent { samples, context }, opening) = (extent, tokenizer.opening()?);
        Ok(Self::Sampled {
            samples,
            context,
            seed: calibration.seed,
            opening,
            script: Script::new(&tokenizer, context),
        })
    }

    pub fn extent(&self) -> Extent {
        match *self {
            Self::Read(ref windows) => {
                Extent { samples: windows.len(), context: windows.iter().map(Vec::len).max().unwrap_or(0) }
            }
            Self::Sampled { samples, context, .. } => Extent { samples, context },
        }
    }

    /// What [`Source::windows`] costs.
    pub fn work(&self, architecture: &Architecture) -> f64 {
        let weights: usize = architecture.linear_layers().map(|layer| layer.weights()).sum();
        if matches!(self, Self::Read(_)) { 0.0 } else { SAMPLING_COST * self.extent().tokens() as f64 * weights as f64 }
    }

    /// Each sampled sequence starts from a random token, so that they spread over topics, and goes on unfiltered. With
    /// a chat template, half are conversations instead. They are written in batches, which are kept in `store` if there
    /// is one.
    pub fn windows(
        &self,
        model: &Checkpoint,
        store: Option<&Store>,
        tracker: &mut Tracker<'_>,
    ) -> Result<Vec<Vec<u32>>> {
        let (samples, context, seed, opening, script) = match self {
            Self::Read(windows) => return Ok(windows.clone()),
            Self::Sampled { samples, context, seed, opening, script } => (*samples, *context, *seed, opening, script),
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
            let start = |index: usize| {
                let mut sampler = Sampler::new(Filters::NONE, seed, index);
                let script = script.as_ref().filter(|_| Script::is_followed_by(index));
                let plain = || [&opening[..], &[sampler.uniform(architecture.vocabulary)]].concat();
                let tokens = script.map_or_else(plain, |script| script.opening.clone());
                Sequence { tokens, sampler, script, turn: Turn::default() }
            };
            let mut step = || tracker.advance(work / (context - 1) as f64, "sampling calibration text");
            let written = sample(network, indices.map(start).collect(), context, &mut step)?;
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

struct Sequence<'a> {
    /// It may be ahead of the model, with tokens that are not the model's to choose.
    tokens: Vec<u32>,
    sampler: Sampler,
    script: Option<&'a Script>,
    turn: Turn,
}

/// Writes each sequence to `context` tokens. `step` is called after each position.
fn sample(
    network: &Network,
    mut sequences: Vec<Sequence<'_>>,
    context: usize,
    step: &mut dyn FnMut() -> Result<()>,
) -> Result<Vec<Vec<u32>>> {
    let architecture = network.architecture();
    let (mut session, mut logits) = (Session::new(architecture, sequences.len(), context), Vec::new());
    for position in 0..context - 1 {
        let latest: Vec<u32> = sequences.iter().map(|sequence| sequence.tokens[position]).collect();
        network.head.logits(network.step(&mut session, &latest)?, &mut logits)?;
        let rows = sequences.iter_mut().zip(logits.chunks_mut(architecture.vocabulary));
        let due = rows.filter(|(sequence, _)| sequence.tokens.len() == position + 1);
        parallel::map_sequences(due, |(Sequence { tokens, sampler, script, turn }, logits)| {
            let token = sampler.draw(logits)?;
            match script {
                Some(script) => turn.write(script, token, tokens),
                None => tokens.push(token),
            }
            Ok(())
        })?;
        step()?;
    }
    Ok(sequences.iter().map(|sequence| sequence.tokens[..context].to_vec()).collect())
}

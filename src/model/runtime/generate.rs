//! A loaded model that answers prompts.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::ControlFlow;
use std::time::Instant;

use serde_json::{Value, json};

use super::net::{Network, Session};
use super::sampler::{Filters, Sampler, penalize};
use super::stored_settings::{StoredSettings, ensure_applicable};
use crate::error::ensure;
use crate::format::origin::Origin;
use crate::model::Checkpoint;
use crate::model::text::settings::{Object, Settings};
use crate::model::text::tokenizer::Tokenizer;
use crate::{Result, memory};

const DEFAULT_MAX_TOKENS: usize = 256;
/// Prompt tokens that go through the model together.
const PROMPT_RUN: usize = 512;
/// The answer's share of the key-value cache is reserved up to this length, and grows beyond it.
const RESERVED_TOKENS: usize = 1024;

/// Settings for [`Model::generate`].
///
/// Settings that are not given come from the model's `generation_config.json`. Failing that, the
/// temperature is 0.7, top-k 40 and top-p 0.95, and there is no repetition penalty.
#[derive(Clone, Debug, Default)]
pub struct GenerateOptions {
    max_tokens: Option<usize>,
    temperature: Option<f32>,
    top_k: Option<usize>,
    top_p: Option<f32>,
    repetition_penalty: Option<f32>,
    seed: u64,
    system: Option<String>,
    is_raw: bool,
    ignores_end: bool,
    ignores_stored: bool,
}

impl GenerateOptions {
    /// Up to 256 tokens, or as many as the model's settings allow, from seed 0, with the prompt as a user's message in
    /// the model's chat template.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the most tokens to generate.
    pub fn max_tokens(self, max_tokens: usize) -> Self {
        Self { max_tokens: Some(max_tokens), ..self }
    }

    /// Sets what the logits are divided by. Zero takes the likeliest token, after any repetition penalty.
    pub fn temperature(self, temperature: f32) -> Self {
        Self { temperature: Some(temperature), ..self }
    }

    /// Draws from this many of the likeliest tokens. Zero means all.
    pub fn top_k(self, top_k: usize) -> Self {
        Self { top_k: Some(top_k), ..self }
    }

    /// Draws from the fewest tokens that hold this share of the probability, from 0 to 1.
    pub fn top_p(self, top_p: f32) -> Self {
        Self { top_p: Some(top_p), ..self }
    }

    /// Makes the tokens of the prompt and of the answer so far less likely, by this factor on their logits.
    pub fn repetition_penalty(self, penalty: f32) -> Self {
        Self { repetition_penalty: Some(penalty), ..self }
    }

    /// Seeds the draws.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Puts a system message before the prompt. It needs a chat template.
    pub fn system(self, message: impl Into<String>) -> Self {
        Self { system: Some(message.into()), ..self }
    }

    /// Continues the prompt as it is, as always happens for a model without a chat template.
    pub fn raw(self, is_raw: bool) -> Self {
        Self { is_raw, ..self }
    }

    /// Whether the settings of the model's `generation_config.json` are applied, as they are by default. One that
    /// cannot be, such as `num_beams`, is then an error. Its end tokens count either way.
    pub fn generation_config(self, is_applied: bool) -> Self {
        Self { ignores_stored: !is_applied, ..self }
    }

    /// Goes on past the model's end tokens, for measuring speed.
    pub fn ignore_eos(self, ignores_end: bool) -> Self {
        Self { ignores_end, ..self }
    }

    fn filters(&self, stored: Filters) -> Result<Filters> {
        let (temperature, top_p) = (self.temperature.unwrap_or(stored.temperature), self.top_p.unwrap_or(stored.top_p));
        ensure!(
            (0.0..f32::INFINITY).contains(&temperature),
            InvalidInput,
            "the temperature must be 0 or more, not {temperature}"
        );
        ensure!((0.0..=1.0).contains(&top_p), InvalidInput, "top-p must be from 0 to 1, not {top_p}");
        ensure!(self.max_tokens != Some(0), InvalidInput, "the most tokens to generate must be 1 or more");
        Ok(Filters { temperature, top_p, top_k: self.top_k.unwrap_or(stored.top_k), ..stored })
    }
}

/// Why generation ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StopReason {
    /// The model wrote an end token.
    EndToken,
    /// [`GenerateOptions::max_tokens`] was reached.
    MaxTokens,
    /// The model's positions ran out.
    ContextFull,
    /// The caller asked to stop.
    Caller,
}

/// The result of [`Model::generate`].
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Generation {
    /// The whole answer.
    pub text: String,
    /// The prompt's tokens, with those of the template.
    pub prompt_token_ids: Vec<u32>,
    /// The answer's tokens, without the end token.
    pub token_ids: Vec<u32>,
    /// Why it ended.
    pub stop_reason: StopReason,
    /// The speed of reading the prompt.
    pub prompt_tokens_per_second: f64,
    /// The speed of writing, with sampling and decoding counted. It is `None` if only one token was drawn, since
    /// that one comes with the prompt.
    pub tokens_per_second: Option<f64>,
    /// What may have made the answer differ from the one intended, such as a template that changes the prompt.
    pub warnings: Vec<String>,
}

/// A model in memory. Packed layers stay packed, and dense ones stay in their mapped files.
pub struct Model {
    network: Network,
    tokenizer: Tokenizer,
    generation_config: Object,
    /// The files that the dense layers are mapped from.
    origins: Vec<Origin>,
    end_tokens: Vec<u32>,
}

impl Model {
    /// Loads every block, and the tokenizer.
    pub fn load(checkpoint: &Checkpoint) -> Result<Self> {
        checkpoint.ensure_runnable()?;
        let (tokenizer, generation_config) = (checkpoint.tokenizer()?, checkpoint.generation_config()?);
        let files = [&generation_config, &checkpoint.config];
        let mut end_tokens = files.map(|file| Settings(file).token_ids("eos_token_id")).concat();
        end_tokens.extend(tokenizer.end_token());
        let origins = checkpoint.weight_files().iter().map(|path| Origin::open(path)).collect::<Result<_>>()?;
        Ok(Self { network: Network::resident(checkpoint)?, tokenizer, generation_config, origins, end_tokens })
    }

    /// The number of logits for each token.
    pub fn vocabulary_size(&self) -> usize {
        self.network.architecture().vocabulary
    }

    /// The tokens of `text`, after any that the tokenizer opens a text with.
    pub fn tokenize(&self, text: &str) -> Result<Vec<u32>> {
        Ok([self.tokenizer.opening()?, self.tokenizer.encode(text)?].concat())
    }

    /// The logits after each of `tokens`, as [tokens, vocabulary] in row-major order.
    pub fn logits(&self, tokens: &[u32]) -> Result<Vec<f32>> {
        let (mut session, size) = (self.session(tokens, 0)?, self.vocabulary_size());
        let (mut all, mut logits) = (memory::zeroed(tokens.len() * size, "the logits")?, Vec::new());
        for (run, target) in tokens.chunks(PROMPT_RUN).zip(all.chunks_mut(PROMPT_RUN * size)) {
            self.network.head.logits(self.network.step(&mut session, run)?, &mut logits)?;
            target.copy_from_slice(&logits);
        }
        Ok(all)
    }

    /// Answers `prompt`. `on_text` gets each piece of the answer as soon as it is whole characters.
    pub fn generate(
        &self,
        prompt: &str,
        options: &GenerateOptions,
        mut on_text: impl FnMut(&str) -> ControlFlow<()>,
    ) -> Result<Generation> {
        self.run(prompt, options, &mut on_text)
    }

    fn run(
        &self,
        prompt: &str,
        options: &GenerateOptions,
        on_text: &mut dyn FnMut(&str) -> ControlFlow<()>,
    ) -> Result<Generation> {
        let architecture = self.network.architecture();
        let (empty, about) = (Object::new(), |cause: crate::Error| cause.about("generation_config.json"));
        let settings = Settings(if options.ignores_stored { &empty } else { &self.generation_config });
        let stored = StoredSettings::new(settings).map_err(about)?;
        let filters = options.filters(stored.filters)?;
        ensure_applicable(settings, filters.temperature > 0.0).map_err(about)?;
        let mut sampler = Sampler::new(filters, options.seed, 0);
        let penalty = options.repetition_penalty.unwrap_or(stored.repetition_penalty);
        ensure!(
            penalty > 0.0 && penalty.is_finite(),
            InvalidInput,
            "the repetition penalty must be above 0, not {penalty}"
        );
        let mut warnings = Vec::new();
        let (prompt_tokens, is_chat) = self.prompt_tokens(prompt, options, &mut warnings)?;
        let max_tokens = options.max_tokens.or(stored.lengths(prompt_tokens.len())[1]).unwrap_or(DEFAULT_MAX_TOKENS);
        ensure!(max_tokens > 0, InvalidInput, "generation_config.json leaves no room for an answer: give --max-tokens");

        let mut session = self.session(&prompt_tokens, max_tokens.min(RESERVED_TOKENS))?;
        let (mut logits, mut seen, mut all) = (Vec::new(), BTreeSet::new(), Vec::new());
        let mut feed = |tokens: &[u32]| {
            for run in tokens.chunks(PROMPT_RUN) {
                let hidden = self.network.step(&mut session, run)?;
                self.network.head.logits(&hidden[hidden.len() - architecture.hidden..], &mut logits)?;
            }
            seen.extend(tokens);
            all.extend(tokens);
            penalize(&mut logits, &seen, penalty);
            stored.apply(&mut logits, &all, prompt_tokens.len(), &self.end_tokens);
            sampler.draw(&mut logits)
        };
        // A continuation is decoded after the prompt's last token, since SentencePiece drops a text's first space.
        let context = if is_chat { &[] } else { &prompt_tokens[prompt_tokens.len() - 1..] };
        let mut answer = self.tokenizer.decoder(context)?;

        let started = Instant::now();
        let mut token = feed(&prompt_tokens)?;
        let (prompt_seconds, started) = (started.elapsed().as_secs_f64(), Instant::now());
        let (mut text, mut tokens, mut steps) = (String::new(), Vec::new(), 0);
        let stop_reason = loop {
            if !options.ignores_end && self.end_tokens.contains(&token) {
                break StopReason::EndToken;
            }
            tokens.push(token);
            let piece = answer.push(token)?;
            text += &piece;
            if !piece.is_empty() && on_text(&piece).is_break() {
                break StopReason::Caller;
            } else if tokens.len() == max_tokens {
                break StopReason::MaxTokens;
            } else if prompt_tokens.len() + tokens.len() > architecture.positions {
                break StopReason::ContextFull;
            }
            token = feed(&[token])?;
            steps += 1;
        };
        let tokens_per_second = (steps > 0).then(|| f64::from(steps) / started.elapsed().as_secs_f64());
        let prompt_tokens_per_second = prompt_tokens.len() as f64 / prompt_seconds;
        Ok(Generation {
            text,
            prompt_token_ids: prompt_tokens,
            token_ids: tokens,
            stop_reason,
            prompt_tokens_per_second,
            tokens_per_second,
            warnings,
        })
    }

    /// The tokens, and whether the chat template made them.
    fn prompt_tokens(
        &self,
        prompt: &str,
        options: &GenerateOptions,
        warnings: &mut Vec<String>,
    ) -> Result<(Vec<u32>, bool)> {
        const TAG: &str = "watersic0tag";
        let system = options.system.iter().map(|message| ("system", "system message", message.as_str()));
        let turns: Vec<_> = system.chain([("user", "prompt", prompt)]).collect();
        let render = |tagged: &str| {
            let message = |&(role, _, text): &(&str, &str, &str)| {
                let content = if role == tagged { format!("{TAG} {text} {TAG}") } else { text.into() };
                json!({"role": role, "content": content})
            };
            self.tokenizer.chat(&turns.iter().map(message).collect::<Vec<_>>(), &Value::Null, true)
        };
        if !options.is_raw
            && let Some(conversation) = render("")?
        {
            for &(role, what, text) in &turns {
                // A template may have words of its own that happen to be the message's.
                let is_kept = text.trim().is_empty() || render(role)?.is_some_and(|tagged| tagged != conversation);
                ensure!(is_kept, InvalidInput, "the model's chat template drops the {what}");
                if !conversation.contains(text.trim()) {
                    warnings.push(format!("the chat template changes the {what}"));
                }
            }
            return Ok((self.tokenizer.encode(&conversation)?, true));
        }
        ensure!(options.system.is_none(), InvalidInput, "a system message needs a chat template, and none is in use");
        Ok((self.tokenize(prompt)?, false))
    }

    /// Checks a prompt, and makes room for it and `more` tokens.
    fn session(&self, prompt: &[u32], more: usize) -> Result<Session> {
        self.origins.iter().try_for_each(Origin::ensure_unchanged)?;
        let architecture = self.network.architecture();
        let (count, most, size) = (prompt.len(), architecture.positions, architecture.vocabulary);
        ensure!(count > 0, InvalidInput, "the prompt is empty");
        ensure!(count <= most, InvalidInput, "the prompt has {count} tokens, and the model has only {most} positions");
        let largest = prompt.iter().copied().max().unwrap_or(0);
        ensure!((largest as usize) < size, InvalidInput, "token {largest} is outside the vocabulary of {size}");
        memory::ensure_room(((count + more) * Session::bytes_per_token(architecture)) as u64, "the key-value cache")?;
        Ok(Session::new(architecture, 1, count + more))
    }
}

impl fmt::Debug for Model {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Model").field("vocabulary_size", &self.vocabulary_size()).finish_non_exhaustive()
    }
}

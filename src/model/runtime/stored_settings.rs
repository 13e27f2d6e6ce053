//! What a model's `generation_config.json` asks for. Whatever changes an answer is applied or refused.

use std::collections::BTreeSet;

use serde_json::Value;

use super::sampler::Filters;
use crate::Result;
use crate::error::error;
use crate::model::text::json;
use crate::model::text::settings::Settings;

/// Where neither the caller nor the file says otherwise.
const DEFAULT_FILTERS: Filters = Filters { temperature: 0.7, top_k: 40, top_p: 0.95, min_p: 0.0 };
/// Far below any logit, and finite even when added up over a vocabulary.
const BANNED_LOGIT: f32 = -1e20;

/// The settings of transformers and vLLM that change an answer and cannot be applied, each with the number that turns
/// it off. Null, false and an empty list turn any of them off.
const REFUSED: [(&str, Option<f64>); 16] = [
    ("constraints", None),
    ("dola_layers", None),
    ("encoder_no_repeat_ngram_size", Some(0.0)),
    ("encoder_repetition_penalty", Some(1.0)),
    ("exponential_decay_length_penalty", None),
    ("force_words_ids", None),
    ("forced_bos_token_id", None),
    ("forced_eos_token_id", None),
    ("guidance_scale", Some(1.0)),
    ("max_time", None),
    ("num_beams", Some(1.0)),
    ("penalty_alpha", Some(0.0)),
    ("sequence_bias", None),
    ("stop_strings", None),
    ("token_healing", None),
    ("watermarking_config", None),
];
/// The same for those that matter only where tokens are drawn at random.
const REFUSED_FOR_DRAWS: [(&str, Option<f64>); 4] =
    [("epsilon_cutoff", Some(0.0)), ("eta_cutoff", Some(0.0)), ("top_h", None), ("typical_p", Some(1.0))];

pub struct StoredSettings {
    pub filters: Filters,
    pub repetition_penalty: f32,
    /// What is taken from the logit of a token that the answer has: once, and for each time.
    presence_penalty: f32,
    frequency_penalty: f32,
    /// Runs of tokens that must not be written.
    banned: Vec<Vec<u32>>,
    banned_at_first: Vec<u32>,
    /// No run of so many tokens may occur twice, unless it is zero.
    unique_run: usize,
    /// The least and the most tokens: of the answer, and else with the prompt.
    lengths: [[Option<usize>; 2]; 2],
}

impl StoredSettings {
    pub fn new(settings: Settings<'_>) -> Result<Self> {
        let stored = |key, default: f32| settings.number(key).map(|value| value.map_or(default, |value| value as f32));
        let signed = |key| settings.get(key).and_then(Value::as_f64).unwrap_or(0.0) as f32;
        let count = |key| settings.number(key).map(|count| count.map(|count| count as usize));
        let is_greedy = settings.flag("do_sample")? == Some(false);
        let top_k = settings.get("top_k").and_then(Value::as_f64);
        let filters = Filters {
            temperature: if is_greedy { 0.0 } else { stored("temperature", DEFAULT_FILTERS.temperature)? },
            top_k: top_k.map_or(DEFAULT_FILTERS.top_k, |count| count as usize),
            top_p: stored("top_p", DEFAULT_FILTERS.top_p)?,
            min_p: stored("min_p", DEFAULT_FILTERS.min_p)?.min(1.0),
        };
        let words = settings.get("bad_words_ids").map(|words| serde_json::from_value(words.clone())).transpose();
        let words: Option<Vec<Vec<u32>>> =
            words.map_err(|_| error!(InvalidInput, "`bad_words_ids` must be a list of lists of tokens"))?;
        let suppressed = settings.token_ids("suppress_tokens").into_iter().map(|token| vec![token]);
        Ok(Self {
            filters,
            repetition_penalty: settings.positive("repetition_penalty")?.unwrap_or(1.0) as f32,
            presence_penalty: signed("presence_penalty"),
            frequency_penalty: signed("frequency_penalty"),
            banned: suppressed.chain(words.into_iter().flatten()).collect(),
            banned_at_first: settings.token_ids("begin_suppress_tokens"),
            unique_run: count("no_repeat_ngram_size")?.unwrap_or(0),
            lengths: [
                [count("min_new_tokens")?, count("min_length")?],
                [count("max_new_tokens")?, count("max_length")?],
            ],
        })
    }

    /// The least and the most tokens of the answer to a prompt of so many.
    pub fn lengths(&self, prompt: usize) -> [Option<usize>; 2] {
        self.lengths.map(|[of_answer, of_all]| of_answer.or(of_all.map(|all| all.saturating_sub(prompt))))
    }

    /// Changes the logits that follow `tokens`, of which the first `prompt` are the prompt.
    pub fn apply(&self, logits: &mut [f32], tokens: &[u32], prompt: usize, end_tokens: &[u32]) {
        let answer = &tokens[prompt..];
        if self.presence_penalty != 0.0 || self.frequency_penalty != 0.0 {
            let mut seen = BTreeSet::new();
            for &token in answer {
                let presence = if seen.insert(token) { self.presence_penalty } else { 0.0 };
                logits[token as usize] -= presence + self.frequency_penalty;
            }
        }

        let repeats = (self.unique_run > 0).then(|| tokens.windows(self.unique_run)).into_iter().flatten();
        let runs = self.banned.iter().map(Vec::as_slice).chain(repeats).filter_map(<[u32]>::split_last);
        let completing = runs.filter(|(_, start)| tokens.ends_with(start)).map(|(last, _)| last);
        let at_first = self.banned_at_first.iter().filter(|_| answer.is_empty());
        let early_ends = end_tokens.iter().filter(|_| answer.len() < self.lengths(prompt)[0].unwrap_or(0));
        for &token in completing.chain(at_first).chain(early_ends) {
            if let Some(logit) = logits.get_mut(token as usize) {
                *logit = BANNED_LOGIT;
            }
        }
    }
}

/// Refuses a file with a setting that is on and cannot be applied.
pub fn ensure_applicable(settings: Settings<'_>, draws_at_random: bool) -> Result<()> {
    for (key, off) in REFUSED.into_iter().chain(REFUSED_FOR_DRAWS.into_iter().filter(|_| draws_at_random)) {
        if let Some(value) = settings.get(key).filter(|value| is_on(value, off)) {
            let advice = "--no-generation-config answers without that file's settings";
            return Err(error!(Unsupported, "`{key}` is {:.60}, which cannot be applied: {advice}", json::show(value)));
        }
    }
    Ok(())
}

fn is_on(value: &Value, off: Option<f64>) -> bool {
    match value {
        Value::Bool(flag) => *flag,
        Value::Number(number) => number.as_f64() != off,
        Value::Array(items) => !items.is_empty(),
        Value::Object(entries) => !entries.is_empty(),
        _ => true,
    }
}

//! What a model's `generation_config.json` asks for: what is applied, and what must be announced as unused.

use serde_json::Value;

use super::sampler::Filters;
use crate::Result;
use crate::model::text::json;
use crate::model::text::settings::Settings;

/// Where neither the caller nor the file says otherwise.
const DEFAULT_FILTERS: Filters = Filters { temperature: 0.7, top_k: 40, top_p: 0.95 };

/// The settings of transformers and vLLM that change an answer and are not applied, each with the number that turns
/// it off. Null, false and an empty list turn any of them off.
const UNUSED: [(&str, Option<f64>); 29] = [
    ("bad_words_ids", None),
    ("begin_suppress_tokens", None),
    ("constraints", None),
    ("dola_layers", None),
    ("encoder_no_repeat_ngram_size", Some(0.0)),
    ("encoder_repetition_penalty", Some(1.0)),
    ("epsilon_cutoff", Some(0.0)),
    ("eta_cutoff", Some(0.0)),
    ("exponential_decay_length_penalty", None),
    ("force_words_ids", None),
    ("forced_bos_token_id", None),
    ("forced_eos_token_id", None),
    ("frequency_penalty", Some(0.0)),
    ("guidance_scale", Some(1.0)),
    ("max_time", None),
    ("min_length", Some(0.0)),
    ("min_new_tokens", Some(0.0)),
    ("min_p", Some(0.0)),
    ("no_repeat_ngram_size", Some(0.0)),
    ("num_beams", Some(1.0)),
    ("penalty_alpha", Some(0.0)),
    ("presence_penalty", Some(0.0)),
    ("sequence_bias", None),
    ("stop_strings", None),
    ("suppress_tokens", None),
    ("token_healing", None),
    ("top_h", None),
    ("typical_p", Some(1.0)),
    ("watermarking_config", None),
];

pub struct StoredSettings {
    pub filters: Filters,
    pub repetition_penalty: f32,
    /// One for each setting that is on and not applied.
    pub warnings: Vec<String>,
    max_new_tokens: Option<u64>,
    max_length: Option<u64>,
}

impl StoredSettings {
    pub fn new(settings: Settings<'_>) -> Result<Self> {
        let stored = |key, default: f32| settings.number(key).map(|value| value.map_or(default, |value| value as f32));
        let is_greedy = settings.flag("do_sample")? == Some(false);
        let top_k = settings.get("top_k").and_then(Value::as_f64);
        let filters = Filters {
            temperature: if is_greedy { 0.0 } else { stored("temperature", DEFAULT_FILTERS.temperature)? },
            top_k: top_k.map_or(DEFAULT_FILTERS.top_k, |count| count as usize),
            top_p: stored("top_p", DEFAULT_FILTERS.top_p)?,
        };
        let warning = |(key, off)| Some(unused(key, settings.get(key).filter(|value| is_on(value, off))?));
        let length = |key| settings.get(key).and_then(Value::as_u64);
        Ok(Self {
            filters,
            repetition_penalty: settings.positive("repetition_penalty")?.unwrap_or(1.0) as f32,
            warnings: UNUSED.into_iter().filter_map(warning).collect(),
            max_new_tokens: length("max_new_tokens"),
            max_length: length("max_length"),
        })
    }

    /// Names the file's limit on the length, if it would have ended this answer elsewhere. `was_cut` tells whether our
    /// own default ended it.
    pub fn length_warning(&self, prompt: usize, answer: usize, was_cut: bool) -> Option<String> {
        let of_answer = self.max_new_tokens.map(|most| ("max_new_tokens", most, answer));
        let (key, most, length) = of_answer.or(self.max_length.map(|most| ("max_length", most, prompt + answer)))?;
        let differs = most < length as u64 || was_cut && most > length as u64;
        differs.then(|| unused(key, &most.into()))
    }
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

fn unused(key: &str, value: &Value) -> String {
    format!("generation_config.json sets `{key}` to {:.60}, which is not applied", json::show(value))
}

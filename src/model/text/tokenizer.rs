//! A model's tokenizer and chat template.

use jiff::tz::TimeZone;
use jiff::{Timestamp, Zoned};
use serde_json::{Value, json};

use super::settings::Object;
use super::template::Template;
use crate::Result;
use crate::error::{ensure, parse_with};

pub struct Tokenizer {
    inner: tokenizers::Tokenizer,
    /// The contents of `tokenizer_config.json`, and the special tokens that it leaves to `special_tokens_map.json`.
    settings: Object,
    template: Option<Template>,
    vocabulary: usize,
}

impl Tokenizer {
    /// `template` takes the place of the one in `settings`. `vocabulary` is the model's.
    pub fn new(definition: &str, settings: Object, template: Option<String>, vocabulary: usize) -> Result<Self> {
        let inner = parse_with("tokenizer.json", || {
            let mut inner = tokenizers::Tokenizer::from_bytes(definition)?;
            inner.with_padding(None).with_truncation(None)?;
            Ok::<_, tokenizers::Error>(inner)
        })?;
        let template = template.or_else(|| {
            let listed = settings.get("chat_template")?;
            let named = listed.as_array().and_then(|list| list.iter().find(|entry| entry["name"] == "default"));
            named.map_or(listed, |entry| &entry["template"]).as_str().map(String::from)
        });
        Ok(Self { inner, settings, template: template.map(Template::new), vocabulary })
    }

    /// The tokens of `text` alone.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>> {
        self.checked(self.run(text, false)?.get_ids())
    }

    /// The special tokens that the tokenizer puts before a text.
    pub fn opening(&self) -> Result<Vec<u32>> {
        let encoding = self.run("a", true)?;
        let count = encoding.get_special_tokens_mask().iter().take_while(|&&special| special == 1).count();
        self.checked(&encoding.get_ids()[..count])
    }

    fn run(&self, text: &str, with_special_tokens: bool) -> Result<tokenizers::Encoding> {
        parse_with("the text", || self.inner.encode_fast(text, with_special_tokens))
    }

    fn checked(&self, tokens: &[u32]) -> Result<Vec<u32>> {
        let (largest, size) = (tokens.iter().copied().max().unwrap_or(0), self.vocabulary);
        ensure!(
            (largest as usize) < size,
            InvalidInput,
            "the tokenizer gives token {largest}, but `vocab_size` is {size}"
        );
        Ok(tokens.to_vec())
    }

    pub fn piece(&self, token: u32) -> Option<String> {
        self.inner.id_to_token(token)
    }

    /// Whether a token is one of those that are never split, such as a template's marks.
    pub fn is_added(&self, token: u32) -> bool {
        self.inner.get_added_vocabulary().get_added_tokens_decoder().contains_key(&token)
    }

    fn decode(&self, tokens: &[u32]) -> Result<String> {
        parse_with("the model's output", || self.inner.decode(tokens, true))
    }

    /// Decodes the tokens that follow `context`.
    pub fn decoder(&self, context: &[u32]) -> Result<Decoder<'_>> {
        Ok(Decoder {
            tokenizer: self,
            tokens: context.to_vec(),
            shown: context.len(),
            shown_text: self.decode(context)?,
        })
    }

    pub fn end_token(&self) -> Option<u32> {
        self.inner.token_to_id(self.special("eos_token")?)
    }

    fn special(&self, key: &str) -> Option<&str> {
        let token = self.settings.get(key)?;
        token.get("content").unwrap_or(token).as_str()
    }

    pub fn has_template(&self) -> bool {
        self.template.is_some()
    }

    /// A conversation as the chat template writes it, if there is a template. `tools` is null or a list.
    pub fn chat(&self, messages: &[Value], tools: &Value, opens_answer: bool) -> Result<Option<String>> {
        let Some(template) = &self.template else { return Ok(None) };
        let mut variables =
            json!({"messages": messages, "add_generation_prompt": opens_answer, "tools": tools, "documents": null});
        for key in self.settings.keys().filter(|key| key.ends_with("_token")) {
            if let Some(token) = self.special(key) {
                variables[key] = token.into();
            }
        }
        // Calibration text must come out the same when a run is resumed on another day.
        let now =
            if opens_answer { Zoned::now() } else { Timestamp::constant(1_721_952_000, 0).to_zoned(TimeZone::UTC) };
        template.render(&variables, now).map(Some)
    }
}

/// Turns tokens into text as they come. The stream of `tokenizers` gives up where a stray byte changes how the
/// bytes before it decode, and a sampled model can write one at any time.
pub struct Decoder<'a> {
    tokenizer: &'a Tokenizer,
    /// The tokens of the last piece, which the next may depend on, and then those not shown yet.
    tokens: Vec<u32>,
    shown: usize,
    shown_text: String,
}

impl Decoder<'_> {
    /// The text that `token` completes. It is empty in the middle of a character.
    pub fn push(&mut self, token: u32) -> Result<String> {
        const LONGEST_WAIT: usize = 8;
        self.tokens.push(token);
        let text = self.tokenizer.decode(&self.tokens)?;
        let is_incomplete =
            text.ends_with(char::REPLACEMENT_CHARACTER) && self.tokens.len() - self.shown < LONGEST_WAIT;
        if is_incomplete || text == self.shown_text {
            return Ok(String::new());
        }
        self.tokens.drain(..self.shown);
        let alone = self.tokenizer.decode(&self.tokens)?;
        let piece = text.strip_prefix(&self.shown_text).unwrap_or(&alone).to_owned();
        (self.shown, self.shown_text) = (self.tokens.len(), alone);
        Ok(piece)
    }
}

//! From a file of plain text or JSON Lines to windows of tokens.

use std::path::Path;

use serde_json::Value;

use super::tokenizer::Tokenizer;
use super::{Checkpoint, Event, text};
use crate::error::{ensure, error};
use crate::{Result, cpu, memory};

const MOST_TOKENS: usize = 1 << 24;
/// The tokens just before a cut in the text may differ from those of the whole text.
const MARGIN_TOKENS: usize = 256;

/// What the tokenizer holds for each byte of text, at worst.
const TOKENIZER_BYTES: u64 = 128;

/// How much text is wanted.
#[derive(Clone, Copy, Debug)]
pub(super) struct Extent {
    pub samples: usize,
    pub context: usize,
}

impl Extent {
    /// Checks the sizes, and shortens the context to what the model was trained on.
    pub fn fitted(self, model: &Checkpoint, notify: &mut dyn FnMut(Event)) -> Result<Self> {
        let Self { samples, context } = self;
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
        Ok(Self { samples, context })
    }

    pub fn tokens(self) -> usize {
        self.samples * self.context
    }
}

/// Consecutive windows from the start of the file. Each begins as the tokenizer begins a text, and only the last
/// can be short.
pub(super) fn windows(
    path: &Path,
    model: &Checkpoint,
    extent: Extent,
    notify: &mut dyn FnMut(Event),
) -> Result<Vec<Vec<u32>>> {
    let tokenizer = model.tokenizer()?;
    let (content, is_whole) = text::read_start(path)?;
    let extension = path.extension().map(|extension| extension.to_ascii_lowercase());
    let named_json =
        extension.is_some_and(|extension| ["jsonl", "ndjson", "json"].iter().any(|&json| extension == json));
    ensure!(
        is_whole || !(named_json && content.trim_start().starts_with('[')),
        InvalidInput,
        "{} is a JSON list of more than {} MiB: save it as JSON Lines",
        path.display(),
        text::MOST_BYTES >> 20
    );
    let text = documents(content, named_json, &tokenizer).map_err(|cause| cause.about(path.display()))?;
    ensure!(!text.trim().is_empty(), InvalidInput, "{} holds no text", path.display());

    let opening = tokenizer.opening()?;
    let length = extent.context.saturating_sub(opening.len()).max(1);
    let tokens = first_tokens(&text, extent.samples * length, &tokenizer)?;
    // A chat template may have written the opening itself.
    let tokens = tokens.strip_prefix(&opening[..]).unwrap_or(&tokens);
    let windows = tokens.chunks(length).take(extent.samples).map(|chunk| [&opening, chunk].concat());
    let windows: Vec<_> = windows.filter(|window| window.len() > 1).collect();
    ensure!(!windows.is_empty(), InvalidInput, "{} holds fewer than two tokens", path.display());
    let (found, wanted) = (count(&windows), extent.tokens());
    if found < wanted {
        notify(Event::warning(format!("{} has only {found} of the {wanted} tokens asked for", path.display())));
    }
    Ok(windows)
}

pub(super) fn count(windows: &[Vec<u32>]) -> usize {
    windows.iter().map(Vec::len).sum()
}

/// At least `wanted` tokens, if there are as many, without tokenizing the rest of a large text.
fn first_tokens(text: &str, wanted: usize, tokenizer: &Tokenizer) -> Result<Vec<u32>> {
    let mut bytes = 5 * (wanted + MARGIN_TOKENS);
    loop {
        memory::ensure_room(TOKENIZER_BYTES * bytes.min(text.len()) as u64, &format!("tokenizing {wanted} tokens"))?;
        let tokens = tokenizer.encode(&text[..text.floor_char_boundary(bytes)])?;
        if bytes >= text.len() || tokens.len() >= wanted + MARGIN_TOKENS {
            return Ok(tokens);
        }
        bytes *= 2;
    }
}

/// The records' text, each starting on a new line, if `content` is JSON Lines or a JSON list. Otherwise itself.
fn documents(content: String, named_json: bool, tokenizer: &Tokenizer) -> Result<String> {
    let first_line = content.trim_start().lines().next().unwrap_or_default();
    if !named_json && !serde_json::from_str::<Value>(first_line).is_ok_and(|value| value.is_object()) {
        return Ok(content);
    }
    let (mut text, mut number, mut is_line_open) = (String::new(), 0, false);
    for value in serde_json::Deserializer::from_str(&content).into_iter::<Value>() {
        let value = value.map_err(|cause| error!(InvalidInput, "this is not valid JSON Lines ({cause})"))?;
        for record in value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice) {
            number += 1;
            let document = document(record, tokenizer).map_err(|cause| cause.about(format_args!("record {number}")))?;
            if std::mem::replace(&mut is_line_open, !document.ends_with('\n')) {
                text.push('\n');
            }
            text += &document.replace("\r\n", "\n");
        }
    }
    Ok(text)
}

fn document(record: &Value, tokenizer: &Tokenizer) -> Result<String> {
    if let Some(text) = [record, &record["text"], &record["content"]].into_iter().find_map(Value::as_str) {
        return Ok(text.into());
    }
    let Some(messages) = record["messages"].as_array() else {
        let keys: Vec<_> = record.as_object().into_iter().flat_map(|object| object.keys()).take(12).collect();
        return Err(error!(
            InvalidInput,
            "there is no string `text` or `content`, nor a list `messages`, among the keys {keys:?}"
        ));
    };
    tokenizer
        .chat(messages, false)?
        .ok_or_else(|| error!(InvalidInput, "`messages` need a chat template, and the model has none"))
}

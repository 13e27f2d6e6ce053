//! From a file of text or records to windows of tokens.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::path::Path;

use serde_json::Value;

use super::input::{self, Input};
use super::record::Record;
use super::tokenizer::Tokenizer;
use crate::error::ensure;
use crate::model::Event;
use crate::{Result, memory};

/// The tokens just before a cut in the text may differ from those of the whole text.
const MARGIN_TOKENS: usize = 256;
/// A first guess at the text that a token takes.
const BYTES_PER_TOKEN: usize = 5;
/// What the tokenizer holds for each byte of text, at worst.
const TOKENIZER_BYTES: u64 = 128;

/// Calibration reads up to so many times the tokens that it needs, and up to so many in all.
const MOST_SPREAD: usize = 16;
const SPREAD_TOKENS: usize = 1 << 19;

/// How much text is wanted.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Extent {
    pub samples: usize,
    pub context: usize,
}

#[doc(hidden)]
impl Extent {
    pub fn tokens(self) -> usize {
        self.samples * self.context
    }
}

/// Where in a text its windows lie.
#[derive(Clone, Copy)]
#[doc(hidden)]
pub enum Spacing {
    /// One after another from the start, as perplexity is usually measured.
    Consecutive,
    /// Evenly over a longer stretch. Neighbouring windows share their subject, so these teach more.
    Spread,
}

/// Windows of a file. Each begins as the tokenizer begins a text, and only the last can be short.
pub fn windows(
    path: &Path,
    tokenizer: &Tokenizer,
    (extent, spacing): (Extent, Spacing),
    notify: &mut dyn FnMut(Event),
) -> Result<Vec<Vec<u32>>> {
    let (name, mut said) = (input::name(path), HashSet::new());
    let mut warn = |warning: &str| {
        if said.insert(warning.to_owned()) {
            notify(Event::warning(format!("{name}: {warning}")));
        }
    };
    let opening = tokenizer.opening()?;
    let length = extent.context.saturating_sub(opening.len()).max(1);
    let input = Input::open(path, &mut warn)?;
    let needed = extent.samples * length;
    let reach = match spacing {
        Spacing::Consecutive => needed,
        Spacing::Spread => needed.max(SPREAD_TOKENS.min(MOST_SPREAD * needed)),
    };
    let mut start = Start::new(tokenizer, reach);
    let tokens = start.read(input, needed, &mut warn).map_err(|cause| cause.about(&name))?;
    ensure!(!start.text.trim().is_empty(), InvalidInput, "{name} holds no text");

    // A chat template may have written the opening itself.
    let tokens = tokens.strip_prefix(&opening[..]).unwrap_or(&tokens);
    let choices = (tokens.len().min(reach) / length).max(extent.samples);
    let chosen = (0..extent.samples).map_while(|turn| tokens.chunks(length).nth(turn * choices / extent.samples));
    let windows = chosen.map(|chunk| [&opening, chunk].concat());
    let windows: Vec<_> = windows.filter(|window| window.len() > 1).collect();
    ensure!(!windows.is_empty(), InvalidInput, "{name} holds fewer than two tokens");
    let (found, wanted) = (count(&windows), extent.tokens());
    if found < wanted {
        notify(Event::warning(format!("{name} has only {found} of the {wanted} tokens asked for")));
    }
    Ok(windows)
}

pub fn count(windows: &[Vec<u32>]) -> usize {
    windows.iter().map(Vec::len).sum()
}

/// The start of an input. No more of it is rendered or tokenized than the wanted tokens need.
struct Start<'a> {
    tokenizer: &'a Tokenizer,
    wanted: usize,
    /// The records so far, each starting on a new line.
    text: String,
    is_line_open: bool,
    /// How much text is to be tokenized next.
    bytes: usize,
}

impl<'a> Start<'a> {
    fn new(tokenizer: &'a Tokenizer, wanted: usize) -> Self {
        let bytes = BYTES_PER_TOKEN * (wanted + MARGIN_TOKENS);
        Self { tokenizer, wanted, text: String::new(), is_line_open: false, bytes }
    }

    /// At least the wanted tokens, if there are as many. A bad record after the `needed` ones only ends the text.
    fn read(&mut self, input: Input, needed: usize, warn: &mut dyn FnMut(&str)) -> Result<Vec<u32>> {
        let (mut number, mut found) = (0_u64, None);
        let outcome = input.visit(&mut |record| {
            number += 1;
            self.add(record, warn).map_err(|cause| cause.about(format_args!("record {number}")))?;
            found = self.enough()?;
            Ok(if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        });
        let tokens = found.map_or_else(|| self.tokenize(), Ok);
        match outcome {
            Err(cause) if tokens.as_ref().is_ok_and(|tokens| tokens.len() >= needed + MARGIN_TOKENS) => {
                warn(&format!("{cause}; the text before that is enough"));
            }
            outcome => outcome?,
        }
        tokens
    }

    fn add(&mut self, record: Value, warn: &mut dyn FnMut(&str)) -> Result<()> {
        // An empty text is an empty line, as in the line-by-line copies of WikiText.
        let is_empty_line = [&record, &record["text"], &record["content"]].iter().any(|text| *text == "");
        let document = match Record::new(record, warn)? {
            Record::Text(text) => text,
            Record::Chat(conversation) => conversation.text(self.tokenizer, warn)?,
            Record::Empty => String::new(),
        };
        if document.is_empty() && !is_empty_line {
            return Ok(());
        }
        if std::mem::replace(&mut self.is_line_open, !document.ends_with('\n')) {
            self.text.push('\n');
        }
        self.text += &document.replace("\r\n", "\n");
        Ok(())
    }

    /// The tokens, once the text is known to hold enough.
    fn enough(&mut self) -> Result<Option<Vec<u32>>> {
        while self.bytes <= self.text.len() {
            let tokens = self.tokenize()?;
            if tokens.len() >= self.wanted + MARGIN_TOKENS {
                return Ok(Some(tokens));
            }
            self.bytes *= 2;
        }
        Ok(None)
    }

    fn tokenize(&self) -> Result<Vec<u32>> {
        let text = &self.text[..self.text.floor_char_boundary(self.bytes)];
        memory::ensure_room(TOKENIZER_BYTES * text.len() as u64, &format!("tokenizing {} tokens", self.wanted))?;
        self.tokenizer.encode(text)
    }
}

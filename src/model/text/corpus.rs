//! From files of text or records to windows of tokens.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use super::input::{self, Item};
use super::record::Record;
use super::sample::{Part, Sample};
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

/// Text that is sampled for each token of calibration. Only runs of spaces or dashes pack more into a token.
const SAMPLED_BYTES_PER_TOKEN: usize = 12;
/// Calibration reads all of its text, which for this much takes about a minute.
const MOST_CALIBRATION_BYTES: u64 = 8 << 30;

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
    /// Evenly over all of it. Neighbouring windows share their subject, so these teach more.
    Spread,
}

type Warn<'a> = &'a mut dyn FnMut(&str);

/// Windows of some files. Each begins as the tokenizer begins a text, and only a file's last can be short.
pub fn windows(
    paths: &[PathBuf],
    tokenizer: &Tokenizer,
    (extent, spacing): (Extent, Spacing),
    notify: &mut dyn FnMut(Event),
) -> Result<Vec<Vec<u32>>> {
    let (files, samples) = (paths.len(), extent.samples);
    ensure!(files <= samples, InvalidInput, "{samples} samples cannot take text from each of {files} files");
    let opening = tokenizer.opening()?;
    let length = extent.context.saturating_sub(opening.len()).max(1);
    let (mut choices, mut sizes) = (Vec::new(), Vec::new());
    for path in paths {
        let (name, mut said) = (input::name(path), HashSet::new());
        let mut warn = |warning: &str| {
            if said.insert(warning.to_owned()) {
                notify(Event::warning(format!("{name}: {warning}")));
            }
        };
        let mut text = Text { tokenizer, text: String::new(), is_line_open: false };
        let read = match spacing {
            Spacing::Consecutive => text.read_start(path, samples * length, &mut warn).map(|tokens| (tokens, 1)),
            Spacing::Spread => text.read_sample(path, (samples, length), &mut warn),
        };
        let (tokens, bytes) = read.map_err(|cause| cause.about(&name))?;
        ensure!(!text.text.trim().is_empty(), InvalidInput, "{name} holds no text");

        // A chat template may have written the opening itself.
        let tokens = tokens.strip_prefix(&opening[..]).unwrap_or(&tokens);
        let whole = if matches!(spacing, Spacing::Spread) { tokens.len() / length } else { 0 };
        let chunks = tokens.chunks(length).take(whole.max(samples)).map(|chunk| [&opening, chunk].concat());
        let own: Vec<_> = chunks.filter(|window| window.len() > 1).collect();
        ensure!(!own.is_empty(), InvalidInput, "{name} holds fewer than two tokens");
        sizes.push((bytes, own.len()));
        choices.push(spread(&own, samples.min(own.len())));
    }

    let shares = choices.iter().zip(share_out(samples, &sizes));
    let windows: Vec<_> = shares.flat_map(|(own, count)| spread(own, count)).collect();
    let (found, wanted) = (count(&windows), extent.tokens());
    if found < wanted {
        let names = paths.iter().map(|path| input::name(path)).collect::<Vec<_>>().join(" with ");
        notify(Event::warning(format!("{names} has only {found} of the {wanted} tokens asked for")));
    }
    Ok(windows)
}

pub fn count(windows: &[Vec<u32>]) -> usize {
    windows.iter().map(Vec::len).sum()
}

fn spread(windows: &[Vec<u32>], count: usize) -> Vec<Vec<u32>> {
    (0..count).map(|turn| windows[turn * windows.len() / count].clone()).collect()
}

/// How many windows each file gives: at least one, and otherwise by its size. Each has its bytes, and its most windows.
fn share_out(samples: usize, files: &[(u64, usize)]) -> Vec<usize> {
    let mut counts = vec![1; files.len()];
    for _ in files.len()..samples {
        let open = (0..files.len()).filter(|&file| counts[file] < files[file].1);
        let Some(next) = open.max_by_key(|&file| files[file].0 / counts[file] as u64) else { break };
        counts[next] += 1;
    }
    counts
}

/// Shows `visit` each part of a file that has any text.
fn visit_parts(
    path: &Path,
    warn: Warn<'_>,
    visit: &mut dyn FnMut(Part, Warn<'_>) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let mut number = 0;
    input::visit(path, &mut |item| {
        let record = match item {
            Item::Text(text) => return visit(Part::Text { text, starts_line: false }, warn),
            Item::Record(record) => record,
        };
        number += 1;
        // An empty text is an empty line, as in the line-by-line copies of WikiText.
        let is_empty_line = [&record, &record["text"], &record["content"]].iter().any(|text| *text == "");
        let text = match Record::new(record, warn).map_err(|cause| cause.about(format_args!("record {number}")))? {
            Record::Chat(conversation) => return visit(Part::Chat { conversation, record: number }, warn),
            Record::Text(text) => text.replace("\r\n", "\n"),
            Record::Empty => String::new(),
        };
        if text.is_empty() && !is_empty_line {
            return Ok(ControlFlow::Continue(()));
        }
        visit(Part::Text { text, starts_line: true }, warn)
    })
}

/// What is to be tokenized. Each record starts on a new line.
struct Text<'a> {
    tokenizer: &'a Tokenizer,
    text: String,
    is_line_open: bool,
}

impl Text<'_> {
    fn add(&mut self, part: Part, warn: Warn<'_>) -> Result<()> {
        let (text, starts_line) = match part {
            Part::Text { text, starts_line } => (text, starts_line),
            Part::Chat { conversation, record } => {
                let about = |cause: crate::Error| cause.about(format_args!("record {record}"));
                let text = conversation.text(self.tokenizer, warn).map_err(about)?.replace("\r\n", "\n");
                let has_text = !text.is_empty();
                (text, has_text)
            }
        };
        if starts_line && self.is_line_open {
            self.text.push('\n');
        }
        if starts_line || !text.is_empty() {
            self.is_line_open = !text.ends_with('\n');
        }
        self.text += &text;
        Ok(())
    }

    fn tokenize(&self, bytes: usize) -> Result<Vec<u32>> {
        let text = &self.text[..self.text.floor_char_boundary(bytes)];
        memory::ensure_room(TOKENIZER_BYTES * text.len() as u64, &format!("tokenizing {} bytes", text.len()))?;
        self.tokenizer.encode(text)
    }

    /// At least the `wanted` tokens, if there are as many. No more is read, rendered or tokenized than they need.
    fn read_start(&mut self, path: &Path, wanted: usize, warn: Warn<'_>) -> Result<Vec<u32>> {
        let (mut bytes, mut found) = (BYTES_PER_TOKEN * (wanted + MARGIN_TOKENS), None);
        let is_enough = |tokens: &Vec<u32>| tokens.len() >= wanted + MARGIN_TOKENS;
        let outcome = visit_parts(path, warn, &mut |part, warn| {
            self.add(part, warn)?;
            while found.is_none() && bytes <= self.text.len() {
                found = Some(self.tokenize(bytes)?).filter(is_enough);
                bytes *= 2;
            }
            Ok(if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        });
        let tokens = found.map_or_else(|| self.tokenize(bytes), Ok);
        // A bad record past those tokens is read only by chance.
        if tokens.as_ref().is_ok_and(is_enough) { tokens } else { outcome.and(tokens) }
    }

    /// Tokens from all over the file, for `samples` windows of `length`, and the size of its text.
    fn read_sample(
        &mut self,
        path: &Path,
        (samples, length): (usize, usize),
        warn: Warn<'_>,
    ) -> Result<(Vec<u32>, u64)> {
        let run_bytes = SAMPLED_BYTES_PER_TOKEN * length.max(MARGIN_TOKENS);
        let (mut sample, most) = (Sample::new(run_bytes, samples * run_bytes), MOST_CALIBRATION_BYTES >> 30);
        let ensure_within = |bytes: u64| {
            ensure!(
                bytes <= MOST_CALIBRATION_BYTES,
                InvalidInput,
                "it has over {most} GiB: give a sample, as `shuf -n` takes"
            );
            Ok(())
        };
        ensure_within(std::fs::metadata(path).map_or(0, |file| file.len()))?;
        visit_parts(path, warn, &mut |part, _| {
            sample.add(part);
            ensure_within(sample.bytes).map(ControlFlow::Continue)
        })?;
        let bytes = sample.bytes;
        sample.finish().try_for_each(|part| self.add(part, warn))?;
        Ok((self.tokenize(usize::MAX)?, bytes))
    }
}

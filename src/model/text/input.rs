//! The contents of a file or a pipe, whatever holds them: plain text, JSON or Parquet, compressed or not.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Read};
use std::ops::ControlFlow;
use std::path::Path;

use serde_json::value::RawValue;
use serde_json::{Deserializer, Value};

use super::encoding::{MOST_BYTES, TextReader};
use super::record;
use super::{json, parquet, unpack};
use crate::error::{ensure, error};
use crate::format::tensor_file::map;
use crate::{Error, ErrorKind, Result, memory};

/// The path that stands for standard input.
const STANDARD_INPUT: &str = "-";
/// What a parsed JSON value takes beside its text, with room for a vector's growth.
const VALUE_BYTES: u64 = 3 * size_of::<Value>() as u64 / 2;

pub enum Item {
    /// The next stretch of a plain text.
    Text(String),
    Record(Value),
}

/// Takes an item, and says whether more are wanted.
pub type Visit<'a> = &'a mut dyn FnMut(Item) -> Result<ControlFlow<()>>;

/// What messages call the input.
pub fn name(path: &Path) -> String {
    if path == STANDARD_INPUT { "standard input".into() } else { path.display().to_string() }
}

/// Shows `visit` the contents in order. What is in the file decides how it is read; its name only marks JSON.
pub fn visit(path: &Path, visit: Visit<'_>) -> Result<()> {
    let io = |cause| Error::new(ErrorKind::Io, cause);
    let stream: Box<dyn Read> = if path == STANDARD_INPUT {
        ensure!(!io::stdin().is_terminal(), InvalidInput, "it is a terminal: pipe the text in");
        Box::new(io::stdin().lock())
    } else {
        let kind = fs::metadata(path).map_err(io)?;
        ensure!(!kind.is_dir(), InvalidInput, "it is a folder: name the files of text in it");
        if let Some(bytes) = kind.is_file().then(|| map(path)).transpose()?.filter(|bytes| parquet::is_parquet(bytes)) {
            return parquet::visit(bytes, &mut |row| visit(Item::Record(row)));
        }
        Box::new(File::open(path).map_err(io)?)
    };

    let (start, stream) = unpack::peek(unpack::unpacked(stream)?).map_err(io)?;
    if parquet::is_parquet(&start) {
        let (mut bytes, most) = (Vec::new(), MOST_BYTES >> 20);
        let is_whole = stream.take(MOST_BYTES as u64).read_to_end(&mut bytes).map_err(io)? < MOST_BYTES;
        ensure!(is_whole, InvalidInput, "this is Parquet of more than {most} MiB: name the unpacked file itself");
        return parquet::visit(bytes.into(), &mut |row| visit(Item::Record(row)));
    }

    let mut text = Buffer { reader: TextReader::new(stream), text: String::new(), has_more: true };
    text.extend()?;
    if is_named_json(path) || looks_like_json(&json::without_odd_numbers(&text.text), text.has_more) {
        return visit_json(text, visit);
    }
    while visit(Item::Text(std::mem::take(&mut text.text)))?.is_continue() && text.has_more {
        text.extend()?;
    }
    Ok(())
}

/// The text that has been read and not yet used.
struct Buffer<R> {
    reader: TextReader<R>,
    text: String,
    has_more: bool,
}

impl<R: Read> Buffer<R> {
    /// At least doubles the text, so that a long value is parsed only a few times over.
    fn extend(&mut self) -> Result<()> {
        let (wanted, most) = ((2 * self.text.len()).min(MOST_BYTES), MOST_BYTES >> 20);
        ensure!(
            self.text.len() < MOST_BYTES,
            InvalidInput,
            "a JSON list or record has more than {most} MiB: save it as JSON Lines"
        );
        while self.has_more && self.text.len() <= wanted {
            self.has_more = self.reader.append_to(&mut self.text)?;
        }
        Ok(())
    }
}

fn is_named_json(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let endings = [".gz", ".zst", ".zstd", ".xz", ".bz2"];
    let name = endings.iter().find_map(|ending| name.strip_suffix(ending)).unwrap_or(&name);
    [".jsonl", ".ndjson", ".json"].iter().any(|ending| name.ends_with(ending))
}

/// Whether the text starts as records do. Prose can start with a quotation, so strings must be all that there is.
fn looks_like_json(text: &str, has_more: bool) -> bool {
    let start: String = text.chars().filter(|sign| !sign.is_whitespace()).take(4).collect();
    if start.starts_with("[{\"") || start.starts_with("[[{\"") {
        return true;
    }
    let mut values = Deserializer::from_str(text).into_iter::<&RawValue>();
    let is_sound = |value: serde_json::Result<&RawValue>| value.err().is_none_or(|cause| cause.is_eof() && has_more);
    if !values.next().is_some_and(is_sound) {
        return false;
    }
    let offset = values.byte_offset();
    let ends_its_line = offset == 0 || text[offset..].lines().next().is_none_or(|line| line.trim().is_empty());
    let is_of_strings = start.starts_with('"') || start.starts_with("[\"");
    ends_its_line && (start.starts_with('{') || is_of_strings && values.all(is_sound))
}

/// JSON Lines, a list, or several of either. Each record is parsed only when its turn comes.
fn visit_json(mut buffer: Buffer<impl Read>, visit: Visit<'_>) -> Result<()> {
    let mut lines_before = 0;
    loop {
        // No string or number reaches past the end of a line.
        let end = if buffer.has_more { buffer.text.rfind('\n').map_or(0, |last| last + 1) } else { buffer.text.len() };
        let strict = json::without_odd_numbers(&buffer.text[..end]);
        let invalid = |cause: serde_json::Error| {
            let (line, text) = (lines_before + cause.line(), cause.to_string());
            let what = text.rsplit_once(" at line").map_or(&text[..], |(what, _)| what);
            error!(InvalidInput, "this is not valid JSON Lines ({what} at line {line} column {})", cause.column())
        };
        let mut values = Deserializer::from_str(&strict).into_iter::<&RawValue>();
        for value in values.by_ref() {
            let value = match value {
                Err(cause) if cause.is_eof() && buffer.has_more => break,
                value => value.map_err(invalid)?,
            };
            if visit_value(value, visit)?.is_break() {
                return Ok(());
            }
        }
        if !buffer.has_more {
            return Ok(());
        }
        let (used, rest) = strict.split_at(values.byte_offset());
        lines_before += used.matches('\n').count();
        buffer.text = [rest, &buffer.text[end..]].concat();
        buffer.extend()?;
    }
}

/// A list holds records, unless it is the messages of one.
fn visit_value(value: &RawValue, visit: Visit<'_>) -> Result<ControlFlow<()>> {
    if !value.get().starts_with('[') {
        return visit(Item::Record(parse(value)?));
    }
    let records: Vec<&RawValue> = parse(value)?;
    if records.first().map(|first| parse(first)).transpose()?.is_some_and(|first| record::is_message(&first)) {
        return visit(Item::Record(parse(value)?));
    }
    for record in records {
        if visit(Item::Record(parse(record)?))?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
    }
    Ok(ControlFlow::Continue(()))
}

/// A list of small numbers takes many times the memory of its text.
fn parse<'a, T: serde::Deserialize<'a>>(value: &'a RawValue) -> Result<T> {
    let text = value.get();
    if text.len() > 1 << 20 {
        let values = text.bytes().filter(|byte| b",:[{".contains(byte)).count() as u64;
        memory::ensure_room(text.len() as u64 + VALUE_BYTES * values, "a record")?;
    }
    serde_json::from_str(text).map_err(|cause| error!(InvalidInput, "a record cannot be read ({cause})"))
}

//! The records of a file or a pipe, whatever holds them: plain text, JSON or Parquet, compressed or not.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use bytes::Bytes;
use serde_json::Deserializer;
use serde_json::value::RawValue;

use super::encoding::{self, MOST_BYTES};
use super::record::Visit;
use super::{json, parquet};
use crate::error::{ensure, error};
use crate::format::tensor_file::map;
use crate::{ErrorKind, Result};

/// The path that stands for standard input.
const STANDARD_INPUT: &str = "-";

pub enum Input {
    Plain(String),
    /// JSON Lines, a list, or several of either.
    Json(String),
    Parquet(Bytes),
}

/// What messages call the input.
pub fn name(path: &Path) -> String {
    if path == STANDARD_INPUT { "standard input".into() } else { path.display().to_string() }
}

impl Input {
    /// Reads up to [`MOST_BYTES`] of text. What is in the file decides how it is read; its name only marks JSON.
    pub fn open(path: &Path, warn: &mut dyn FnMut(&str)) -> Result<Self> {
        let (bytes, is_whole) = load(path)?;
        Self::new(bytes, is_whole, is_named_json(path), warn).map_err(|cause| cause.about(name(path)))
    }

    fn new(bytes: Bytes, is_whole: bool, is_named_json: bool, warn: &mut dyn FnMut(&str)) -> Result<Self> {
        let most = MOST_BYTES >> 20;
        if parquet::is_parquet(&bytes) {
            ensure!(is_whole, InvalidInput, "this is Parquet of more than {most} MiB: name the unpacked file itself");
            return Ok(Self::Parquet(bytes));
        }

        let is_whole = is_whole && bytes.len() <= MOST_BYTES;
        let start = &bytes[..bytes.len().min(MOST_BYTES)];
        let text = encoding::decode(start, is_whole)?;
        encoding::guess_warning(start, is_whole).into_iter().for_each(warn);
        drop(bytes);

        let strict = json::without_odd_numbers(&text);
        if !is_named_json && !looks_like_json(&strict) {
            return Ok(Self::Plain(text));
        }
        let is_cut_list = !is_whole && strict.trim_start().starts_with('[');
        ensure!(!is_cut_list, InvalidInput, "this is a JSON list of more than {most} MiB: save it as JSON Lines");
        Ok(Self::Json(strict.into_owned()))
    }

    /// Shows `visit` the records in order. Plain text is one record.
    pub fn visit(self, visit: Visit<'_>) -> Result<()> {
        match self {
            Self::Plain(text) => visit(text.into()).map(drop),
            Self::Json(text) => visit_json(&text, visit),
            Self::Parquet(bytes) => parquet::visit(bytes, visit),
        }
    }
}

/// The unpacked bytes, and whether they are all that there is.
fn load(path: &Path) -> Result<(Bytes, bool)> {
    let about = |cause| crate::Error::new(ErrorKind::Io, cause).about(name(path));
    if path == STANDARD_INPUT {
        ensure!(!io::stdin().is_terminal(), InvalidInput, "standard input is a terminal: pipe the text in");
        return unpack(io::stdin().lock()).map_err(about);
    }
    let kind = fs::metadata(path).map_err(about)?;
    ensure!(!kind.is_dir(), InvalidInput, "{} is a folder: name one file of text in it", path.display());
    if kind.is_file() {
        let bytes = map(path)?;
        if Compression::of(&bytes).is_none() {
            return Ok((bytes, true));
        }
    }
    File::open(path).and_then(unpack).map_err(about)
}

#[derive(Clone, Copy)]
enum Compression {
    Gzip,
    Zstd,
}

impl Compression {
    fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Self::Zstd),
            _ => None,
        }
    }
}

fn unpack(mut stream: impl Read) -> io::Result<(Bytes, bool)> {
    let mut start = Vec::new();
    stream.by_ref().take(4).read_to_end(&mut start)?;
    let stream = start.as_slice().chain(stream);
    let damaged = |kind: &str, cause| io::Error::other(format!("its {kind} data cannot be unpacked ({cause})"));
    match Compression::of(&start) {
        None => read_start(stream),
        Some(Compression::Gzip) => {
            read_start(flate2::read::MultiGzDecoder::new(stream)).map_err(|cause| damaged("gzip", cause))
        }
        Some(Compression::Zstd) => {
            zstd::Decoder::new(stream).and_then(read_start).map_err(|cause| damaged("zstd", cause))
        }
    }
}

fn read_start(stream: impl Read) -> io::Result<(Bytes, bool)> {
    let mut bytes = Vec::new();
    stream.take(MOST_BYTES as u64).read_to_end(&mut bytes)?;
    let is_whole = bytes.len() < MOST_BYTES;
    Ok((bytes.into(), is_whole))
}

fn is_named_json(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let name = [".gz", ".zst"].iter().find_map(|ending| name.strip_suffix(ending)).unwrap_or(&name);
    [".jsonl", ".ndjson", ".json"].iter().any(|ending| name.ends_with(ending))
}

/// Whether the text opens a list of objects, starts with an object that ends its line, or is a list of strings.
fn looks_like_json(text: &str) -> bool {
    let signs = || text.chars().filter(|sign| !sign.is_whitespace());
    if signs().take(3).eq("[{\"".chars()) {
        return true;
    }
    let mut values = Deserializer::from_str(text).into_iter::<&RawValue>();
    let Some(Ok(first)) = values.next() else { return false };
    let rest = &text[values.byte_offset()..];
    if first.get().starts_with('{') {
        return rest.lines().next().is_none_or(|line| line.trim().is_empty());
    }
    signs().take(2).eq("[\"".chars()) && rest.trim().is_empty()
}

/// Each record is parsed only when its turn comes, so that a large list takes little more memory than its text.
fn visit_json(text: &str, visit: Visit<'_>) -> Result<()> {
    let invalid = |cause| error!(InvalidInput, "this is not valid JSON Lines ({cause})");
    for value in Deserializer::from_str(text).into_iter::<&RawValue>() {
        let value = value.map_err(invalid)?;
        let is_list = value.get().starts_with('[');
        let records = if is_list { serde_json::from_str(value.get()).map_err(invalid)? } else { vec![value] };
        for record in records {
            if visit(serde_json::from_str(record.get()).map_err(invalid)?)?.is_break() {
                return Ok(());
            }
        }
    }
    Ok(())
}

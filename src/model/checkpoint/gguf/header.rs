//! The header of one GGUF file: its settings, and where its tensors are.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use bytes::{Buf, TryGetError};
use serde_json::Value;

use super::blocks::Kind;
use crate::error::{ensure, error};
use crate::format::tensor_file::{ensure_not_pointer, map};
use crate::model::text::settings::Object;
use crate::{Error, Result};

/// A header's text takes at most this much memory, whatever a damaged size says.
const MOST_BYTES: usize = 32 << 20;
/// A value of one byte takes dozens once it is parsed. The largest vocabularies need half as many.
const MOST_VALUES: u64 = 3_000_000;
const MOST_DEPTH: usize = 64;
const DEFAULT_ALIGNMENT: u64 = 32;

pub struct Header {
    pub metadata: Object,
    pub tensors: BTreeMap<String, TensorInfo>,
}

pub struct TensorInfo {
    pub kind: Kind,
    /// With the slowest axis first, as safetensors has it.
    pub shape: Vec<usize>,
    /// Its place in the file.
    pub bytes: Range<usize>,
}

impl Header {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&map(path)?).map_err(|cause| cause.about(path.display()))
    }

    fn parse(file: &[u8]) -> Result<Self> {
        ensure_not_pointer(file)?;
        ensure!(file.starts_with(b"GGUF"), InvalidInput, "this is neither a GGUF file nor a model folder");
        let header = &file[..file.len().min(MOST_BYTES)];
        let mut reader = Reader::new(&header[4..])?;
        let (tensor_count, entry_count) = (reader.count()?, reader.count()?);
        let metadata: Object = (0..entry_count).map(|_| reader.entry()).collect::<Result<_>>()?;
        let listed: Vec<_> = (0..tensor_count).map(|_| reader.tensor()).collect::<Result<_>>()?;

        let alignment = metadata.get("general.alignment").and_then(Value::as_u64).unwrap_or(DEFAULT_ALIGNMENT);
        ensure!(alignment > 0, Corrupt, "`general.alignment` is zero");
        let data_start = ((header.len() - reader.rest.len()) as u64).next_multiple_of(alignment);
        let placed = |(name, kind, shape, offset): (String, Kind, Vec<usize>, u64)| {
            let bytes = data_start.checked_add(offset).and_then(|start| place(kind, &shape, start));
            let bytes = bytes.filter(|bytes| bytes.end <= file.len()).ok_or_else(|| {
                error!(Corrupt, "`{name}` of shape {shape:?} does not fit in the file: it is truncated or damaged")
            })?;
            Ok((name, TensorInfo { kind, shape, bytes }))
        };
        Ok(Self { metadata, tensors: listed.into_iter().map(placed).collect::<Result<_>>()? })
    }
}

/// A tensor's bytes in the file, if its shape and its start make sense.
fn place(kind: Kind, shape: &[usize], start: u64) -> Option<Range<usize>> {
    let count = shape.iter().try_fold(1_usize, |count, &size| count.checked_mul(size)).filter(|&count| count > 0)?;
    shape.last().filter(|row| row.is_multiple_of(kind.values))?;
    let start = usize::try_from(start).ok().filter(|start| start.is_multiple_of(4))?;
    Some(start..start.checked_add((count / kind.values).checked_mul(kind.bytes)?)?)
}

struct Reader<'a> {
    rest: &'a [u8],
    /// Version 1 has sizes of 32 bits.
    size_bytes: usize,
    /// How many the header has declared so far.
    values: u64,
}

fn cut_short(_: TryGetError) -> Error {
    error!(Corrupt, "the GGUF header ends early: it is truncated or damaged")
}

impl<'a> Reader<'a> {
    /// Reads the version, which follows the magic.
    fn new(mut rest: &'a [u8]) -> Result<Self> {
        let version = rest.try_get_u32_le().map_err(cut_short)?;
        ensure!(!(1..=3).contains(&version.swap_bytes()), Unsupported, "big-endian GGUF files are not supported");
        ensure!(
            (1..=3).contains(&version),
            Unsupported,
            "GGUF version {version} is unknown: the file is damaged or too new"
        );
        Ok(Self { rest, size_bytes: if version == 1 { 4 } else { 8 }, values: 0 })
    }

    fn integer(&mut self, bytes: usize) -> Result<u64> {
        self.rest.try_get_uint_le(bytes).map_err(cut_short)
    }

    fn size(&mut self) -> Result<usize> {
        Ok(self.integer(self.size_bytes)?.try_into().unwrap_or(usize::MAX))
    }

    fn count(&mut self) -> Result<usize> {
        let count = self.size()?;
        self.declare(count)
    }

    fn declare(&mut self, count: usize) -> Result<usize> {
        self.values = self.values.saturating_add(count as u64);
        ensure!(
            self.values <= MOST_VALUES,
            Corrupt,
            "the GGUF header declares more than {MOST_VALUES} values: it is damaged"
        );
        Ok(count)
    }

    /// Some writers end a text with zeros, or cut a character in two.
    fn text(&mut self) -> Result<String> {
        let (requested, available) = (self.size()?, self.rest.len());
        let text = self.rest.split_off(..requested).ok_or(TryGetError { requested, available }).map_err(cut_short)?;
        Ok(String::from_utf8_lossy(text).trim_end_matches('\0').into())
    }

    fn entry(&mut self) -> Result<(String, Value)> {
        let (key, kind) = (self.text()?, self.integer(4)?);
        Ok((key, self.value(kind, 0)?))
    }

    fn value(&mut self, kind: u64, depth: usize) -> Result<Value> {
        Ok(match kind {
            0 | 2 | 4 => self.integer(1 << (kind / 2))?.into(),
            1 | 3 | 5 => self.rest.try_get_int_le(1 << (kind / 2)).map_err(cut_short)?.into(),
            6 => f32::from_bits(self.integer(4)? as u32).into(),
            7 => (self.integer(1)? != 0).into(),
            8 => self.text()?.into(),
            9 => {
                ensure!(depth < MOST_DEPTH, Corrupt, "the GGUF header nests arrays {depth} deep: it is damaged");
                let (kind, count) = (self.integer(4)?, self.count()?);
                (0..count).map(|_| self.value(kind, depth + 1)).collect::<Result<_>>()?
            }
            10 => self.integer(8)?.into(),
            11 => self.integer(8)?.cast_signed().into(),
            12 => f64::from_bits(self.integer(8)?).into(),
            _ => return Err(error!(Corrupt, "the GGUF header has a value of type {kind}: it is damaged")),
        })
    }

    /// A tensor's name, type, shape and offset among the data.
    fn tensor(&mut self) -> Result<(String, Kind, Vec<usize>, u64)> {
        let (name, axes) = (self.text()?, self.integer(4)? as usize);
        ensure!(axes <= 4, Corrupt, "the GGUF header gives a tensor {axes} axes: it is damaged");
        let mut shape: Vec<usize> = (0..axes).map(|_| self.size()).collect::<Result<_>>()?;
        shape.reverse();
        let kind = Kind::new(self.integer(4)? as u32).map_err(|cause| cause.about(format_args!("`{name}`")))?;
        Ok((name, kind, shape, self.integer(8)?))
    }
}

//! The header of one GGUF file: its settings, and where its tensors are.

use std::collections::BTreeMap;
use std::io::Cursor;
use std::ops::Range;
use std::path::Path;

use bytes::Buf;
use candle_core::quantized::gguf_file::{Content, TensorInfo, Value};

use crate::Result;
use crate::error::{ensure, error};
use crate::format::tensor_file::{ensure_not_pointer, map};
use crate::model::parse_with;
use crate::model::text::settings::Object;

/// The parser sees no more than this, which bounds what a damaged count can make it allocate.
const MOST_BYTES: usize = 32 << 20;
/// A value of one byte takes about a hundred once it is parsed. The largest vocabularies need half as many.
const MOST_VALUES: u64 = 3_000_000;
const STRING: u32 = 8;
const ARRAY: u32 = 9;
const MOST_DEPTH: usize = 64;

pub struct Header {
    pub metadata: Object,
    pub tensors: BTreeMap<String, (TensorInfo, Range<usize>)>,
}

impl Header {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&map(path)?).map_err(|cause| cause.about(path.display()))
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        ensure_not_pointer(bytes)?;
        ensure!(bytes.starts_with(b"GGUF"), InvalidInput, "this is neither a GGUF file nor a model folder");
        let header = &bytes[..bytes.len().min(MOST_BYTES)];
        // candle would divide by it. The `general` keys come first.
        let zero_alignment = b"general.alignment\x04\0\0\0\0\0\0\0";
        let is_aligned = header.windows(zero_alignment.len()).take(1 << 16).all(|bytes| bytes != zero_alignment);
        ensure!(is_aligned, Corrupt, "`general.alignment` is zero");
        let is_small = Census::of(header) <= MOST_VALUES;
        ensure!(is_small, Corrupt, "the GGUF header declares more than {MOST_VALUES} values: it is damaged");
        let content = parse_with("the GGUF header", || Content::read(&mut Cursor::new(header)).map_err(explain))?;
        let mut tensors = BTreeMap::new();
        for (name, info) in content.tensor_infos.into_iter().collect::<BTreeMap<_, _>>() {
            let Some(place) = place(&info, content.tensor_data_offset).filter(|place| place.end <= bytes.len()) else {
                let shape = info.shape.dims();
                return Err(error!(
                    Corrupt,
                    "`{name}` of shape {shape:?} does not fit in the file: it is truncated or damaged"
                ));
            };
            tensors.insert(name, (info, place));
        }
        let metadata = content.metadata.into_iter().map(|(key, value)| (key, to_json(value))).collect();
        Ok(Self { metadata, tensors })
    }
}

/// Counts the values that a header declares, before any is allocated. Damage ends the count, and is left to the parser.
struct Census<'a> {
    rest: &'a [u8],
    /// Version 1 has sizes of 32 bits.
    size_bytes: usize,
    values: u64,
}

impl Census<'_> {
    fn of(header: &[u8]) -> u64 {
        let size_bytes = if header.get(4) == Some(&1) { 4 } else { 8 };
        let mut census = Census { rest: header.get(8..).unwrap_or_default(), size_bytes, values: 0 };
        census.metadata();
        census.values
    }

    fn metadata(&mut self) -> Option<()> {
        let (_tensors, entries) = (self.count()?, self.count()?);
        (0..entries).try_for_each(|_| {
            self.value(STRING, 0)?;
            let kind = self.rest.try_get_u32_le().ok()?;
            self.value(kind, 0)
        })
    }

    fn count(&mut self) -> Option<u64> {
        let count = self.rest.try_get_uint_le(self.size_bytes).ok()?;
        self.values = self.values.saturating_add(count);
        (self.values <= MOST_VALUES).then_some(count)
    }

    fn value(&mut self, kind: u32, depth: usize) -> Option<()> {
        let bytes = match kind {
            0 | 1 | 7 => 1,
            2 | 3 => 2,
            4..=6 => 4,
            10..=12 => 8,
            STRING => self.rest.try_get_uint_le(self.size_bytes).ok()?,
            ARRAY if depth <= MOST_DEPTH => {
                let (kind, count) = (self.rest.try_get_u32_le().ok()?, self.count()?);
                return (0..count).try_for_each(|_| self.value(kind, depth + 1));
            }
            _ => return None,
        };
        self.rest = self.rest.get(usize::try_from(bytes).ok()?..)?;
        Some(())
    }
}

fn explain(cause: candle_core::Error) -> String {
    let message = cause.to_string().lines().next().unwrap_or_default().to_owned();
    match message.strip_prefix("unknown dtype for tensor ") {
        Some(kind) => format!("ggml type {kind} is not supported: use an F32, F16, BF16, Q4_0 to Q8_0 or K-quant file"),
        None => format!("it is truncated or damaged: {message}"),
    }
}

/// A tensor's bytes in the file, if its shape and offset make sense.
fn place(info: &TensorInfo, data_offset: u64) -> Option<Range<usize>> {
    let (shape, kind) = (info.shape.dims(), info.ggml_dtype);
    let count = shape.iter().try_fold(1_usize, |count, &size| count.checked_mul(size)).filter(|&count| count > 0)?;
    shape.last().filter(|row| row.is_multiple_of(kind.block_size()))?;
    let start = usize::try_from(data_offset.checked_add(info.offset)?).ok().filter(|start| start.is_multiple_of(4))?;
    Some(start..start.checked_add((count / kind.block_size()).checked_mul(kind.type_size())?)?)
}

fn to_json(value: Value) -> serde_json::Value {
    match value {
        Value::U8(number) => number.into(),
        Value::I8(number) => number.into(),
        Value::U16(number) => number.into(),
        Value::I16(number) => number.into(),
        Value::U32(number) => number.into(),
        Value::I32(number) => number.into(),
        Value::U64(number) => number.into(),
        Value::I64(number) => number.into(),
        Value::F32(number) => number.into(),
        Value::F64(number) => number.into(),
        Value::Bool(flag) => flag.into(),
        Value::String(text) => text.into(),
        Value::Array(items) => items.into_iter().map(to_json).collect(),
    }
}

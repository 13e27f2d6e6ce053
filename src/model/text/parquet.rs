//! The rows of a Parquet file, as JSON records.

use std::ops::ControlFlow;
use std::thread;

use bytes::Bytes;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::schema::types::Type;
use serde_json::Value;

use super::{record, unpack};
use crate::Result;
use crate::error::{ensure, error, parse_with};

const WHAT: &str = "the Parquet file";
/// The crate recurses over a schema, and a stack that overflows ends the process.
const MOST_FIELDS: u64 = 1 << 14;
const MOST_DEPTH: usize = 32;
const STACK_BYTES: usize = 256 << 20;
/// What a value costs even where it is null.
const VALUE_BYTES: u64 = 16;

/// The magic word is followed by the first field of a page header or of the footer.
pub fn is_parquet(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PAR1\x15") || bytes.starts_with(b"PAR1") && bytes.ends_with(b"\0PAR1")
}

/// Decodes only the columns that can hold text, since others may hold pictures or sound.
pub fn visit(bytes: Bytes, visit: &mut dyn FnMut(Value) -> Result<ControlFlow<()>>) -> Result<()> {
    let (packed, file) = (bytes.len() as u64, open(bytes)?);
    let schema = file.metadata().file_metadata().schema();
    let columns = schema.get_fields();
    let wanted: Vec<_> = columns.iter().filter(|column| record::is_key(column.name())).cloned().collect();
    if !record::is_known_form(&|key| wanted.iter().any(|column| column.name() == key)) {
        return Err(record::unknown_form(columns.iter().map(|column| column.name())));
    }

    let chunks = file.metadata().row_groups().iter().flat_map(|group| group.columns());
    let chunks = chunks.filter(|chunk| chunk.column_path().parts().first().is_some_and(|name| record::is_key(name)));
    let costs = chunks.flat_map(|chunk| [(chunk.uncompressed_size(), 1), (chunk.num_values(), VALUE_BYTES)]);
    let unpacked = costs.map(|(count, bytes)| (count as u64).saturating_mul(bytes)).fold(0, u64::saturating_add);
    ensure!(unpack::is_plausible(unpacked, packed), InvalidInput, "{}", unpack::implausible());

    let projection = parse_with(WHAT, || Type::group_type_builder(schema.name()).with_fields(wanted).build())?;
    let mut rows = parse_with(WHAT, || file.get_row_iter(Some(projection)))?;
    while let Some(row) = parse_with(WHAT, || rows.next().transpose())? {
        if visit(to_json(&Field::Group(row))?)?.is_break() {
            break;
        }
    }
    Ok(())
}

/// Refuses a schema that is too deep, on a thread whose stack has room to parse it.
fn open(bytes: Bytes) -> Result<SerializedFileReader<Bytes>> {
    let fields = count_fields(&bytes).unwrap_or(0);
    ensure!(fields <= MOST_FIELDS, InvalidInput, "{WHAT} has {fields} fields, and at most {MOST_FIELDS} are read");
    let parse = || {
        let file = parse_with(WHAT, || SerializedFileReader::new(bytes))?;
        let depth = depth(file.metadata().file_metadata().schema());
        ensure!(depth <= MOST_DEPTH, InvalidInput, "{WHAT} has fields {depth} deep, and at most {MOST_DEPTH} are read");
        Ok(file)
    };
    let worker = thread::Builder::new().stack_size(STACK_BYTES).spawn(parse);
    let outcome = worker.map_err(|cause| error!(OutOfMemory, "{WHAT} could not be opened ({cause})"))?.join();
    outcome.map_err(|_| error!(Corrupt, "{WHAT} is damaged"))?
}

fn depth(field: &Type) -> usize {
    if field.is_group() { 1 + field.get_fields().iter().map(|inner| depth(inner)).max().unwrap_or(0) } else { 0 }
}

/// The length of the schema, where it is a long one. In Thrift's compact form it follows the version in the footer.
fn count_fields(bytes: &[u8]) -> Option<u64> {
    let (body, end) = bytes.split_last_chunk::<8>()?;
    let footer = &body[body.len().checked_sub(u32::from_le_bytes(*end.first_chunk()?) as usize)?..];
    let [0x15, _, 0x19, 0xfc, count @ ..] = footer else { return None };
    let digits = count.iter().take(5).position(|byte| byte & 0x80 == 0)? + 1;
    Some(count[..digits].iter().rev().fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f)))
}

/// Some writers store text as plain bytes, which the crate's own conversion would put in Base64.
fn to_json(field: &Field) -> Result<Value> {
    match field {
        Field::Bytes(bytes) => parse_with("a column of bytes", || str::from_utf8(bytes.data())).map(Value::from),
        Field::Group(row) => row.get_column_iter().map(|(key, field)| Ok((key.clone(), to_json(field)?))).collect(),
        Field::ListInternal(list) => list.elements().iter().map(to_json).collect(),
        other => Ok(other.to_json_value()),
    }
}

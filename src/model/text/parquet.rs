//! The rows of a Parquet file, as JSON records.

use bytes::Bytes;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::schema::types::Type;
use serde_json::Value;

use super::record::{self, Visit};
use crate::Result;
use crate::error::parse_with;

const WHAT: &str = "the Parquet file";

/// The magic word is followed by the first field of a page header or of the footer.
pub fn is_parquet(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PAR1\x15") || bytes.starts_with(b"PAR1") && bytes.ends_with(b"\0PAR1")
}

/// Decodes only the columns that can hold text, since others may hold pictures or sound.
pub fn visit(bytes: Bytes, visit: Visit<'_>) -> Result<()> {
    let file = parse_with(WHAT, || SerializedFileReader::new(bytes))?;
    let schema = file.metadata().file_metadata().schema();
    let columns = schema.get_fields();
    let wanted: Vec<_> = columns.iter().filter(|column| record::is_key(column.name())).cloned().collect();
    if !record::is_known_form(&|key| wanted.iter().any(|column| column.name() == key)) {
        return Err(record::unknown_form(columns.iter().map(|column| column.name())));
    }

    let projection = parse_with(WHAT, || Type::group_type_builder(schema.name()).with_fields(wanted).build())?;
    let mut rows = parse_with(WHAT, || file.get_row_iter(Some(projection)))?;
    while let Some(row) = parse_with(WHAT, || rows.next().transpose())? {
        if visit(to_json(&Field::Group(row))?)?.is_break() {
            break;
        }
    }
    Ok(())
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

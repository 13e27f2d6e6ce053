//! The files of a GGUF model that `llama-gguf-split` has cut up: `NAME-00001-of-00003.gguf` and so on.

use std::path::{Path, PathBuf};

use super::header::Header;
use crate::Result;
use crate::error::{ensure, error};
use crate::model::text::settings::Settings;

/// Each part with its header, in order, given any one of them. A whole file is its only part.
pub fn read(path: &Path) -> Result<Vec<(PathBuf, Header)>> {
    let named = Header::read(path)?;
    let count = number(&named, "split.count").unwrap_or(1);
    if count <= 1 {
        return Ok(vec![(path.into(), named)]);
    }
    let ending = |place: u64| format!("-{:05}-of-{count:05}.gguf", place.saturating_add(1));
    let own_ending = ending(number(&named, "split.no").unwrap_or(0));
    let stem = path.file_name().and_then(|name| name.to_str()?.strip_suffix(&own_ending)).ok_or_else(|| {
        let advice = format_args!("the others are found only if its name ends in `{own_ending}`");
        error!(InvalidInput, "{} is one of the {count} parts of a split GGUF file: {advice}", path.display())
    })?;

    let read_part = |place: u64| {
        let path = path.with_file_name(format!("{stem}{}", ending(place)));
        let part = format!("part {} of {count} of the split GGUF file", place + 1);
        ensure!(path.exists(), InvalidInput, "{}, {part}, is missing: put all parts in one folder", path.display());
        let header = Header::read(&path)?;
        let fits = number(&header, "split.no") == Some(place) && number(&header, "split.count") == Some(count);
        ensure!(fits, Corrupt, "{} is not {part}", path.display());
        Ok((path, header))
    };
    let parts = (0..count).map(read_part).collect::<Result<Vec<_>>>()?;
    let found = parts.iter().map(|(_, header)| header.tensors.len() as u64).sum();
    let expected = number(&named, "split.tensors.count").unwrap_or(found);
    ensure!(found == expected, Corrupt, "the parts of {} hold {found} tensors, not {expected}", path.display());
    Ok(parts)
}

fn number(header: &Header, key: &str) -> Option<u64> {
    Settings(&header.metadata).get(key)?.as_u64()
}

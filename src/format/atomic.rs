//! Writes a file so that its name never refers to half of it.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use super::readers::Readers;
use crate::error::ensure;
use crate::{Error, Result};

/// The start of the name of a file that is still being written.
pub(crate) const PARTIAL_PREFIX: &str = ".watersic-partial-";

/// Lets `fill` write a temporary file beside `path`, then renames it into place. On failure nothing is left.
#[cfg(any(feature = "model", feature = "theory"))]
pub(crate) fn write(path: &Path, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    write_for(Readers::default(), path, fill)
}

/// The same, for a file that only `readers` may read. A private file that is replaced stays private.
pub(crate) fn write_for(readers: Readers, path: &Path, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let io = |cause| Error::io(path, cause);
    let replaceable = fs::metadata(path).map_or(true, |existing| existing.is_file());
    ensure!(replaceable, InvalidInput, "{} exists and is not a regular file", path.display());
    let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let readers = readers.and_of(path);
    let partial =
        tempfile::Builder::new().prefix(PARTIAL_PREFIX).make_in(folder, |path| readers.create(path)).map_err(io)?;
    let mut buffered = BufWriter::new(partial.as_file());
    fill(&mut buffered)?;
    buffered.into_inner().map_err(|cause| io(cause.into_error()))?.sync_all().map_err(io)?;
    partial.persist(path).map_err(|cause| io(cause.error))?;
    // Makes the rename durable. Not every system can open or sync a folder, and the file is complete either way.
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
    Ok(())
}

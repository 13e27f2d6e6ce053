//! Notices when a mapped file is changed in place, as `cp` does.
//!
//! The mapping would then show other weights, or end the process with a signal where the file has become shorter.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use bytes::Bytes;

use crate::error::{ensure, error};
use crate::{Error, Result};

/// An open file, and how it was when it was opened. Replacing it by a rename does not change it.
#[derive(Debug)]
pub(crate) struct Origin {
    pub path: PathBuf,
    file: File,
    length: u64,
    modified: Option<SystemTime>,
}

impl Origin {
    pub fn open(path: &Path) -> Result<Self> {
        let io = |cause| Error::io(path, cause);
        // Checked before opening, because opening a pipe blocks.
        ensure!(fs::metadata(path).map_err(io)?.is_file(), InvalidInput, "{} is not a regular file", path.display());
        let file = File::open(path).map_err(io)?;
        let metadata = file.metadata().map_err(io)?;
        Ok(Self { path: path.into(), file, length: metadata.len(), modified: metadata.modified().ok() })
    }

    pub fn map(&self) -> Result<Bytes> {
        // SAFETY: the map is read-only. Whatever keeps it past one call asks `is_touched` before it reads again.
        let map = unsafe { memmap2::Mmap::map(&self.file) }.map_err(|cause| Error::io(&self.path, cause))?;
        Ok(Bytes::from_owner(map))
    }

    /// Whether the file may have other contents now. It fails if the mapping cannot be read at all.
    pub fn is_touched(&self) -> Result<bool> {
        let now = self.file.metadata().map_err(|cause| Error::io(&self.path, cause))?;
        if now.len() != self.length {
            return Err(self.changed());
        }
        Ok(now.modified().ok() != self.modified)
    }

    pub fn ensure_unchanged(&self) -> Result<()> {
        if self.is_touched()? { Err(self.changed()) } else { Ok(()) }
    }

    pub fn changed(&self) -> Error {
        error!(Corrupt, "{} has been overwritten or cut since it was opened: load it again", self.path.display())
    }
}

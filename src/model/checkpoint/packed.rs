//! A quantized model of any family, as far as its config and its files describe it.

use std::path::{Path, PathBuf};

use super::quantization::{KEY, PACKED_EMBEDDINGS};
use super::{folder, hub};
use crate::Result;
use crate::error::{ensure, error};
use crate::model::Event;
use crate::model::text::settings::{Object, Settings};

/// It is for the commands, and not part of the stable API.
#[doc(hidden)]
pub struct PackedFolder {
    pub path: PathBuf,
    pub files: Vec<PathBuf>,
    /// The layers that are looked up.
    pub embeddings: Vec<String>,
    pub has_packed_head: bool,
}

impl PackedFolder {
    /// Opens a folder or a hub id.
    pub fn open(model: &Path, mut notify: impl FnMut(Event)) -> Result<Self> {
        let unpacked = || error!(InvalidInput, "{} has no packed layers", model.display());
        let ensure_packed = |config: &Object| config.get(KEY).map(drop).ok_or_else(unpacked);
        let path = hub::resolve(model, &ensure_packed, &mut notify)?;
        ensure!(path.is_dir(), InvalidInput, "{}", unpacked());

        let config = folder::config(&path)?;
        let section = Settings(&config).section(KEY)?.ok_or_else(unpacked)?;
        let listed = section.list(PACKED_EMBEDDINGS)?.unwrap_or_default();
        Ok(Self {
            files: folder::weight_files(&path)?,
            embeddings: listed.iter().filter_map(|name| Some(name.as_str()?.into())).collect(),
            has_packed_head: section.get("head_bits").is_some(),
            path,
        })
    }
}

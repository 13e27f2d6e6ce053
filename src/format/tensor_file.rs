//! Reading any safetensors file through a memory map.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use safetensors::{SafeTensorError, SafeTensors};

use super::Tensor;
use super::conventions::{PLAIN_KEY, VERSION_KEY, layer_name};
use super::origin::Origin;
use super::record::MAGIC;
use crate::error::{catch_damage, ensure, error};
use crate::{Error, Result};

/// An ordinary safetensors file, mapped into memory.
///
/// Once the file has been changed in place, taking a tensor is an error. A tensor that was taken before is a view of
/// the file, so use it at once. Replacing the file by a rename, as [`FileWriter`](super::FileWriter) does, changes
/// nothing.
#[derive(Clone, Debug)]
pub struct TensorFile {
    pub(super) origin: Arc<Origin>,
    pub(super) tensors: BTreeMap<String, Tensor>,
    pub(super) metadata: HashMap<String, String>,
}

impl TensorFile {
    /// Opens a file and validates its header.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let origin = Arc::new(Origin::open(path)?);
        let bytes = origin.map()?;
        // The safetensors crate's sum of the sizes can overflow: a panic in a debug build, and a wrap otherwise.
        let absurd = || error!(Corrupt, "{}: the header's sizes are absurd", path.display());
        let parsed = catch_damage("the header", || SafeTensors::read_metadata(&bytes)).map_err(|_| absurd())?;
        let (header_bytes, header) = parsed.map_err(|cause| diagnose(&bytes, &cause).about(path.display()))?;
        let data = bytes.slice(8 + header_bytes..);
        if header.data_len() != data.len() {
            return Err(absurd());
        }
        let tensors = header.tensors().into_iter().map(|(name, info)| {
            let (start, end) = info.data_offsets;
            (name, Tensor { dtype: info.dtype, shape: info.shape.clone(), data: data.slice(start..end) })
        });
        Ok(Self { origin, tensors: tensors.collect(), metadata: header.metadata().clone().unwrap_or_default() })
    }

    /// The path that was opened.
    pub fn path(&self) -> &Path {
        &self.origin.path
    }

    /// The tensors' names, sorted.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.tensors.keys().map(String::as_str)
    }

    /// The tensors with their names, sorted.
    pub fn iter(&self) -> impl Iterator<Item = (&str, Tensor)> {
        self.tensors.iter().map(|(name, tensor)| (name.as_str(), tensor.clone()))
    }

    /// Whether this is a file for [`PackedFile`](super::PackedFile).
    pub fn is_packed(&self) -> bool {
        let is_record =
            |(name, tensor): (&String, &Tensor)| layer_name(name, tensor).is_some() && tensor.data.starts_with(MAGIC);
        self.metadata.contains_key(VERSION_KEY) || self.tensors.iter().any(is_record)
    }

    /// Whether [`FileWriter`](super::FileWriter) wrote this file.
    #[doc(hidden)]
    pub fn is_from_watersic(&self) -> bool {
        [VERSION_KEY, PLAIN_KEY].iter().any(|&key| self.metadata.contains_key(key))
    }

    /// Whether there is a tensor of this name.
    pub fn contains(&self, name: &str) -> bool {
        self.tensors.contains_key(name)
    }

    /// The tensor of this name.
    pub fn tensor(&self, name: &str) -> Result<Tensor> {
        self.origin.ensure_unchanged()?;
        self.tensors.get(name).cloned().ok_or_else(|| self.missing("tensor", name, self.names()))
    }

    /// The error for a name that is not among `present`.
    pub(crate) fn missing<'a>(&self, what: &str, name: &str, mut present: impl Iterator<Item = &'a str>) -> Error {
        let shown: Vec<_> = present.by_ref().take(12).collect();
        let list = match (shown.is_empty(), present.count()) {
            (true, _) => "none".into(),
            (_, 0) => shown.join(", "),
            (_, more) => format!("{} and {more} more", shown.join(", ")),
        };
        error!(InvalidInput, "{} has no {what} `{name}`; it has {list}", self.path().display())
    }
}

/// Maps a whole regular file, to be read at once.
#[cfg(feature = "model")]
pub(crate) fn map(path: &Path) -> Result<bytes::Bytes> {
    Origin::open(path)?.map()
}

/// A repository that was cloned without Git LFS has these in place of its large files.
pub(crate) fn ensure_not_pointer(bytes: &[u8]) -> Result<()> {
    let is_pointer = bytes.starts_with(b"version https://git-lfs");
    ensure!(!is_pointer, InvalidInput, "this is a Git LFS pointer, not the file itself: run `git lfs pull`");
    Ok(())
}

/// Says what a file is, where it is one of the things that people have in place of safetensors.
fn diagnose(bytes: &[u8], cause: &SafeTensorError) -> Error {
    let declared = bytes.first_chunk().map(|&length| u64::from_le_bytes(length));
    if let Err(pointer) = ensure_not_pointer(bytes) {
        pointer
    } else if bytes.starts_with(b"GGUF") {
        error!(InvalidInput, "this is a GGUF file, not safetensors")
    } else if bytes.starts_with(b"PK\x03\x04") {
        error!(InvalidInput, "this is a zip archive, such as a PyTorch .bin or .npz file: save it as safetensors")
    } else if matches!(cause, SafeTensorError::MetadataIncompleteBuffer) {
        error!(Corrupt, "the file's {} bytes do not match its header: it is truncated or damaged", bytes.len())
    } else if declared.is_none_or(|length| length > bytes.len() as u64 - 8) {
        error!(Corrupt, "the header does not fit in {} bytes: the file is truncated, or not safetensors", bytes.len())
    } else {
        error!(Corrupt, "the safetensors header is damaged ({cause})")
    }
}

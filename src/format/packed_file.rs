//! A safetensors file of packed layers and the dense tensors that go with them.

use std::collections::HashMap;
use std::path::Path;

use super::conventions::{CHECKSUMS_KEY, LAYER_SUFFIX, VERSION_KEY, checksum, layer_name};
use super::{PackedLayer, Tensor, TensorFile, ensure_readable};
use crate::Result;
use crate::error::{ensure, error};

/// A file written by [`FileWriter`](super::FileWriter), mapped into memory.
///
/// Opening checks the header and the version. Each layer or tensor is checked against its checksum when it is
/// taken, so that a process which needs a part of the file reads only that part. A file that another
/// tool has saved again, as `save_pretrained` does, has lost its dense tensors' checksums; its layers keep theirs.
#[derive(Clone, Debug)]
pub struct PackedFile {
    file: TensorFile,
    /// `None` for a file that another tool has saved again.
    checksums: Option<HashMap<String, u32>>,
}

impl PackedFile {
    /// Opens a packed file. If it is later changed in place, using a layer from it is an error.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let file = TensorFile::open(path)?;
        let checksums = read_checksums(&file).map_err(|cause| cause.about(file.path().display()))?;
        Ok(Self { file, checksums })
    }

    /// The path that was opened.
    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// The packed layers' names, sorted by their tensors' names.
    pub fn layer_names(&self) -> impl Iterator<Item = &str> {
        self.file.tensors.iter().filter_map(|(name, tensor)| layer_name(name, tensor))
    }

    /// The dense tensors' names, sorted.
    pub fn tensor_names(&self) -> impl Iterator<Item = &str> {
        self.file.tensors.iter().filter(|(name, tensor)| layer_name(name, tensor).is_none()).map(|(name, _)| &name[..])
    }

    /// The packed layer of this name.
    pub fn layer(&self, name: &str) -> Result<PackedLayer> {
        let stored = format!("{name}{LAYER_SUFFIX}");
        if self.file.tensors.get(&stored).and_then(|tensor| layer_name(&stored, tensor)).is_none() {
            return Err(self.file.missing("layer", name, self.layer_names()));
        }
        let layer = PackedLayer::parse(self.tensor(&stored)?.data).map(|layer| layer.mapped_from(&self.file.origin));
        layer.map_err(|cause| cause.about(format_args!("{}: layer `{name}`", self.file.path().display())))
    }

    /// The values of the layer's `NAME.bias`, if the file has one.
    pub fn bias(&self, layer: &str) -> Result<Option<Vec<f32>>> {
        let name = format!("{layer}.bias");
        self.file.contains(&name).then(|| self.tensor(&name)?.to_f32()).transpose()
    }

    /// The dense tensor of this name.
    pub fn tensor(&self, name: &str) -> Result<Tensor> {
        let tensor = self.file.tensor(name)?;
        ensure!(
            self.checksums.as_ref().is_none_or(|listed| listed.get(name) == Some(&checksum(name, &tensor))),
            Corrupt,
            "{}: the checksum of `{name}` is wrong: the file is damaged",
            self.file.path().display()
        );
        Ok(tensor)
    }
}

fn read_checksums(file: &TensorFile) -> Result<Option<HashMap<String, u32>>> {
    let Some(version) = file.metadata.get(VERSION_KEY) else {
        ensure!(!file.metadata.contains_key(CHECKSUMS_KEY), Corrupt, "the header has lost its `{VERSION_KEY}`");
        ensure!(file.is_packed(), InvalidInput, "this is not a packed file: it has only dense tensors");
        return Ok(None);
    };
    ensure_readable(version.parse().map_err(|_| error!(Corrupt, "the format version `{version}` is not a number"))?)?;
    let listed = file.metadata.get(CHECKSUMS_KEY).map_or("", String::as_str);
    let checksums: Result<Vec<u32>, _> = listed.split_terminator(',').map(|hex| u32::from_str_radix(hex, 16)).collect();
    match checksums {
        Ok(checksums) if checksums.len() == file.tensors.len() => {
            Ok(Some(file.names().map(String::from).zip(checksums).collect()))
        }
        _ => Err(error!(Corrupt, "`{CHECKSUMS_KEY}` does not list one checksum for each tensor: the file is damaged")),
    }
}

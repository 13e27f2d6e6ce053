//! Writing safetensors files: the same bytes for the same content, and atomically.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;

use safetensors::Dtype;
use serde_json::json;

use super::conventions::{CHECKSUMS_KEY, LAYER_SUFFIX, PLAIN_KEY, VERSION_KEY, checksum, layer_name};
use super::readers::Readers;
use super::tensor::dtype_of;
use super::{PackedLayer, Tensor, VERSION, atomic};
use crate::error::ensure;
use crate::{Error, FloatType, Result};

const METADATA: &str = "__metadata__";

/// Collects layers and tensors, and saves them as one safetensors file.
///
/// ```
/// use watersic::format::{FileWriter, PackedFile, Tensor};
///
/// let folder = tempfile::tempdir()?;
/// let path = folder.path().join("packed.safetensors");
/// let mut writer = FileWriter::new();
/// writer.add_tensor("norm.weight", Tensor::new(&[2], &[1.0_f32, 2.0])?)?;
/// writer.save_packed(&path)?;
/// assert_eq!(PackedFile::open(&path)?.tensor("norm.weight")?.to_f32()?, [1.0, 2.0]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct FileWriter {
    entries: BTreeMap<String, Entry>,
    pub(crate) readers: Readers,
}

#[derive(Clone, Debug)]
enum Entry {
    Stored(Tensor),
    /// Expanded only while it is written, so that one dense matrix is in memory at a time.
    Dequantized(PackedLayer, FloatType),
}

impl Entry {
    fn describe(&self) -> (Dtype, Vec<usize>, usize) {
        match self {
            Self::Stored(tensor) => (tensor.dtype, tensor.shape.clone(), tensor.data.len()),
            Self::Dequantized(layer, float_type) => {
                let (n, k) = (layer.out_features(), layer.in_features());
                (dtype_of(*float_type), vec![n, k], n * k * float_type.size())
            }
        }
    }

    fn tensor(&self) -> Result<Tensor> {
        match self {
            Self::Stored(tensor) => Ok(tensor.clone()),
            Self::Dequantized(layer, float_type) => {
                Tensor::rounded(&self.describe().1, &layer.dequantize()?, *float_type)
            }
        }
    }
}

impl FileWriter {
    /// An empty file.
    pub fn new() -> Self {
        Self::default()
    }

    /// Keeps the file from all who cannot read `source`.
    pub fn as_private_as(&mut self, source: impl AsRef<Path>) {
        self.readers = self.readers.and_of(source.as_ref());
    }

    /// Adds a packed layer.
    pub fn add_layer(&mut self, name: &str, layer: &PackedLayer) -> Result<()> {
        layer.ensure_intact()?;
        let tensor = Tensor { dtype: Dtype::U8, shape: vec![layer.record.len()], data: layer.record.clone() };
        self.insert(format!("{name}{LAYER_SUFFIX}"), Entry::Stored(tensor))
    }

    /// Adds a dense tensor.
    pub fn add_tensor(&mut self, name: &str, tensor: Tensor) -> Result<()> {
        let reserved = name == METADATA || layer_name(name, &tensor).is_some();
        ensure!(!reserved, InvalidInput, "the name `{name}` is reserved, and cannot be given to a {tensor:?}");
        self.insert(name.into(), Entry::Stored(tensor))
    }

    /// Adds a layer's dense weights as the tensor `NAME.weight`.
    pub fn add_dequantized(&mut self, name: &str, layer: &PackedLayer, float_type: FloatType) -> Result<()> {
        self.insert(format!("{name}{LAYER_SUFFIX}"), Entry::Dequantized(layer.clone(), float_type))
    }

    fn insert(&mut self, name: String, entry: Entry) -> Result<()> {
        ensure!(!self.entries.contains_key(&name), InvalidInput, "the file already has a tensor `{name}`");
        self.entries.insert(name, entry);
        Ok(())
    }

    /// Saves a file for [`PackedFile`](super::PackedFile), with the format version and checksums.
    ///
    /// A file already at `path` is replaced, but only once the new one is complete.
    pub fn save_packed(&self, path: impl AsRef<Path>) -> Result<()> {
        let checksums =
            self.entries.iter().map(|(name, entry)| Ok(format!("{:08x}", checksum(name, &entry.tensor()?))));
        let checksums = checksums.collect::<Result<Vec<_>>>()?.join(",");
        self.save(path.as_ref(), &[(VERSION_KEY, &VERSION.to_string()), (CHECKSUMS_KEY, &checksums)])
    }

    /// Saves an ordinary safetensors file, in the same way.
    pub fn save_plain(&self, path: impl AsRef<Path>) -> Result<()> {
        self.save(path.as_ref(), &[(PLAIN_KEY, "1")])
    }

    /// The safetensors crate writes metadata in hash order, which differs from run to run, and the order of a
    /// `serde_json` map depends on that crate's features. So the header is put together here.
    fn save(&self, path: &Path, metadata: &[(&str, &str)]) -> Result<()> {
        // Wide types first, so that every tensor is aligned.
        let mut entries: Vec<_> = self.entries.iter().collect();
        entries.sort_by_key(|(_, entry)| Reverse(entry.describe().0.bitsize()));
        let metadata: String =
            metadata.iter().map(|(key, value)| format!(",{}:{}", json!(key), json!(value))).collect();
        let (mut header, mut start) = (format!(r#"{{"{METADATA}":{{"format":"pt"{metadata}}}"#), 0);
        for &(name, entry) in &entries {
            let (dtype, shape, bytes) = entry.describe();
            let (name, shape, end) = (json!(name), json!(shape), start + bytes);
            header += &format!(r#",{name}:{{"dtype":"{dtype}","shape":{shape},"data_offsets":[{start},{end}]}}"#);
            start = end;
        }
        let mut header = (header + "}").into_bytes();
        header.resize(header.len().next_multiple_of(8), b' ');
        atomic::write_for(self.readers, path, |file| {
            let mut put = |bytes: &[u8]| file.write_all(bytes).map_err(|cause| Error::io(path, cause));
            put(&(header.len() as u64).to_le_bytes())?;
            put(&header)?;
            entries.iter().try_for_each(|(_, entry)| put(&entry.tensor()?.data))
        })
    }
}

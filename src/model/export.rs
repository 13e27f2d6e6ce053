//! Writes Hugging Face folders: the shared layout, and a packed model expanded to an ordinary one.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::Checkpoint;
use super::architecture::{EMBEDDING, LayerShape, weight};
use super::checkpoint::{CONFIG, INDEX, QUANTIZATION_KEY, Reader, Stored};
use super::settings::Object;
use super::staging::Staging;
use crate::error::ensure;
use crate::format::{FileWriter, atomic};
use crate::{Error, FloatType, Result};

/// A shard's sources are all mapped while it is written, so this bounds the memory too.
pub(super) const SHARD_BYTES: u64 = 2_000_000_000;

/// What goes into a folder.
pub(super) struct Layout {
    pub config: Object,
    pub companions: BTreeMap<String, Vec<u8>>,
    /// Each tensor's size in bytes.
    pub tensors: BTreeMap<String, usize>,
    pub shard_bytes: u64,
}

impl Layout {
    /// Writes the folder and returns its size. `add` puts one tensor into its shard.
    pub fn write(
        &self,
        folder: &Path,
        source: &Checkpoint,
        add: impl Fn(&Reader<'_>, &str, &mut FileWriter) -> Result<()>,
    ) -> Result<u64> {
        let shards = self.shards();
        let mut weight_map = BTreeMap::new();
        for (index, names) in shards.iter().enumerate() {
            let file = format!("model-{:05}-of-{:05}.safetensors", index + 1, shards.len());
            let (reader, mut writer) = (source.reader()?, FileWriter::new());
            names.iter().try_for_each(|name| add(&reader, name, &mut writer))?;
            match self.config.contains_key(QUANTIZATION_KEY) {
                true => writer.save_packed(folder.join(&file))?,
                false => writer.save_plain(folder.join(&file))?,
            }
            weight_map.extend(names.iter().map(|&name| (name, file.clone())));
        }
        let put = |name: &str, bytes: &[u8]| {
            let path = folder.join(name);
            atomic::write(&path, |file| file.write_all(bytes).map_err(|cause| Error::io(&path, cause)))
        };
        let index = json!({"metadata": {"total_size": self.tensors.values().sum::<usize>()}, "weight_map": weight_map});
        put(INDEX, format!("{index:#}\n").as_bytes())?;
        put(CONFIG, format!("{:#}\n", Value::Object(self.config.clone())).as_bytes())?;
        self.companions.iter().try_for_each(|(name, bytes)| put(name, bytes))?;
        let sizes = fs::read_dir(folder).and_then(|files| files.map(|file| Ok(file?.metadata()?.len())).sum());
        sizes.map_err(|cause| Error::io(folder, cause))
    }

    /// A layer's bias stays in the shard of its weights.
    fn shards(&self) -> Vec<Vec<&str>> {
        fn module(name: &str) -> &str {
            name.rsplit_once('.').map_or(name, |(module, _)| module)
        }
        let tensors: Vec<_> = self.tensors.iter().collect();
        let (mut shards, mut filled) = (Vec::<Vec<&str>>::new(), 0);
        for group in tensors.chunk_by(|a, b| module(a.0) == module(b.0)) {
            let (names, bytes) = (
                group.iter().map(|(name, _)| name.as_str()),
                group.iter().map(|(_, bytes)| **bytes as u64).sum::<u64>(),
            );
            match shards.last_mut() {
                Some(shard) if filled + bytes <= self.shard_bytes => shard.extend(names),
                _ => {
                    shards.push(names.collect());
                    filled = 0;
                }
            }
            filled += bytes;
        }
        shards
    }
}

/// Settings for [`dequantize`].
#[derive(Clone, Debug, Default)]
pub struct DequantizeOptions {
    float_type: Option<FloatType>,
}

impl DequantizeOptions {
    /// Expands the packed layers to the type of the model's embedding.
    pub fn new() -> Self {
        Self::default()
    }

    /// Expands them to this type instead. Dense tensors keep theirs.
    pub fn float_type(self, float_type: FloatType) -> Self {
        Self { float_type: Some(float_type) }
    }
}

/// The result of [`dequantize`].
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct DequantizeReport {
    /// How many layers were expanded.
    pub layer_count: usize,
    /// The size of the whole output folder.
    pub file_bytes: u64,
}

/// Writes a packed model as an ordinary checkpoint in the new or empty folder `output`.
pub fn dequantize(
    model: &Checkpoint,
    output: impl AsRef<Path>,
    options: &DequantizeOptions,
) -> Result<DequantizeReport> {
    ensure!(model.is_packed(), InvalidInput, "{} has no packed layers", model.path().display());
    let stored_type = model.reader()?.tensor(&weight(EMBEDDING))?.float_type();
    let float_type = options.float_type.or(stored_type).unwrap_or(FloatType::F32);
    let linear: BTreeMap<String, LayerShape> =
        model.architecture.linear_layers().map(|layer| (weight(&layer.name), layer)).collect();
    let size = |(name, bytes, is_packed): (&str, usize, bool)| {
        (name.into(), linear.get(name).filter(|_| is_packed).map_or(bytes, |layer| layer.weights() * float_type.size()))
    };
    let mut config = Object::clone(&model.config);
    config.shift_remove(QUANTIZATION_KEY);
    let layout = Layout {
        config,
        companions: model.companions()?,
        tensors: model.tensors().map(size).collect(),
        shard_bytes: SHARD_BYTES,
    };
    let file_bytes = Staging::claim(output.as_ref(), model.path())?.publish(|folder| {
        layout.write(folder, model, |reader, name, writer| match linear.get(name) {
            Some(shape) if let Stored::Packed(layer) = reader.layer(shape)? => {
                writer.add_dequantized(&shape.name, &layer, float_type)
            }
            _ => writer.add_tensor(name, reader.tensor(name)?),
        })
    })?;
    Ok(DequantizeReport { layer_count: model.tensors().filter(|&(.., is_packed)| is_packed).count(), file_bytes })
}

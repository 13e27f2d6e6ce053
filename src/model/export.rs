//! Expands a packed model to an ordinary one.

use std::collections::BTreeMap;
use std::path::Path;

use super::Checkpoint;
use super::architecture::{EMBEDDING, LayerShape, weight};
use super::checkpoint::{QUANTIZATION_KEY, Stored};
use super::layout::{Layout, SHARD_BYTES};
use super::settings::Object;
use super::staging::Staging;
use crate::error::ensure;
use crate::{FloatType, Result};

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

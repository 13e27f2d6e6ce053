//! Expands a packed model to an ordinary one.

use std::collections::BTreeMap;
use std::path::Path;

use super::architecture::{EMBEDDING, FINAL_NORM, LayerShape, weight};
use super::layout::{Layout, SHARD_BYTES, readers_of};
use super::staging::Staging;
use super::{Checkpoint, Stored, quantization};
use crate::error::ensure;
use crate::model::Event;
use crate::model::text::settings::Object;
use crate::{FloatType, Result};

/// The key that names a model's type in its config, and that of transformers before 4.56.
const TYPE_KEYS: [&str; 2] = ["dtype", "torch_dtype"];
const TYPE_NAMES: [(FloatType, &str); 3] =
    [(FloatType::F32, "float32"), (FloatType::F16, "float16"), (FloatType::BF16, "bfloat16")];

/// Settings for [`dequantize`].
#[derive(Clone, Debug, Default)]
pub struct DequantizeOptions {
    float_type: Option<FloatType>,
}

impl DequantizeOptions {
    /// Expands the packed layers to the type of the model's embedding, or if that is packed too, to that of its config.
    pub fn new() -> Self {
        Self::default()
    }

    /// Expands them to this type instead, which the config then names. Dense tensors keep theirs.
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
    /// What the user should know, such as a file that was left out.
    pub warnings: Vec<String>,
}

/// Writes a packed model as an ordinary checkpoint in the new or empty folder `output`.
pub fn dequantize(
    model: &Checkpoint,
    output: impl AsRef<Path>,
    options: &DequantizeOptions,
) -> Result<DequantizeReport> {
    ensure!(model.is_packed(), InvalidInput, "{} has no packed layers", model.path().display());
    let float_type = options.float_type.map_or_else(|| own_type(model), Ok)?;
    let linear: BTreeMap<String, LayerShape> =
        model.architecture.matrices().map(|layer| (weight(&layer.name), layer)).collect();
    let size = |(name, bytes, is_packed): (&str, usize, bool)| {
        (name.into(), linear.get(name).filter(|_| is_packed).map_or(bytes, |layer| layer.weights() * float_type.size()))
    };
    let mut warnings = model.warnings();
    let companions = model.companions(&mut |event| {
        if let Event::Warning { message } = event {
            warnings.push(message);
        }
    })?;
    let layout = Layout {
        config: config(model, options.float_type)?,
        companions,
        tensors: model.tensors().map(size).collect(),
        shard_bytes: SHARD_BYTES,
        readers: readers_of(model.path(), model.weight_files()),
    };
    let file_bytes = Staging::claim(output.as_ref(), model.path())?.publish(|folder| {
        layout.write(
            folder,
            || model.reader(),
            |reader, name, writer| match linear.get(name) {
                Some(shape) if let Stored::Packed(layer) = reader.layer(shape)? => {
                    writer.add_dequantized(&shape.name, &layer, float_type)
                }
                _ => writer.add_tensor(name, reader.tensor(name)?),
            },
        )
    })?;
    let layer_count = model.tensors().filter(|&(.., is_packed)| is_packed).count();
    Ok(DequantizeReport { layer_count, file_bytes, warnings })
}

/// The type that the model had before it was quantized. In a GGUF file the norms are wider than the rest.
fn own_type(model: &Checkpoint) -> Result<FloatType> {
    let reader = model.reader()?;
    let stored = |module| reader.tensor(&weight(module)).map(|tensor| tensor.float_type());
    let name = TYPE_KEYS.iter().find_map(|&key| model.config.get(key)?.as_str());
    let named = TYPE_NAMES.into_iter().find(|&(_, known)| name == Some(known)).map(|(float_type, _)| float_type);
    Ok(stored(EMBEDDING)?.or(named).or(stored(FINAL_NORM)?).unwrap_or(FloatType::F32))
}

/// transformers loads a model in the type that its config names, or else in that of its first tensor.
fn config(model: &Checkpoint, asked: Option<FloatType>) -> Result<Object> {
    let mut config = Object::clone(&model.config);
    config.shift_remove(quantization::KEY);
    let Some((float_type, name)) = TYPE_NAMES.into_iter().find(|&(known, _)| asked == Some(known)) else {
        return Ok(config);
    };
    let mut keys: Vec<_> = TYPE_KEYS.into_iter().filter(|&key| config.contains_key(key)).collect();
    if keys.is_empty()
        && let Some((first, _, false)) = model.tensors().next()
        && model.reader()?.tensor(first)?.float_type() != Some(float_type)
    {
        keys.push(TYPE_KEYS[0]);
    }
    config.extend(keys.into_iter().map(|key| (key.into(), name.into())));
    Ok(config)
}

//! A quantized folder behind candle's `VarBuilder`.

use std::collections::BTreeMap;
use std::path::Path;

use candle_core::{DType, Device, Shape, Tensor};
use candle_nn::var_builder::SimpleBackend;
use candle_nn::{Init, VarBuilder};

use super::builders::RECORD;
use crate::Result;
use crate::error::error;
use crate::model::{Shard, open_shards};

/// Opens a Hugging Face folder or hub id of any family, quantized or dense. Checksums are verified as tensors are read.
///
/// This module's [`linear`](super::linear) and its kin keep the packed layers packed. Any other module that asks for
/// such a layer's `weight` gets it expanded.
pub fn var_builder(model: impl AsRef<Path>, dtype: DType, device: &Device) -> Result<VarBuilder<'static>> {
    let (shards, mut entries) = (open_shards(model.as_ref())?, BTreeMap::new());
    for (number, shard) in shards.iter().enumerate() {
        let (tensors, layers): (Vec<&str>, Vec<&str>) = match shard {
            Shard::Plain(file) => (file.names().collect(), Vec::new()),
            Shard::Packed(file) => (file.tensor_names().collect(), file.layer_names().collect()),
        };
        entries.extend(tensors.into_iter().map(|name| (name.to_owned(), (number, Form::Dense))));
        for layer in layers {
            entries.insert(format!("{layer}.weight"), (number, Form::Expanded));
            entries.insert(format!("{layer}.{RECORD}"), (number, Form::Record));
        }
    }
    Ok(VarBuilder::from_backend(Box::new(Folder { shards, entries }), dtype, device.clone()))
}

#[derive(Clone, Copy)]
enum Form {
    Dense,
    Expanded,
    Record,
}

struct Folder {
    shards: Vec<Shard>,
    /// The shard of each name.
    entries: BTreeMap<String, (usize, Form)>,
}

impl SimpleBackend for Folder {
    fn get(&self, shape: Shape, name: &str, _: Init, dtype: DType, device: &Device) -> candle_core::Result<Tensor> {
        let tensor = self.get_unchecked(name, dtype, device)?;
        if *tensor.shape() == shape {
            return Ok(tensor);
        }
        Err(error!(InvalidInput, "`{name}` has shape {:?}, but the model needs {shape:?}", tensor.dims()).into())
    }

    fn get_unchecked(&self, name: &str, dtype: DType, device: &Device) -> candle_core::Result<Tensor> {
        let &(number, form) =
            self.entries.get(name).ok_or_else(|| error!(InvalidInput, "the tensor `{name}` is missing"))?;
        let (shard, module) = (&self.shards[number], name.rsplit_once('.').map_or(name, |(module, _)| module));
        let tensor = match (form, shard) {
            (Form::Expanded, Shard::Packed(file)) => {
                let layer = file.layer(module)?;
                Tensor::from_vec(layer.dequantize()?, (layer.out_features(), layer.in_features()), &Device::Cpu)
            }
            _ => {
                let stored =
                    shard.tensor(&if let Form::Record = form { format!("{module}.weight") } else { name.into() })?;
                Tensor::from_raw_buffer(stored.as_bytes(), stored.dtype.try_into()?, stored.shape(), &Device::Cpu)
            }
        };
        tensor?.to_dtype(dtype)?.to_device(device)
    }

    fn contains_tensor(&self, name: &str) -> bool {
        self.entries.contains_key(name)
    }
}

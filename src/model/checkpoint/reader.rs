//! Reads a checkpoint's tensors and layers.

use super::Checkpoint;
use super::architecture::{Architecture, LayerShape};
use super::folder::Shard;
use crate::encode::checks::ensure_finite;
use crate::error::ensure;
use crate::format::Tensor;
use crate::{ActivationBits, PackedLayer, Result};

/// A linear layer's weights.
pub enum Stored {
    Dense(Tensor),
    Packed(PackedLayer),
}

/// A fresh mapping of the files. The pages that it touches leave the process once it and its tensors are dropped.
pub struct Reader<'a> {
    model: &'a Checkpoint,
    shards: Vec<Shard>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(model: &'a Checkpoint) -> Result<Self> {
        let files = if model.gguf.is_some() { &[] } else { &model.files[..] };
        Ok(Self { model, shards: files.iter().map(|path| Shard::open(path)).collect::<Result<_>>()? })
    }

    pub fn architecture(&self) -> &Architecture {
        &self.model.architecture
    }

    pub fn activations(&self) -> ActivationBits {
        self.model.activations
    }

    pub fn tensor(&self, name: &str) -> Result<Tensor> {
        let entry = self.model.entry(name)?;
        let stored = match &self.model.gguf {
            Some(file) => file.tensor(&entry.stored_name, self.model.architecture.heads.size),
            None => self.shards[entry.file].tensor(&entry.stored_name),
        };
        self.model.adapter.iter().try_fold(stored?, |tensor, adapter| adapter.merge(name, tensor))
    }

    /// The same in the type that the model stores it in, even if an adapter has changed it.
    pub fn tensor_to_store(&self, name: &str) -> Result<Tensor> {
        self.tensor(name)?.rounded_to(self.model.entry(name)?.dtype)
    }

    /// A dense tensor's values, none of them NaN or infinite.
    pub fn finite_values(&self, name: &str) -> Result<Vec<f32>> {
        let tensor = self.tensor(name)?;
        let values = tensor.to_f32()?;
        ensure_finite(&format!("tensor `{name}`"), &values, tensor.shape().last().copied().unwrap_or(1).max(1))?;
        Ok(values)
    }

    /// A dense linear layer's weights.
    pub fn weights(&self, layer: &LayerShape) -> Result<Vec<f32>> {
        self.finite_values(&self.model.weight_name(&layer.name))
    }

    pub fn layer(&self, shape: &LayerShape) -> Result<Stored> {
        let LayerShape { name, outputs, inputs, .. } = shape;
        let weight_name = self.model.weight_name(name);
        let entry = self.model.entry(&weight_name)?;
        let layer = match self.shards.get(entry.file) {
            Some(Shard::Packed(file)) if entry.is_packed => {
                file.layer(entry.stored_name.trim_end_matches(".weight"))?
            }
            _ => return self.tensor(&weight_name).map(Stored::Dense),
        };
        let (n, k) = (layer.out_features(), layer.in_features());
        ensure!(
            (n, k) == (*outputs, *inputs),
            InvalidInput,
            "`{name}` is {n} x {k}, but the config needs {outputs} x {inputs}"
        );
        Ok(Stored::Packed(layer))
    }
}

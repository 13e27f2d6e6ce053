//! Reads layers to encode from a safetensors file.

use std::collections::BTreeMap;
use std::path::Path;

use super::narrow::{self, NarrowTensors};
use super::{Covariance, ensure_room};
use crate::error::{ensure, error};
use crate::format::{Tensor, TensorFile};
use crate::{FloatType, Result};

const STATISTICS: [&str; 2] = [".covariance", ".activations"];
/// Tokens converted to f32 at a time.
const CHUNK_TOKENS: usize = 4096;

/// A safetensors file in which each layer is `NAME.weight` [N, K], with `NAME.covariance` [K, K] or
/// `NAME.activations` [M, K], in any float type. FP8 and MXFP4 weights are read with the scales beside them.
#[derive(Clone, Debug)]
pub struct LayerFile {
    file: TensorFile,
    narrow: NarrowTensors,
    /// The narrow tensors that are no layers, with their scales applied.
    widened: BTreeMap<String, Tensor>,
    layers: Vec<(String, (usize, usize))>,
}

impl LayerFile {
    /// Opens the file, and checks every layer's shapes and that there is memory to encode it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let file = TensorFile::open(path)?;
        let path = file.path().display();
        ensure!(!file.is_packed(), InvalidInput, "{path} is already quantized");
        let stored: Vec<_> = file.iter().collect();
        let listing = stored.iter().map(|(name, tensor)| (*name, (tensor.dtype, tensor.shape()))).collect();
        let narrow = NarrowTensors::new(&listing, None).map_err(|cause| cause.about(&path))?;
        let mut layers = Vec::new();
        for tensor in file.names().filter(|name| !narrow.consumed.contains(*name)) {
            if let Some((module, leaf)) = tensor.rsplit_once('.')
                && narrow::is_like_a_scale(leaf)
                && STATISTICS.iter().any(|suffix| file.contains(&format!("{module}{suffix}")))
            {
                return Err(narrow::not_understood(tensor).about(&path));
            }
            if let Some(name) = STATISTICS.iter().find_map(|suffix| tensor.strip_suffix(suffix)) {
                let weight = format!("{name}.weight");
                ensure!(file.contains(&weight), InvalidInput, "{path} has `{tensor}`, but no `{weight}`");
            } else if let Some(name) = tensor.strip_suffix(".weight")
                && let Some(shape) = check_layer(&file, &narrow, name)?
            {
                layers.push((name.to_owned(), shape));
            }
        }
        ensure!(
            !layers.is_empty(),
            InvalidInput,
            "{path} has no layer: each needs `NAME.weight` with `NAME.covariance` or `NAME.activations`"
        );
        let mut widened = BTreeMap::new();
        for (name, recipe) in &narrow.tensors {
            if !layers.iter().any(|(layer, _)| name.strip_suffix(".weight") == Some(layer)) {
                let values = recipe.read(|name| file.tensor(name))?;
                widened.insert(name.clone(), Tensor::rounded(&recipe.shape, &values, FloatType::BF16)?);
            }
        }
        Ok(Self { file, narrow, widened, layers })
    }

    /// Each layer's name with its N and K.
    pub fn layers(&self) -> impl Iterator<Item = (&str, (usize, usize))> {
        self.layers.iter().map(|(name, shape)| (name.as_str(), *shape))
    }

    /// The tensors that are neither a layer's weights nor statistics, such as biases and norms.
    pub fn other_tensors(&self) -> impl Iterator<Item = (&str, Tensor)> {
        let is_layer = |name: &str| self.layers().any(|(layer, _)| layer == name);
        let is_plain = |name: &str| !self.narrow.consumed.contains(name) && !self.narrow.tensors.contains_key(name);
        let widened = self.widened.iter().map(|(name, tensor)| (name.as_str(), tensor.clone()));
        self.file.iter().filter(move |(name, _)| is_plain(name)).chain(widened).filter(move |(name, _)| {
            !STATISTICS.iter().chain(&[".weight"]).any(|suffix| name.strip_suffix(suffix).is_some_and(is_layer))
        })
    }

    /// A layer's weights and covariance.
    pub fn load(&self, name: &str) -> Result<(Vec<f32>, Covariance)> {
        let Some((_, (_, k))) = self.layers().find(|(layer, _)| *layer == name) else {
            return Err(self.file.missing("layer", name, self.layers().map(|(layer, _)| layer)));
        };
        let [weight, covariance, activations] =
            [".weight", STATISTICS[0], STATISTICS[1]].map(|end| format!("{name}{end}"));
        let weights = self.read(&weight, |tensor| {
            let recipe = self.narrow.tensors.get(&weight);
            let weights =
                recipe.map_or_else(|| tensor.to_f32(), |recipe| recipe.read(|name| self.file.tensor(name)))?;
            super::ensure_finite("weights", &weights, k).map(|()| weights)
        })?;
        let covariance = if self.file.contains(&covariance) {
            self.read(&covariance, |tensor| Covariance::from_matrix(k, &tensor.to_f64()?))?
        } else {
            self.read(&activations, |tensor| {
                let (mut covariance, tokens) = (Covariance::new(k)?, tensor.shape()[0]);
                for first in (0..tokens).step_by(CHUNK_TOKENS) {
                    covariance.add(&tensor.slice_rows(first..tokens.min(first + CHUNK_TOKENS))?.to_f32()?)?;
                }
                Ok(covariance)
            })?
        };
        Ok((weights, covariance))
    }

    fn read<T>(&self, name: &str, convert: impl FnOnce(Tensor) -> Result<T>) -> Result<T> {
        convert(self.file.tensor(name)?).map_err(|cause| cause.about(format_args!("`{name}`")))
    }
}

/// The shape of a layer, or `None` for a weight that has no statistics.
fn check_layer(file: &TensorFile, narrow: &NarrowTensors, name: &str) -> Result<Option<(usize, usize)>> {
    let [covariance, activations] = STATISTICS.map(|suffix| format!("{name}{suffix}"));
    let statistics = match (file.contains(&covariance), file.contains(&activations)) {
        (false, false) => return Ok(None),
        (true, true) => {
            return Err(error!(InvalidInput, "`{covariance}` and `{activations}` are both there: keep one"));
        }
        (true, false) => &covariance,
        (false, true) => &activations,
    };
    let weight = format!("{name}.weight");
    let about = |cause: crate::Error| cause.about(format_args!("`{weight}`"));
    let (n, stored_k) = file.tensor(&weight)?.matrix_shape().map_err(about)?;
    let k = narrow.tensors.get(&weight).map_or(stored_k, |recipe| recipe.shape[1]);
    ensure_room(n, k).map_err(about)?;
    let shape = file.tensor(statistics)?.shape().to_vec();
    let (fits, expected) = if *statistics == covariance {
        (shape == [k, k], format!("[{k}, {k}]"))
    } else {
        // Hooks often save [batch, tokens, K].
        (shape.len() >= 2 && shape.last() == Some(&k), format!("[tokens, {k}]"))
    };
    ensure!(fits, InvalidInput, "`{statistics}` has shape {shape:?}, but `{weight}` of [{n}, {k}] needs {expected}");
    Ok(Some((n, k)))
}

//! Reads layers to encode from a safetensors file.

use std::path::Path;

use super::{Covariance, ensure_room};
use crate::Result;
use crate::error::{ensure, error};
use crate::format::{Tensor, TensorFile};

const STATISTICS: [&str; 2] = [".covariance", ".activations"];
/// Tokens converted to f32 at a time.
const CHUNK_TOKENS: usize = 4096;

/// A safetensors file in which each layer is `NAME.weight` [N, K], with `NAME.covariance` [K, K] or
/// `NAME.activations` [M, K], in any float type.
#[derive(Clone, Debug)]
pub struct LayerFile {
    file: TensorFile,
    layers: Vec<(String, (usize, usize))>,
}

impl LayerFile {
    /// Opens the file, and checks every layer's shapes and that there is memory to encode it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let file = TensorFile::open(path)?;
        let path = file.path().display();
        ensure!(!file.is_packed(), InvalidInput, "{path} is already quantized");
        let mut layers = Vec::new();
        for tensor in file.names() {
            if let Some(name) = STATISTICS.iter().find_map(|suffix| tensor.strip_suffix(suffix)) {
                let weight = format!("{name}.weight");
                ensure!(file.contains(&weight), InvalidInput, "{path} has `{tensor}`, but no `{weight}`");
            } else if let Some(name) = tensor.strip_suffix(".weight")
                && let Some(shape) = check_layer(&file, name)?
            {
                layers.push((name.to_owned(), shape));
            }
        }
        ensure!(
            !layers.is_empty(),
            InvalidInput,
            "{path} has no layer: each needs `NAME.weight` with `NAME.covariance` or `NAME.activations`"
        );
        Ok(Self { file, layers })
    }

    /// Each layer's name with its N and K.
    pub fn layers(&self) -> impl Iterator<Item = (&str, (usize, usize))> {
        self.layers.iter().map(|(name, shape)| (name.as_str(), *shape))
    }

    /// The tensors that are neither a layer's weights nor statistics, such as biases and norms.
    pub fn other_tensors(&self) -> impl Iterator<Item = (&str, Tensor)> {
        let is_layer = |name: &str| self.layers().any(|(layer, _)| layer == name);
        self.file.iter().filter(move |(name, _)| {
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
            let weights = tensor.to_f32()?;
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
fn check_layer(file: &TensorFile, name: &str) -> Result<Option<(usize, usize)>> {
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
    let (n, k) = file.tensor(&weight)?.matrix_shape().map_err(about)?;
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

//! The stored model that the recipe reads its weights from, and whose other contents go to the output.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::outline::Outline;
use crate::Result;
use crate::format::Tensor;
use crate::model::Event;
use crate::model::checkpoint::architecture::LayerShape;
use crate::model::checkpoint::companions::Companion;
use crate::model::text::settings::Object;

/// Gives a stored tensor by its name. The pages that it touches leave the process when it is dropped.
pub type Tensors<'a> = Box<dyn Fn(&str) -> Result<Tensor> + 'a>;

pub trait Source {
    fn outline(&self) -> &Outline;

    fn path(&self) -> &Path;

    fn weight_files(&self) -> &[PathBuf];

    /// Changes when the configuration or the weights do.
    fn fingerprint(&self) -> Result<u64>;

    /// A layer's weights, as [N, K].
    fn weights(&self, layer: &LayerShape) -> Result<Vec<f32>>;

    fn config(&self) -> &Object;

    fn companions(&self, notify: &mut dyn FnMut(Event)) -> Result<BTreeMap<String, Companion>>;

    /// The size in bytes of each tensor that the output is to have, packed or not.
    fn sizes(&self) -> BTreeMap<String, usize>;

    fn tensors(&self) -> Result<Tensors<'_>>;

    /// Looks for damage that would otherwise show only in later layers, perhaps after hours.
    fn ensure_sound(&self) -> Result<()>;
}

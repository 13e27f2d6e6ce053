//! The recipe, for a model that another framework runs. The Python package is its one user, and it is not stable.

mod folder;
mod tensors;
mod vocabulary;

pub use self::folder::{Description, Folder, Values, companion_names, weight_files};
pub use self::tensors::StoredTensors;
pub use self::vocabulary::{Vocabulary, windows};
pub use super::checkpoint::architecture::LayerShape;
pub use super::checkpoint::hub::ensure_as_published;
pub use super::checkpoint::quantization::PYTHON_ADVICE;
pub use super::progress::Tracker;
pub use super::recipe::calibrator::{Calibrator, Gradients, Moments, Request, Streams};
pub use super::recipe::drift::Moments as Drift;
pub use super::recipe::outline::{Outline, Place};
pub use super::recipe::run;
pub use super::recipe::store::Store;
pub use super::recipe::sweep::file_of;
pub use super::recipe::team::Team;
pub use super::text::corpus::{Extent, Spacing};
use crate::encode::Covariance;
use crate::error::error;
use crate::{Error, Result};

/// The covariance of some channels of a layer's input, from its weighted mean over `tokens`.
pub fn covariance(layer: &LayerShape, mean: &[f64], tokens: u64, weight_sums: [f64; 2]) -> Result<Covariance> {
    let found = Covariance::from_matrix(mean.len().isqrt(), mean);
    let found = found.and_then(|found| found.with_weighted_tokens(tokens, weight_sums));
    found.map_err(|cause| cause.about(format_args!("the input of `{}`", layer.name)))
}

/// What stops the recipe when the framework fails. The framework has the cause.
pub fn interruption() -> Error {
    error!(Cancelled, "the framework that runs the model has failed")
}

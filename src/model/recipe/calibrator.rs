//! All that the recipe asks of whatever runs the model. The work that a calibrator saves in a [`Store`] is its own.

use super::drift;
use super::store::Store;
use crate::encode::Covariance;
use crate::model::checkpoint::architecture::{LayerShape, Stage};
use crate::model::progress::Tracker;
use crate::model::text::corpus::Extent;
use crate::{Error, PackedLayer, Result};

/// Tokens that join a covariance together.
const BATCH_TOKENS: usize = 2048;

/// A dense model with its calibration text.
pub trait Calibrator {
    fn extent(&self) -> Extent;

    /// Changes when the text does.
    fn fingerprint(&self) -> u64;

    /// The memory that [`Streams`] hold at their widest.
    fn stream_bytes(&self, with_dense: bool) -> u64;

    /// What [`Calibrator::prepare`] costs.
    fn preparation_work(&self) -> f64;

    /// Makes the text if it has to be made, and returns its number of tokens. It is called before what follows.
    fn prepare(&mut self, store: &Store, tracker: &mut Tracker<'_>) -> Result<usize>;

    /// Runs `samples` of the sequences to the end, and draws labels from the model's own predictions. `work` is that of
    /// one block, and of the head.
    fn gradients<'a>(
        &'a self,
        samples: usize,
        work: [f64; 2],
        store: &'a Store,
        tracker: &mut Tracker<'_>,
    ) -> Result<Box<dyn Gradients + 'a>>;

    /// The gradients that were saved on their way back, at the input of `block`.
    fn saved_gradients<'a>(&'a self, block: usize, store: &'a Store) -> Result<Box<dyn Gradients + 'a>>;

    /// The text at the input of `block`, where it was saved unless that is the first.
    fn streams<'a>(&'a self, block: usize, with_dense: bool, store: &'a Store) -> Result<Box<dyn Streams + 'a>>;
}

/// The gradients of the log-likelihood, on their way from the last block to the first.
pub trait Gradients {
    /// Goes back through a block and saves what it takes to go on from there. There is a trace for each stage.
    fn back_through(&mut self, block: usize) -> Result<Vec<Trace>>;

    /// Frees the saved work that is not needed once this block's result is safe.
    fn release(&self, block: usize);
}

/// What the layers of one stage saw. Each matrix is a sequence, with a row for each token.
pub struct Trace {
    pub inputs: Vec<Vec<f32>>,
    /// Of each layer's output.
    pub gradients: Vec<Vec<Vec<f32>>>,
}

/// The text in the model as far as it is packed, and with drift correction in the dense model too.
pub trait Streams {
    /// The moments of the input of the next stage, of which `layer` is one. It is called at most once for a stage.
    fn moments(&mut self, stage: Stage, layer: &LayerShape) -> Result<Moments>;

    /// Runs the next stage, with these projections packed.
    fn advance(&mut self, stage: Stage, packed: &[(usize, PackedLayer)]) -> Result<()>;

    /// Saves the streams, between two blocks.
    fn save(&self) -> Result<()>;

    /// Frees the saved input of `block`.
    fn release(&self, block: usize);

    /// The moments of the head's input, after the last block.
    fn finish(self: Box<Self>, with_drift: bool) -> Result<Moments>;
}

pub struct Moments {
    pub covariance: Covariance,
    /// For a layer that adds to the residual stream, this is the drift of that stream after it, which takes in what
    /// the stream had before. For any other it is the drift of the input.
    pub drift: Option<drift::Moments>,
}

/// The covariance of the sequences that are the input of `layer`.
pub fn covariance<'a>(layer: &LayerShape, sequences: impl IntoIterator<Item = &'a Vec<f32>>) -> Result<Covariance> {
    let about = |cause: Error| cause.about(format_args!("the input of `{}`", layer.name));
    let (mut covariance, mut batch) = (Covariance::new(layer.inputs)?, Vec::new());
    for sequence in sequences {
        if batch.len() + sequence.len() > BATCH_TOKENS * layer.inputs {
            covariance.add(&batch).map_err(about)?;
            batch.clear();
        }
        batch.extend_from_slice(sequence);
    }
    covariance.add(&batch).map_err(about)?;
    Ok(covariance)
}

//! All that the recipe asks of whatever runs the model. The work that a calibrator saves in a [`Store`] is its own.

use std::ops::Range;

use super::drift;
use super::outline::Place;
use super::store::Store;
use crate::encode::Covariance;
use crate::model::checkpoint::architecture::LayerShape;
use crate::model::progress::Tracker;
use crate::model::text::corpus::Extent;
use crate::{PackedLayer, Result};

/// A dense model with its calibration text. In a team, every statistic is that of all members' sequences.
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
    /// all blocks, and of the head.
    fn gradients<'a>(
        &'a self,
        samples: usize,
        work: [f64; 2],
        store: &'a Store,
        tracker: &mut Tracker<'_>,
    ) -> Result<Box<dyn Gradients + 'a>>;

    /// The gradients of the same sequences at the input of `block`, which an earlier run had come back to.
    fn saved_gradients<'a>(&'a self, samples: usize, block: usize, store: &'a Store)
    -> Result<Box<dyn Gradients + 'a>>;

    /// The text at the input of `block`, after the packed blocks that `store` has.
    fn streams<'a>(&'a self, block: usize, with_dense: bool, store: &'a Store) -> Result<Box<dyn Streams + 'a>>;
}

/// The gradients of the log-likelihood, on their way from the last block to the first.
pub trait Gradients {
    /// Goes back through a block, and saves what it takes to go on from there. What follows is about that block, and
    /// is asked a stage at a time, in order.
    fn back_through(&mut self, block: usize) -> Result<()>;

    /// The covariance of some channels of a stage's input, over every other sequence.
    fn half_covariance(&mut self, stage: usize, layer: &LayerShape, channels: Range<usize>) -> Result<Covariance>;

    /// The mean squared gradient of each output of the stage's layer number `member`.
    fn row_weights(&self, stage: usize, member: usize, layer: &LayerShape) -> Result<Vec<f32>>;

    /// The mean of `(gᵀ ΔW x)²`, for this `error` in that layer's weights.
    fn cost(&self, stage: usize, member: usize, layer: &LayerShape, error: &[f32]) -> Result<f32>;

    /// Frees the saved work that is not needed once this block's result is safe.
    fn release(&self, block: usize);
}

/// The text in the model as far as it is packed, and with drift correction in the dense model too.
pub trait Streams {
    /// The moments of the input of the next stage, of which `layer` is one. It is called at most once for a stage.
    fn moments(&mut self, place: Place, layer: &LayerShape) -> Result<Moments>;

    /// Runs the next stage, with these layers packed. Each has its number in the block.
    fn advance(&mut self, place: Place, packed: &[(usize, PackedLayer)]) -> Result<()>;

    /// Saves the streams, between two blocks.
    fn save(&self) -> Result<()>;

    /// Frees the saved input of `block`.
    fn release(&self, block: usize);

    /// The moments of the head's input, after the last block.
    fn finish(self: Box<Self>, head: &LayerShape, with_drift: bool) -> Result<Moments>;
}

pub struct Moments {
    pub covariance: Covariance,
    /// For a layer that adds to the residual stream, this is the drift of that stream after it, which takes in what
    /// the stream had before. For any other it is the drift of the input.
    pub drift: Option<drift::Moments>,
}

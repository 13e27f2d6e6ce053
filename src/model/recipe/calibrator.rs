//! All that the recipe asks of whatever runs the model. The work that a calibrator saves in a [`Store`] is its own.

use std::ops::Range;

use super::drift;
use super::outline::Place;
use super::store::Store;
use super::token_weights::TokenWeights;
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

    /// Runs the sequences to the end, and draws a gradient for each of the model's predictions. `samples`
    /// sequences, evenly spread, are *traced*. `work` is that of all blocks, and of the head.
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

    /// For each token of every sequence, the squared norm of the gradient at the output of the stage's layer number
    /// `member`. In a routed stage it is that at the sum of the experts.
    fn norms(&self, stage: usize, member: usize) -> Result<Vec<Vec<f32>>>;

    /// The moments of some channels of a stage's input, over every other traced sequence, without drift.
    fn half_moments(&mut self, stage: usize, request: &Request<'_>, channels: Range<usize>) -> Result<Moments>;

    /// The mean squared gradient of each output of that layer, and the tokens that it rests on.
    fn row_weights(&self, stage: usize, member: usize, layer: &LayerShape) -> Result<(Vec<f32>, usize)>;

    /// The mean of `‖g ∘ ΔW x‖²` over all traced tokens, for this `error` in that layer's weights.
    fn cost(&self, stage: usize, member: usize, layer: &LayerShape, error: &[f32]) -> Result<f32>;

    /// Frees the saved work that is not needed once this block's result is safe.
    fn release(&self, block: usize);
}

/// The text in the model as far as it is packed, and with drift correction in the dense model too.
pub trait Streams {
    /// The moments of the input of the next stage. It is called at most once for a stage.
    fn moments(&mut self, place: Place, request: &Request<'_>) -> Result<Moments>;

    /// Runs the next stage, with these layers packed. Each has its number in the block.
    fn advance(&mut self, place: Place, packed: &[(usize, PackedLayer)]) -> Result<()>;

    /// Saves the streams, between two blocks.
    fn save(&self) -> Result<()>;

    /// Frees the saved input of `block`.
    fn release(&self, block: usize);

    /// The moments of the head's input, after the last block.
    fn finish(self: Box<Self>, head: &LayerShape, with_drift: bool) -> Result<Moments>;
}

/// Which moments are wanted of a stage.
pub struct Request<'a> {
    /// One of its layers.
    pub layer: &'a LayerShape,
    /// A covariance is wanted for each, and the drift for their mean. A routed stage has one for all of its layers,
    /// each of which multiplies them by the squares of the router's weights.
    pub weights: &'a [TokenWeights],
}

pub struct Moments {
    pub covariances: Vec<Covariance>,
    /// In a routed stage, the covariance that each layer would have without a router, or one for all of them.
    pub priors: Vec<Covariance>,
    /// For a layer that adds to the residual stream, this is the drift of that stream after it, which takes in what
    /// the stream had before. For any other it is the drift of the input.
    pub drift: Option<drift::Moments>,
}

impl Moments {
    /// Each layer's estimate for text that was not seen. An expert with few tokens gets little more than its prior.
    pub(super) fn shrunk(covariances: Vec<Covariance>, priors: Vec<Covariance>) -> Result<Vec<Covariance>> {
        if priors.is_empty() {
            return covariances.into_iter().map(Covariance::shrunk).collect();
        }
        let priors = priors.into_iter().map(Covariance::shrunk).collect::<Result<Vec<_>>>()?;
        Ok(covariances.into_iter().zip(priors.iter().cycle()).map(|(own, prior)| own.shrunk_toward(prior)).collect())
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::encode::{Options, encode, measure};

    #[test]
    fn an_expert_with_few_tokens_does_no_worse_than_with_the_identity() {
        const K: usize = 96;
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let mut noise = |count| (0..count).map(|_| rng.sample(rand_distr::StandardNormal)).collect::<Vec<f32>>();
        let (weights, lean) = (noise(128 * K), noise(K));
        // All tokens have correlated channels of unequal scale. The expert's also lean one way.
        let mut covariance = |tokens: usize, leaning: f32| {
            let (white, mut covariance) = (noise(tokens * K), Covariance::new(K).unwrap());
            let value = |i: usize| {
                (white[i] + 0.8 * white[i / K * K + (i + 1) % K]) * (1 + i % 4) as f32 + leaning * lean[i % K]
            };
            covariance.add(&(0..white.len()).map(value).collect::<Vec<_>>()).unwrap();
            covariance
        };
        let (prior, unseen) = (covariance(2000, 0.0), covariance(2000, 1.0));
        let error = |covariance: &Covariance| {
            let layer = encode(&weights, covariance, &Options::new(3.0)).unwrap().layer;
            measure(&weights, &unseen, &layer).unwrap().distortion
        };

        let with_identity = error(&Covariance::new(K).unwrap());
        for tokens in [0, 1, 20] {
            let estimate = Moments::shrunk(vec![covariance(tokens, 1.0)], vec![prior.clone()]).unwrap();
            assert!(error(&estimate[0]) < with_identity, "{tokens} tokens");
        }
    }
}

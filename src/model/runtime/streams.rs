//! The calibration text on its way through the packed model, with the dense model alongside.

use super::net::{Activations, Block, Head, Linear, embed, ops, parallel};
use super::products::weighted_covariance;
use super::statistics::rotations;
use crate::model::Checkpoint;
use crate::model::checkpoint::architecture::{LayerShape, Stage};
use crate::model::checkpoint::rope::Rotations;
use crate::model::recipe::calibrator::{Moments, Request, Streams};
use crate::model::recipe::drift;
use crate::model::recipe::outline::Place;
use crate::model::recipe::store::Store;
use crate::model::recipe::token_weights::TokenWeights;
use crate::{PackedLayer, Result};

pub struct Forward<'a> {
    model: &'a Checkpoint,
    store: &'a Store,
    rotations: Rotations,
    packed: Vec<Activations>,
    /// Empty without drift correction.
    dense: Vec<Activations>,
    /// Whether `dense` is already past the next stage.
    is_dense_ahead: bool,
    /// The block that the streams are in, or else the one that they come to next.
    index: usize,
    block: Option<Block>,
}

impl<'a> Forward<'a> {
    pub fn new(
        model: &'a Checkpoint,
        windows: &[Vec<u32>],
        index: usize,
        with_dense: bool,
        store: &'a Store,
    ) -> Result<Self> {
        let start =
            |kind| if index == 0 { embed(model, windows) } else { load_states(store, &format!("{kind}-{index}")) };
        let (packed, dense) = (start("packed")?, if with_dense { start("dense")? } else { Vec::new() });
        let rotations = rotations(&model.architecture, windows);
        Ok(Self { model, store, rotations, packed, dense, is_dense_ahead: false, index, block: None })
    }

    /// Takes the current block out, after loading it if the streams have only just come to it.
    fn take_block(&mut self) -> Result<Block> {
        if let Some(block) = self.block.take() {
            return Ok(block);
        }
        let block = Block::load(self.model, self.index)?;
        self.packed.iter_mut().chain(&mut self.dense).for_each(|state| block.enter(state));
        Ok(block)
    }

    /// `writer` is the dense layer, if it adds to the residual stream. The dense stream is then already past it.
    fn measure(&self, &Request { layer, weights }: &Request<'_>, writer: Option<&Linear>) -> Result<Moments> {
        let covariance = |TokenWeights(weights): &TokenWeights| {
            let inputs = self.packed.iter().map(|state| &state.input);
            weighted_covariance(layer, inputs.zip(weights.iter().map(Vec::as_slice)))
        };
        let covariances = weights.iter().map(covariance).collect::<Result<_>>()?;
        if self.dense.is_empty() {
            return Ok(Moments { covariances, priors: Vec::new(), drift: None });
        }
        let is_of_output = writer.is_some();
        let drifts = parallel::map_sequences(self.packed.iter().zip(&self.dense), |(packed, dense)| {
            let mut drift = if is_of_output { dense.hidden.clone() } else { dense.input.clone() };
            ops::subtract(&mut drift, if is_of_output { &packed.hidden } else { &packed.input });
            if let Some(writer) = writer {
                let mut output = Vec::new();
                writer.forward(&packed.input, &mut output)?;
                ops::subtract(&mut drift, &output);
            }
            Ok(drift)
        })?;
        let width = if is_of_output { layer.outputs } else { layer.inputs };
        let mut moments = drift::Moments::new(layer.inputs, width);
        for (index, (mut drift, weights)) in drifts.into_iter().zip(TokenWeights::mean(weights).0).enumerate() {
            // The middle of the text may lie within a sequence.
            let count = self.packed.len();
            let first =
                if 2 * index + 1 == count { weights.len() / 2 } else { usize::from(2 * index < count) * weights.len() };
            let (inputs, later) =
                (self.packed[index].input.split_at(first * layer.inputs), drift.split_off(first * width));
            moments.add(0, inputs.0, drift, &weights[..first]);
            moments.add(1, inputs.1, later, &weights[first..]);
        }
        Ok(Moments { covariances, priors: Vec::new(), drift: Some(moments) })
    }
}

impl Streams for Forward<'_> {
    fn moments(&mut self, place: Place, request: &Request<'_>) -> Result<Moments> {
        let stage = Stage::ALL[place.stage];
        let block = self.take_block()?;
        let writer = stage.writes_residual().then(|| &block.linears[stage.projections().start]);
        if writer.is_some() {
            block.advance_all(stage, &mut self.dense, &self.rotations)?;
            self.is_dense_ahead = true;
        }
        let moments = self.measure(request, writer)?;
        self.block = Some(block);
        Ok(moments)
    }

    fn advance(&mut self, place: Place, packed: &[(usize, PackedLayer)]) -> Result<()> {
        let stage = Stage::ALL[place.stage];
        let mut block = self.take_block()?;
        if !std::mem::take(&mut self.is_dense_ahead) {
            block.advance_all(stage, &mut self.dense, &self.rotations)?;
        }
        packed.iter().try_for_each(|(projection, layer)| block.linears[*projection].pack(layer))?;
        block.advance_all(stage, &mut self.packed, &self.rotations)?;
        match stage {
            Stage::MlpOutput => self.index += 1,
            _ => self.block = Some(block),
        }
        Ok(())
    }

    fn save(&self) -> Result<()> {
        save_states(self.store, &format!("packed-{}", self.index), &self.packed)?;
        save_states(self.store, &format!("dense-{}", self.index), &self.dense)
    }

    fn release(&self, block: usize) {
        ["packed", "dense"].iter().for_each(|kind| self.store.discard(&format!("{kind}-{block}")));
    }

    fn finish(mut self: Box<Self>, layer: &LayerShape, with_drift: bool) -> Result<Moments> {
        if !with_drift {
            self.dense.clear();
        }
        let head = Head::load(self.model)?;
        self.packed.iter_mut().chain(&mut self.dense).for_each(|state| head.enter(state));
        let even = self.packed.iter().map(|state| vec![1.0; state.input.len() / layer.inputs]);
        self.measure(&Request { layer, weights: &[TokenWeights(even.collect())] }, None)
    }
}

pub fn save_states(store: &Store, name: &str, states: &[Activations]) -> Result<()> {
    store.save_vectors(name, states.iter().map(|state| &state.hidden))
}

pub fn load_states(store: &Store, name: &str) -> Result<Vec<Activations>> {
    Ok(store.vectors(name)?.into_iter().map(Activations::from).collect())
}

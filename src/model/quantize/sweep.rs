//! Quantizes the layers in the order in which they run, each on the input that the packed ones before it give.

use std::collections::BTreeMap;

use faer::Mat;
use rayon::prelude::*;

use super::{QuantizeOptions, drift, sensitivity};
use crate::encode::{Covariance, Options, encode};
use crate::format::FileWriter;
use crate::model::architecture::{Architecture, LayerShape, PROJECTIONS, Stage};
use crate::model::net::{Activations, Block, Head, Linear, embed, ops, parallel};
use crate::model::progress::Tracker;
use crate::model::rope::Rotations;
use crate::model::statistics::{covariance, rotations};
use crate::model::store::Store;
use crate::model::{Checkpoint, Event};
use crate::{PackedLayer, Result};

/// One block's passes and statistics in forward passes, without drift correction and with it.
const BLOCK_COST: [f64; 2] = [1.4, 3.4];
/// Encoding a weight, in tokens.
const ENCODING_COST: f64 = 10_000.0;

/// The file that holds a linear layer, given its place among [`Architecture::linear_layers`].
pub fn file_of(place: usize) -> String {
    format!("layers-{}", place / PROJECTIONS.len())
}

/// The work of one block, and of the head.
pub fn work(architecture: &Architecture, tokens: usize, options: &QuantizeOptions, packs_head: bool) -> [f64; 2] {
    let per_weight = BLOCK_COST[usize::from(options.corrects_drift)] * tokens as f64 + ENCODING_COST;
    let head = if packs_head { ENCODING_COST * architecture.head().weights() as f64 } else { 0.0 };
    [per_weight * architecture.block_weights() as f64, head]
}

pub struct Sweep<'a> {
    pub model: &'a Checkpoint,
    pub options: &'a QuantizeOptions,
    /// The rate of each layer that is to be packed.
    pub rates: &'a BTreeMap<String, f64>,
    pub sensitivities: &'a Store,
    pub store: &'a Store,
}

/// The calibration text in both models.
struct Streams {
    packed: Vec<Activations>,
    /// Empty without drift correction.
    dense: Vec<Activations>,
}

/// What the layers that share an input share.
struct Statistics {
    covariance: Covariance,
    correction: Option<Mat<f32>>,
    /// Whether `correction` predicts the drift of the output, or that of the input.
    is_of_output: bool,
}

impl Sweep<'_> {
    /// Leaves every packed layer in the store, going on from what is there.
    pub fn run(&self, windows: &[Vec<u32>], tracker: &mut Tracker<'_>) -> Result<()> {
        let (architecture, store) = (&self.model.architecture, self.store);
        let (blocks, head) = (architecture.blocks(), architecture.head());
        let packs_head = self.rates.contains_key(&head.name);
        let [block_work, head_work] = work(architecture, windows.len() * windows[0].len(), self.options, packs_head);
        let is_saved = |block: usize| store.has(&file_of(block * PROJECTIONS.len()));
        let first = (0..blocks).take_while(|&block| is_saved(block)).count();
        tracker.skip(first as f64 * block_work);
        if first == blocks && (!packs_head || is_saved(blocks)) {
            return Ok(());
        }

        let start =
            |kind: &str| if first == 0 { embed(self.model, windows) } else { store.states(&format!("{kind}-{first}")) };
        let dense = if self.options.corrects_drift { start("dense")? } else { Vec::new() };
        let (mut streams, rotations) = (Streams { packed: start("packed")?, dense }, rotations(architecture, windows));
        for index in first..blocks {
            let layers = self.block(index, &mut streams, &rotations, tracker)?;
            // The layers are saved last, so that their file vouches for the streams.
            store.save_states(&format!("packed-{}", index + 1), &streams.packed)?;
            store.save_states(&format!("dense-{}", index + 1), &streams.dense)?;
            store.save(&file_of(index * PROJECTIONS.len()), &layers)?;
            ["packed", "dense"].iter().for_each(|kind| store.discard(&format!("{kind}-{index}")));
            tracker.advance(block_work, format_args!("quantizing block {} of {blocks}", index + 1))?;
        }
        if packs_head {
            store.save(&file_of(blocks * PROJECTIONS.len()), &self.head(streams, tracker)?)?;
            tracker.advance(head_work, "quantizing the output head")?;
        }
        Ok(())
    }

    fn block(
        &self,
        index: usize,
        streams: &mut Streams,
        rotations: &Rotations,
        tracker: &mut Tracker<'_>,
    ) -> Result<FileWriter> {
        let (mut block, mut file) = (Block::load(self.model, index)?, FileWriter::new());
        let sensitivities = sensitivity::load(self.sensitivities, index)?;
        streams.packed.iter_mut().chain(&mut streams.dense).for_each(|state| block.enter(state));
        for stage in Stage::ALL {
            let layers = stage
                .projections()
                .map(|projection| (projection, self.model.architecture.projection(index, projection)));
            let layers: Vec<_> = layers.filter(|(_, layer)| self.rates.contains_key(&layer.name)).collect();
            // The drift of a layer that adds to the residual stream is measured after it, and so takes in the
            // drift of the stream itself.
            let writer = stage.writes_residual().then(|| &block.linears[stage.projections().start]);
            if writer.is_some() {
                block.advance_all(stage, &mut streams.dense, rotations)?;
            }
            let statistics = layers.first().map(|(_, layer)| streams.statistics(layer, writer)).transpose()?;
            if writer.is_none() {
                block.advance_all(stage, &mut streams.dense, rotations)?;
            }
            if let Some(statistics) = statistics {
                let encoded = layers.par_iter().map(|(projection, layer)| {
                    self.encode(layer, &statistics, Some(&sensitivities[*projection].row_weights))
                });
                for ((packed, warnings), (projection, layer)) in
                    encoded.collect::<Result<Vec<_>>>()?.into_iter().zip(&layers)
                {
                    warnings.into_iter().for_each(&mut *tracker.notify);
                    file.add_layer(&layer.name, &packed)?;
                    block.linears[*projection].pack(&packed)?;
                }
            }
            block.advance_all(stage, &mut streams.packed, rotations)?;
        }
        Ok(file)
    }

    /// The head's rows are not weighted: a token that is rare in the calibration text may be common in another.
    fn head(&self, mut streams: Streams, tracker: &mut Tracker<'_>) -> Result<FileWriter> {
        let (head, layer) = (Head::load(self.model)?, self.model.architecture.head());
        streams.packed.iter_mut().chain(&mut streams.dense).for_each(|state| head.enter(state));
        let statistics = streams.statistics(&layer, None)?;
        drop((head, streams));
        let ((packed, warnings), mut file) = (self.encode(&layer, &statistics, None)?, FileWriter::new());
        warnings.into_iter().for_each(&mut *tracker.notify);
        file.add_layer(&layer.name, &packed)?;
        Ok(file)
    }

    fn encode(
        &self,
        layer: &LayerShape,
        statistics: &Statistics,
        row_weights: Option<&[f32]>,
    ) -> Result<(PackedLayer, Vec<Event>)> {
        let mut weights = self.model.reader()?.weights(layer)?;
        match &statistics.correction {
            Some(fit) if statistics.is_of_output => drift::correct_output(&mut weights, fit),
            Some(fit) => drift::correct_input(&mut weights, fit),
            None => {}
        }
        let mut options = Options::new(self.rates[&layer.name]).codebook(self.options.codebook);
        if let Some(row_weights) = row_weights {
            options = options.row_weights(row_weights.to_vec());
        }
        let encoded = encode(&weights, &statistics.covariance, &options);
        let encoded = encoded.map_err(|cause| cause.about(format_args!("layer `{}`", layer.name)))?;
        let warnings = encoded.warnings.iter().map(|warning| Event::warning(format!("{}: {warning}", layer.name)));
        Ok((encoded.layer, warnings.collect()))
    }
}

impl Streams {
    /// `writer` is the dense layer, if it adds to the residual stream. The dense stream is then already past it.
    fn statistics(&self, layer: &LayerShape, writer: Option<&Linear>) -> Result<Statistics> {
        let covariance = covariance(layer, self.packed.iter().map(|state| &state.input))?;
        let is_of_output = writer.is_some();
        if self.dense.is_empty() {
            return Ok(Statistics { covariance: covariance.shrunk(), correction: None, is_of_output });
        }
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
        let mut moments = drift::Moments::new(layer.inputs, if is_of_output { layer.outputs } else { layer.inputs });
        for (index, (packed, drift)) in self.packed.iter().zip(drifts).enumerate() {
            moments.add(2 * index / self.packed.len(), &packed.input, &drift);
        }
        Ok(Statistics { correction: moments.fit(&covariance)?, covariance: covariance.shrunk(), is_of_output })
    }
}

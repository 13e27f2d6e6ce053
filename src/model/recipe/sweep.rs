//! Quantizes the layers in the order in which they run, each on the input that the packed ones before it give.

use std::collections::BTreeMap;

use faer::Mat;
use rayon::prelude::*;

use super::calibrator::{Calibrator, Moments, Streams};
use super::plan::{Embedding, Plan};
use super::store::Store;
use super::{QuantizeOptions, drift, sensitivity};
use crate::encode::{Covariance, Options, encode};
use crate::format::FileWriter;
use crate::model::checkpoint::architecture::{Architecture, LayerShape, PROJECTIONS, Stage};
use crate::model::progress::Tracker;
use crate::model::{Checkpoint, Event};
use crate::{PackedLayer, Result};

/// One block's passes and statistics in forward passes, without drift correction and with it.
const BLOCK_COST: [f64; 2] = [1.4, 3.4];
/// Encoding a weight, in tokens.
const ENCODING_COST: f64 = 10_000.0;

/// The file that holds an embedding which is packed on its own.
pub const EMBEDDING_FILE: &str = "embedding";

/// The file that holds a linear layer, given its place among [`Architecture::linear_layers`].
pub fn file_of(place: usize) -> String {
    format!("layers-{}", place / PROJECTIONS.len())
}

/// The work of one block, and of the head or the embedding.
fn work(architecture: &Architecture, tokens: usize, options: &QuantizeOptions) -> [f64; 2] {
    let per_weight = BLOCK_COST[usize::from(options.corrects_drift)] * tokens as f64 + ENCODING_COST;
    [per_weight * architecture.block_weights() as f64, ENCODING_COST * architecture.head().weights() as f64]
}

pub fn total_work(architecture: &Architecture, tokens: usize, options: &QuantizeOptions, plan: &Plan) -> f64 {
    let [block, end] = work(architecture, tokens, options);
    let ends = u8::from(plan.head_bits.is_some()) + u8::from(matches!(plan.embedding, Embedding::Packed(_)));
    block * architecture.blocks() as f64 + end * f64::from(ends)
}

pub struct Sweep<'a> {
    pub model: &'a Checkpoint,
    pub options: &'a QuantizeOptions,
    pub plan: &'a Plan,
    /// The rate of each matrix that is to be encoded.
    pub rates: &'a BTreeMap<String, f64>,
    pub sensitivities: &'a Store,
    pub store: &'a Store,
}

/// What the layers that share an input share.
struct Statistics {
    covariance: Covariance,
    correction: Option<Mat<f32>>,
    /// Whether `correction` predicts the drift of the output, or that of the input.
    is_of_output: bool,
}

impl Statistics {
    fn new(Moments { covariance, drift }: Moments, is_of_output: bool) -> Result<Self> {
        let correction = drift.map(|drift| drift.fit(&covariance)).transpose()?.flatten();
        Ok(Self { covariance: covariance.shrunk()?, correction, is_of_output })
    }

    fn plain(covariance: Covariance) -> Self {
        Self { covariance, correction: None, is_of_output: false }
    }

    /// For a head whose rows are looked up too. A lookup feels the error in every direction alike, and so also in those
    /// where the head alone would hide it. Adding the median eigenvalue to the diagonal serves both uses.
    fn tied(covariance: Covariance) -> Result<Self> {
        let median = covariance.median_eigenvalue()?;
        Ok(Self::plain(covariance.shrunk()?.raised(median)))
    }
}

impl Sweep<'_> {
    /// Leaves every packed layer in the store, going on from what is there.
    pub fn run(&self, calibrator: &dyn Calibrator, tracker: &mut Tracker<'_>) -> Result<()> {
        let architecture = &self.model.architecture;
        let [block_work, end_work] = work(architecture, calibrator.extent().tokens(), self.options);
        self.linear_layers(calibrator, [block_work, end_work], tracker)?;
        if !matches!(self.plan.embedding, Embedding::Packed(_)) || self.store.has(EMBEDDING_FILE) {
            return Ok(());
        }
        let identity = Covariance::new(architecture.hidden)?.with_tokens(architecture.hidden as u64)?.raised(1.0);
        self.end(&architecture.embedding(), &Statistics::plain(identity), EMBEDDING_FILE, tracker)?;
        tracker.advance(end_work, "quantizing the embedding")
    }

    fn linear_layers(
        &self,
        calibrator: &dyn Calibrator,
        [block_work, head_work]: [f64; 2],
        tracker: &mut Tracker<'_>,
    ) -> Result<()> {
        let (blocks, store) = (self.model.architecture.blocks(), self.store);
        let file = |block: usize| file_of(block * PROJECTIONS.len());
        let first = (0..blocks).take_while(|&block| store.has(&file(block))).count();
        let has_head = store.has(&file(blocks));
        tracker.skip(first as f64 * block_work + if has_head { head_work } else { 0.0 });
        if first == blocks && (has_head || self.plan.head_bits.is_none()) {
            return Ok(());
        }

        let mut streams = calibrator.streams(first, self.options.corrects_drift, store)?;
        for index in first..blocks {
            let layers = self.block(index, &mut *streams, tracker)?;
            // The layers are saved last, so that their file vouches for the streams.
            streams.save()?;
            store.save(&file(index), &layers)?;
            streams.release(index);
            tracker.advance(block_work, format_args!("quantizing block {} of {blocks}", index + 1))?;
        }
        if self.plan.head_bits.is_none() {
            return Ok(());
        }
        // Drift correction would move the rows, which a lookup needs as they are.
        let statistics = match self.plan.embedding {
            Embedding::Tied => Statistics::tied(streams.finish(false)?.covariance)?,
            _ => Statistics::new(streams.finish(true)?, false)?,
        };
        self.end(&self.model.architecture.head(), &statistics, &file(blocks), tracker)?;
        tracker.advance(head_work, "quantizing the output head")
    }

    fn block(&self, index: usize, streams: &mut dyn Streams, tracker: &mut Tracker<'_>) -> Result<FileWriter> {
        let (sensitivities, mut file) = (sensitivity::load(self.sensitivities, index)?, FileWriter::new());
        for stage in Stage::ALL {
            let layers = stage.projections().map(|place| (place, self.model.architecture.projection(index, place)));
            let layers: Vec<_> = layers.filter(|(_, layer)| self.rates.contains_key(&layer.name)).collect();
            let mut packed = Vec::new();
            if let Some((_, first)) = layers.first() {
                let statistics = Statistics::new(streams.moments(stage, first)?, stage.writes_residual())?;
                let encode = |(place, layer): &(usize, LayerShape)| {
                    self.encode(layer, &statistics, Some(&sensitivities[*place].row_weights))
                };
                let encoded = layers.par_iter().map(encode).collect::<Result<Vec<_>>>()?;
                for ((layer, warnings), (place, shape)) in encoded.into_iter().zip(&layers) {
                    warnings.into_iter().for_each(&mut *tracker.notify);
                    file.add_layer(&shape.name, &layer)?;
                    packed.push((*place, layer));
                }
            }
            streams.advance(stage, &packed)?;
        }
        Ok(file)
    }

    /// Saves the head or the embedding. Their rows are not weighted: a token that is rare in the calibration text may
    /// be common in another.
    fn end(&self, layer: &LayerShape, statistics: &Statistics, name: &str, tracker: &mut Tracker<'_>) -> Result<()> {
        let ((packed, warnings), mut file) = (self.encode(layer, statistics, None)?, FileWriter::new());
        warnings.into_iter().for_each(&mut *tracker.notify);
        file.add_layer(&layer.name, &packed)?;
        self.store.save(name, &file)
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

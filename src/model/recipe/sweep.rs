//! Quantizes the layers in the order in which they run, each on the input that the packed ones before it give.

use std::collections::BTreeMap;

use faer::Mat;

use super::calibrator::{Calibrator, Moments, Request, Streams};
use super::outline::{Outline, Place};
use super::plan::{Embedding, Plan};
use super::source::Source;
use super::store::Store;
use super::team::Team;
use super::{QuantizeOptions, drift, sensitivity, token_weights};
use crate::encode::{Covariance, Options, encode};
use crate::format::FileWriter;
use crate::model::Event;
use crate::model::checkpoint::architecture::LayerShape;
use crate::model::progress::Tracker;
use crate::{PackedLayer, Result};

/// One block's passes and statistics in forward passes, without drift correction and with it.
const BLOCK_COST: [f64; 2] = [1.4, 3.4];
/// Encoding a weight, in tokens.
const ENCODING_COST: f64 = 10_000.0;

/// The file that holds an embedding which is packed on its own.
pub const EMBEDDING_FILE: &str = "embedding";

/// The file that holds a block's packed layers. The head counts as the block after the last.
pub fn file_of(block: usize) -> String {
    format!("layers-{block}")
}

/// The work for one weight of a block.
fn block_work(tokens: usize, options: &QuantizeOptions) -> f64 {
    BLOCK_COST[usize::from(options.corrects_drift)] * tokens as f64 + ENCODING_COST
}

fn end_work(layer: &LayerShape) -> f64 {
    ENCODING_COST * layer.weights() as f64
}

pub fn total_work(outline: &Outline, tokens: usize, options: &QuantizeOptions, plan: &Plan) -> f64 {
    let head = plan.head_bits.and(outline.head.as_ref());
    let embedding = outline.embedding.iter().filter(|_| matches!(plan.embedding, Embedding::Packed(_)));
    let ends: f64 = embedding.chain(head).map(end_work).sum();
    block_work(tokens, options) * outline.weights_before(outline.blocks.len()) + ends
}

pub struct Sweep<'a> {
    pub model: &'a dyn Source,
    pub team: &'a dyn Team,
    pub options: &'a QuantizeOptions,
    pub plan: &'a Plan,
    /// The rate of each matrix that is to be encoded.
    pub rates: &'a BTreeMap<String, f64>,
    pub sensitivities: &'a Store,
    pub store: &'a Store,
}

/// A layer to encode, and what its rows cost.
type Task<'a> = (&'a LayerShape, Option<&'a sensitivity::Sensitivity>);

/// What the layers of a stage are encoded with.
struct Statistics {
    /// One for each layer to encode.
    covariances: Vec<Covariance>,
    correction: Option<Mat<f32>>,
    /// Whether `correction` predicts the drift of the output, or that of the input.
    is_of_output: bool,
}

impl Statistics {
    fn new(Moments { covariances, priors, drift }: Moments, is_of_output: bool) -> Result<Self> {
        let correction = match (drift, &covariances[..]) {
            (Some(drift), [only]) => drift.fit(only)?,
            (Some(drift), [first, others @ ..]) => {
                let mut mean = first.clone();
                others.iter().try_for_each(|other| mean.merge(other))?;
                drift.fit(&mean)?
            }
            _ => None,
        };
        Ok(Self { covariances: Moments::shrunk(covariances, priors)?, correction, is_of_output })
    }

    fn plain(covariance: Covariance) -> Self {
        Self { covariances: vec![covariance], correction: None, is_of_output: false }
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
        self.linear_layers(calibrator, tracker)?;
        let is_pending = matches!(self.plan.embedding, Embedding::Packed(_)) && !self.store.has(EMBEDDING_FILE);
        let Some(embedding) = self.model.outline().embedding.as_ref().filter(|_| is_pending) else { return Ok(()) };
        let identity = Covariance::new(embedding.inputs)?.with_tokens(embedding.inputs as u64)?.raised(1.0);
        self.end(embedding, &Statistics::plain(identity), EMBEDDING_FILE, tracker)?;
        tracker.advance(end_work(embedding), "quantizing the embedding")
    }

    fn linear_layers(&self, calibrator: &dyn Calibrator, tracker: &mut Tracker<'_>) -> Result<()> {
        let (outline, store) = (self.model.outline(), self.store);
        let (blocks, block_work) = (outline.blocks.len(), block_work(calibrator.extent().tokens(), self.options));
        let first = (0..blocks).take_while(|&block| store.has(&file_of(block))).count();
        tracker.skip(outline.weights_before(first) * block_work);
        let mut head = self.plan.head_bits.and(outline.head.as_ref());
        tracker.skip(head.take_if(|_| store.has(&file_of(blocks))).map_or(0.0, end_work));
        if first == blocks && head.is_none() {
            return Ok(());
        }

        let mut streams = calibrator.streams(first, self.options.corrects_drift, store)?;
        for index in first..blocks {
            let layers = self.block(index, &mut *streams, tracker)?;
            // The layers are saved last, so that their file vouches for the streams.
            streams.save()?;
            self.team.save(|| store.save(&file_of(index), &layers))?;
            streams.release(index);
            let work = outline.weights_of(index) * block_work;
            tracker.advance(work, format_args!("quantizing block {} of {blocks}", index + 1))?;
        }
        let Some(head) = head else { return Ok(()) };
        // Drift correction would move the rows, which a lookup needs as they are.
        let statistics = match self.plan.embedding {
            Embedding::Tied => Statistics::tied(streams.finish(head, false)?.covariances.remove(0))?,
            _ => Statistics::new(streams.finish(head, true)?, false)?,
        };
        self.end(head, &statistics, &file_of(blocks), tracker)?;
        tracker.advance(end_work(head), "quantizing the output head")
    }

    fn block(&self, block: usize, streams: &mut dyn Streams, tracker: &mut Tracker<'_>) -> Result<FileWriter> {
        let (sensitivities, mut file) = (sensitivity::load(self.sensitivities, block)?, FileWriter::new());
        let mut before = 0;
        let outline = self.model.outline();
        let stages = outline.blocks[block].iter().zip(token_weights::load(self.sensitivities, outline, block)?);
        for (index, (stage, mut weights)) in stages.enumerate() {
            let place = Place { block, stage: index };
            if !stage.is_routed {
                let mut is_chosen = stage.layers.iter().map(|layer| self.rates.contains_key(&layer.name));
                weights.retain(|_| is_chosen.next() == Some(true));
            }
            let chosen = (before..).zip(&stage.layers).filter(|(_, layer)| self.rates.contains_key(&layer.name));
            let with_rows = |(number, layer)| (number, (layer, sensitivities.get(number)));
            let (numbers, layers): (Vec<usize>, Vec<Task<'_>>) = chosen.map(with_rows).unzip();
            before += stage.layers.len();

            let mut packed = Vec::new();
            if let Some((layer, _)) = layers.first() {
                let moments = streams.moments(place, &Request { layer, weights: &weights })?;
                let statistics = Statistics::new(moments, stage.writes_residual)?;
                packed = self.encode(&layers, &statistics, tracker)?;
            }
            layers.iter().zip(&packed).try_for_each(|((shape, _), layer)| file.add_layer(&shape.name, layer))?;
            streams.advance(place, &numbers.into_iter().zip(packed).collect::<Vec<_>>())?;
        }
        Ok(file)
    }

    /// Saves the head or the embedding. Their rows and tokens are not weighted: a token that is rare in the calibration
    /// text may be common in another.
    fn end(&self, layer: &LayerShape, statistics: &Statistics, name: &str, tracker: &mut Tracker<'_>) -> Result<()> {
        let mut file = FileWriter::new();
        file.add_layer(&layer.name, &self.encode(&[(layer, None)], statistics, tracker)?[0])?;
        self.team.save(|| self.store.save(name, &file))
    }

    fn encode(
        &self,
        tasks: &[Task<'_>],
        statistics: &Statistics,
        tracker: &mut Tracker<'_>,
    ) -> Result<Vec<PackedLayer>> {
        let (rates, codebook) = (self.rates, self.options.codebook);
        let load = |index: usize| self.model.weights(tasks[index].0);
        let outcomes = self.team.encode(tasks.len(), load, |index, mut weights| {
            let (layer, sensitivity) = tasks[index];
            if let Some(fit) = &statistics.correction {
                drift::correct(&mut weights, fit, statistics.is_of_output);
            }
            let mut options = Options::new(rates[&layer.name]).codebook(codebook);
            if let Some(sensitivity) = sensitivity {
                options = options.row_weights(sensitivity.row_weights.clone());
            }
            let encoded = encode(&weights, &statistics.covariances[index], &options);
            let encoded = encoded.map_err(|cause| cause.about(format_args!("layer `{}`", layer.name)))?;
            Ok((encoded.layer, encoded.warnings.iter().map(|warning| format!("{}: {warning}", layer.name)).collect()))
        })?;
        let (layers, warnings): (Vec<_>, Vec<Vec<String>>) = outcomes.into_iter().unzip();
        warnings.into_iter().flatten().map(Event::warning).for_each(&mut *tracker.notify);
        Ok(layers)
    }
}

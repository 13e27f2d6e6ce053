//! The recipe's requests, passed on to `watersic._quantize._job.Job`.

use std::ops::Range;

use pyo3::call::PyCallArgs;
use pyo3::prelude::*;
use watersic::model::foreign::{
    Calibrator, Drift, Extent, Gradients, LayerShape, Moments, Place, Request, Store, Streams, Team, Tracker,
    covariance, file_of,
};
use watersic::{PackedLayer, Result};

use super::host::{Host, values};
use crate::work::exception;

/// What the package knows before the work starts.
#[derive(Clone, Copy, serde::Deserialize)]
pub struct Facts {
    rank: usize,
    ranks: usize,
    blocks: usize,
    samples: usize,
    context: usize,
    fingerprint: u64,
    preparation_work: f64,
    /// The host's memory that one stream of all batches takes.
    stream_bytes: u64,
}

#[derive(Clone, Copy)]
pub struct Torch<'a> {
    pub host: &'a Host,
    pub facts: Facts,
}

impl Torch<'_> {
    /// Takes the steps of the task that was last started. Each gives the share of `work` that it did, and its name.
    fn steps(&self, work: f64, tracker: &mut Tracker<'_>) -> Result<()> {
        while let Some((share, step)) = self.host.call("step", (), |step| step.extract::<Option<(f64, String)>>())? {
            tracker.advance(share * work, step)?;
        }
        Ok(())
    }

    /// Calls a method that returns a `Moments` of `_covariance.py`.
    fn moments_from(
        &self,
        method: &'static str,
        arguments: impl for<'py> PyCallArgs<'py> + Send + 'static,
        layer: &LayerShape,
    ) -> Result<Moments> {
        let layer = layer.clone();
        self.host.call(method, arguments, move |found| {
            let one = |sums: PyResult<Bound<'_, PyAny>>| {
                let (mean, tokens, weight_sums): (Bound<'_, PyAny>, _, _) = sums?.extract()?;
                covariance(&layer, &values(&mean)?, tokens, weight_sums).map_err(exception)
            };
            let all = |name: &str| found.getattr(name)?.try_iter()?.map(one).collect::<PyResult<Vec<_>>>();
            let halves = |(sums, weights): (Bound<'_, PyAny>, [f64; 2])| {
                let sums = values::<f32>(&sums)?;
                Ok::<_, PyErr>(Drift::from_sums(layer.inputs, sums.split_at(sums.len() / 2).into(), weights))
            };
            let drift = found.getattr("drift")?.extract::<Option<_>>()?.map(halves).transpose()?;
            Ok(Moments { covariances: all("covariances")?, priors: all("priors")?, drift })
        })
    }
}

fn bytes_of(values: &[f32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

/// By layer and by sequence.
fn weights_of(request: &Request<'_>) -> Vec<Vec<Vec<u8>>> {
    request.weights.iter().map(|weights| weights.0.iter().map(|sequence| bytes_of(sequence)).collect()).collect()
}

impl Team for Torch<'_> {
    fn rank(&self) -> usize {
        self.facts.rank
    }

    fn size(&self) -> usize {
        self.facts.ranks
    }

    fn gather(&self, own: Vec<Vec<u8>>) -> Result<Vec<Vec<Vec<u8>>>> {
        self.host.call("gather", (own,), |all| all.extract())
    }
}

impl Calibrator for Torch<'_> {
    fn extent(&self) -> Extent {
        Extent { samples: self.facts.samples, context: self.facts.context }
    }

    fn fingerprint(&self) -> u64 {
        self.facts.fingerprint
    }

    fn stream_bytes(&self, with_dense: bool) -> u64 {
        (1 + u64::from(with_dense)) * self.facts.stream_bytes
    }

    fn preparation_work(&self) -> f64 {
        self.facts.preparation_work
    }

    fn prepare(&mut self, store: &Store, tracker: &mut Tracker<'_>) -> Result<usize> {
        self.host.tell("prepare", (store.folder.clone(),))?;
        self.steps(self.facts.preparation_work, tracker)?;
        self.host.call("tokens", (), |tokens| tokens.extract())
    }

    fn gradients<'a>(
        &'a self,
        samples: usize,
        work: [f64; 2],
        store: &'a Store,
        tracker: &mut Tracker<'_>,
    ) -> Result<Box<dyn Gradients + 'a>> {
        self.host.tell("start_gradients", (samples, store.folder.clone()))?;
        self.steps(work.iter().sum(), tracker)?;
        Ok(Box::new(*self))
    }

    /// Nothing is saved, so that the number of ranks may change: the sequences run again.
    fn saved_gradients<'a>(&'a self, samples: usize, _: usize, store: &'a Store) -> Result<Box<dyn Gradients + 'a>> {
        self.gradients(samples, [0.0; 2], store, &mut Tracker::new(1.0, &mut drop))
    }

    fn streams<'a>(&'a self, _: usize, with_dense: bool, store: &'a Store) -> Result<Box<dyn Streams + 'a>> {
        let files: Vec<_> = (0..self.facts.blocks).map(|block| store.folder.join(file_of(block))).collect();
        self.host.tell("start_streams", (with_dense, files))?;
        Ok(Box::new(*self))
    }
}

impl Gradients for Torch<'_> {
    fn back_through(&mut self, block: usize) -> Result<()> {
        self.host.tell("back_through", (block,))
    }

    fn norms(&self, stage: usize, member: usize) -> Result<Vec<Vec<f32>>> {
        self.host.call("norms", (stage, member), |all| all.try_iter()?.map(|sequence| values(&sequence?)).collect())
    }

    fn half_moments(&mut self, stage: usize, request: &Request<'_>, channels: Range<usize>) -> Result<Moments> {
        let arguments = (stage, channels.start, channels.end, weights_of(request));
        self.moments_from("half_moments", arguments, request.layer)
    }

    fn row_weights(&self, stage: usize, member: usize, _: &LayerShape) -> Result<(Vec<f32>, usize)> {
        let read = |found: &Bound<'_, PyAny>| Ok((values(&found.get_item(0)?)?, found.get_item(1)?.extract()?));
        self.host.call("row_weights", (stage, member), read)
    }

    fn cost(&self, stage: usize, member: usize, _: &LayerShape, error: &[f32]) -> Result<f32> {
        self.host.call("cost", (stage, member, bytes_of(error)), |cost| cost.extract())
    }

    fn release(&self, _: usize) {}
}

impl Streams for Torch<'_> {
    fn moments(&mut self, place: Place, request: &Request<'_>) -> Result<Moments> {
        self.moments_from("moments", (place.block, place.stage, weights_of(request), true), request.layer)
    }

    fn advance(&mut self, place: Place, packed: &[(usize, PackedLayer)]) -> Result<()> {
        let wrap =
            |(number, layer): &(usize, PackedLayer)| (*number, crate::layer::PackedLayer::in_memory(layer.clone()));
        self.host.tell("advance", (place.block, packed.iter().map(wrap).collect::<Vec<_>>()))
    }

    /// The packed layers are enough to bring the sequences back.
    fn save(&self) -> Result<()> {
        Ok(())
    }

    fn release(&self, _: usize) {}

    fn finish(self: Box<Self>, head: &LayerShape, with_drift: bool) -> Result<Moments> {
        let even: Vec<Vec<Vec<u8>>> = vec![Vec::new()];
        self.moments_from("moments", (self.facts.blocks, 0, even, with_drift), head)
    }
}

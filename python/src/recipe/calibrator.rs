//! The recipe's requests, passed on to `watersic._quantize._job.Job`.

use std::ops::Range;

use pyo3::prelude::*;
use watersic::encode::Covariance;
use watersic::model::foreign::{
    Calibrator, Drift, Extent, Gradients, LayerShape, Moments, Place, Store, Streams, Team, Tracker, covariance,
    file_of,
};
use watersic::{PackedLayer, Result};

use super::host::{Host, values};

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

    fn moments_at(&self, place: Place, layer: &LayerShape, with_drift: bool) -> Result<Moments> {
        let (mean, tokens, drift) = self.host.call("moments", (place.block, place.stage, with_drift), |found| {
            let drift = found.get_item(2)?;
            let halves = || Ok::<_, PyErr>((values::<f32>(&drift.get_item(0)?)?, drift.get_item(1)?.extract()?));
            let halves = (!drift.is_none()).then(halves).transpose()?;
            Ok((values(&found.get_item(0)?)?, found.get_item(1)?.extract()?, halves))
        })?;
        let drift =
            drift.map(|(sums, tokens)| Drift::from_sums(layer.inputs, sums.split_at(sums.len() / 2).into(), tokens));
        Ok(Moments { covariance: covariance(layer, layer.inputs, &mean, tokens)?, drift })
    }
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

    /// They are in torch's memory, which may not be the host's.
    fn stream_bytes(&self, _: bool) -> u64 {
        0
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

    fn half_covariance(&mut self, stage: usize, layer: &LayerShape, channels: Range<usize>) -> Result<Covariance> {
        let (mean, tokens) = self.host.call("half_covariance", (stage, channels.start, channels.end), |found| {
            Ok((values(&found.get_item(0)?)?, found.get_item(1)?.extract()?))
        })?;
        covariance(layer, channels.len(), &mean, tokens)
    }

    fn row_weights(&self, stage: usize, member: usize, _: &LayerShape) -> Result<Vec<f32>> {
        self.host.call("row_weights", (stage, member), values)
    }

    fn cost(&self, stage: usize, member: usize, _: &LayerShape, error: &[f32]) -> Result<f32> {
        let error: Vec<u8> = error.iter().flat_map(|value| value.to_ne_bytes()).collect();
        self.host.call("cost", (stage, member, error), |cost| cost.extract())
    }

    fn release(&self, _: usize) {}
}

impl Streams for Torch<'_> {
    fn moments(&mut self, place: Place, layer: &LayerShape) -> Result<Moments> {
        self.moments_at(place, layer, true)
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
        self.moments_at(Place { block: self.facts.blocks, stage: 0 }, head, with_drift)
    }
}

//! Our own transformer as the source of the statistics that the recipe asks for.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::gradients::Backward;
use super::source::OwnSource;
use super::statistics::stream_bytes;
use super::streams::Forward;
use super::windows::Source;
use crate::Result;
use crate::error::error;
use crate::model::progress::Tracker;
use crate::model::recipe::calibrator::{Calibrator, Gradients, Streams};
use crate::model::recipe::store::Store;
use crate::model::recipe::team::Alone;
use crate::model::recipe::{self, QuantizeOptions, QuantizeReport};
use crate::model::text::corpus::{self, Extent};
use crate::model::{Checkpoint, Event};

/// Quantizes a dense model into the new or empty folder `output`, one block at a time.
///
/// The work is kept in a folder beside it, named `output` plus `.partial`, and `output` appears only when it is
/// complete. The same call after an interruption goes on from the last finished block, and gives the same bytes.
pub fn quantize(
    model: &Checkpoint,
    output: impl AsRef<std::path::Path>,
    options: &QuantizeOptions,
    mut notify: impl FnMut(Event),
) -> Result<QuantizeReport> {
    let start = |notify: &mut dyn FnMut(Event)| {
        let source = Source::new(&options.calibration, model, notify)?;
        let calibrator = OwnCalibrator { model, source, seed: options.calibration.seed, windows: Vec::new() };
        Ok(Box::new(calibrator) as Box<dyn Calibrator>)
    };
    model.ensure_dense()?;
    let report = recipe::run(&OwnSource::new(model), &Alone, output.as_ref(), options, &start, &mut notify)?;
    report.ok_or_else(|| error!(InvalidInput, "only the first process of a team writes the output"))
}

struct OwnCalibrator<'a> {
    model: &'a Checkpoint,
    source: Source,
    seed: u64,
    /// Empty until the text is prepared.
    windows: Vec<Vec<u32>>,
}

impl Calibrator for OwnCalibrator<'_> {
    fn extent(&self) -> Extent {
        self.source.extent()
    }

    fn fingerprint(&self) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one((&self.source, self.seed))
    }

    fn stream_bytes(&self, with_dense: bool) -> u64 {
        (1 + u64::from(with_dense)) * self.extent().tokens() as u64 * stream_bytes(&self.model.architecture)
    }

    fn preparation_work(&self) -> f64 {
        self.source.work(&self.model.architecture)
    }

    fn prepare(&mut self, store: &Store, tracker: &mut Tracker<'_>) -> Result<usize> {
        self.windows = self.source.windows(self.model, Some(store), tracker)?;
        Ok(corpus::count(&self.windows))
    }

    fn gradients<'a>(
        &'a self,
        samples: usize,
        work: [f64; 2],
        store: &'a Store,
        tracker: &mut Tracker<'_>,
    ) -> Result<Box<dyn Gradients + 'a>> {
        Ok(Box::new(Backward::start(self.model, (&self.windows, samples), self.seed, work, store, tracker)?))
    }

    fn saved_gradients<'a>(
        &'a self,
        samples: usize,
        block: usize,
        store: &'a Store,
    ) -> Result<Box<dyn Gradients + 'a>> {
        Ok(Box::new(Backward::resume(self.model, (&self.windows, samples), block, store)?))
    }

    fn streams<'a>(&'a self, block: usize, with_dense: bool, store: &'a Store) -> Result<Box<dyn Streams + 'a>> {
        Ok(Box::new(Forward::new(self.model, &self.windows, block, with_dense, store)?))
    }
}

//! The crate's recipe for whole models, with torch as the source of its statistics. Settings travel as JSON.

mod calibrator;
mod host;
mod source;

use std::path::PathBuf;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use serde::Deserialize;
use watersic::model::foreign::{self, Calibrator, Description, Extent, Folder, Spacing};
use watersic::model::{Event, QuantizeOptions};

use self::calibrator::{Facts, Torch};
use self::host::{Host, values};
pub use self::source::{StoredTensors, companion_names, ensure_as_published};
use crate::work::{exception, run};

#[derive(Deserialize)]
struct Settings {
    bits: f64,
    codebook: String,
    head_bits: Option<f64>,
    embedding_bits: Option<f64>,
    bits_for: Vec<(String, f64)>,
    keep_dense: Vec<String>,
    drift_correction: bool,
}

impl Settings {
    fn options(self) -> watersic::Result<QuantizeOptions> {
        let options = QuantizeOptions::new(self.bits).codebook(self.codebook.parse()?);
        let options = self.head_bits.into_iter().fold(options, QuantizeOptions::head_bits);
        let options = self.embedding_bits.into_iter().fold(options, QuantizeOptions::embedding_bits);
        let options = self.bits_for.into_iter().fold(options, |options, (name, bits)| options.bits_for(name, bits));
        let options = self.keep_dense.into_iter().fold(options, QuantizeOptions::keep_dense);
        Ok(options.drift_correction(self.drift_correction))
    }
}

fn invalid(cause: serde_json::Error) -> PyErr {
    PyValueError::new_err(cause.to_string())
}

/// Runs the recipe on `job`, and returns the report, which is `null` on all ranks but the first.
#[pyfunction]
pub fn quantize_model(
    job: &Bound<'_, PyAny>,
    stored: &StoredTensors,
    output: PathBuf,
    request: &str,
) -> PyResult<String> {
    let (description, settings, facts): (Description, Settings, Facts) =
        serde_json::from_str(request).map_err(invalid)?;
    let options = settings.options().map_err(exception)?;
    let report = Host::serve(job, |host| {
        let read = |name: &str| host.call("weights", (name.to_owned(),), values);
        let (folder, torch) = (Folder::new(&stored.0, description, &read), Torch { host, facts });
        let start = |_: &mut dyn FnMut(Event)| Ok(Box::new(torch) as Box<dyn Calibrator>);
        foreign::run(&folder, &torch, &output, &options, &start, &mut |event| {
            let is_progress = matches!(event, Event::Progress(_));
            if let (Err(_), Event::Progress(progress)) = (host.tell("notify", (event.to_string(), is_progress)), event)
            {
                progress.cancel();
            }
        })
    })?;
    serde_json::to_string(&report).map_err(invalid)
}

/// Windows of tokens from files, and the warnings about them.
#[pyfunction]
pub fn text_windows(
    py: Python<'_>,
    paths: Vec<PathBuf>,
    vocabulary: &str,
    samples: usize,
    context: usize,
    is_spread: bool,
) -> PyResult<(Vec<Vec<u32>>, Vec<String>)> {
    let (vocabulary, mut warnings) = (serde_json::from_str(vocabulary).map_err(invalid)?, Vec::new());
    let mut notify = |event| {
        if let Event::Warning { message, .. } = event {
            warnings.push(message);
        }
    };
    let wanted = (Extent { samples, context }, if is_spread { Spacing::Spread } else { Spacing::Consecutive });
    let windows = run(py, || foreign::windows(&paths, vocabulary, wanted, &mut notify))?;
    Ok((windows, warnings))
}

/// What a model needs to write conversations, as JSON.
#[pyfunction]
pub fn chat_script(py: Python<'_>, vocabulary: &str, context: usize) -> PyResult<String> {
    let vocabulary: foreign::Vocabulary = serde_json::from_str(vocabulary).map_err(invalid)?;
    run(py, || vocabulary.script(context))
}

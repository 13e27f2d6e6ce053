//! The method: sensitivities, rates, and then the layers. It asks a [`Calibrator`] for statistics, and runs no model.

#[doc(hidden)]
pub mod calibrator;
#[doc(hidden)]
pub mod drift;
mod options;
#[doc(hidden)]
pub mod outline;
mod output;
mod plan;
mod rates;
pub mod sensitivity;
#[doc(hidden)]
pub mod source;
#[doc(hidden)]
pub mod store;
pub mod sweep;
#[doc(hidden)]
pub mod team;
#[doc(hidden)]
pub mod token_weights;

use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use self::calibrator::Calibrator;
pub use self::options::{LayerReport, QuantizeOptions, QuantizeReport};
use self::outline::{Outline, Stage};
use self::plan::{Embedding, Plan};
use self::source::Source;
use self::store::Store;
use self::sweep::Sweep;
use self::team::Team;
use super::Event;
use super::checkpoint::architecture::LayerShape;
use super::checkpoint::staging::{self, MARKER, Staging};
use super::progress::Tracker;
use crate::error::ensure;
use crate::{Result, encode, memory};

/// Makes the calibrator, once the options and the output are known to be usable.
pub type Start<'a, 'model> = &'a dyn Fn(&mut dyn FnMut(Event)) -> Result<Box<dyn Calibrator + 'model>>;

/// Quantizes `model` into `output`, and adds to the report the warnings that `notify` was sent.
///
/// Only the first member of the team gets the report.
pub fn run(
    model: &dyn Source,
    team: &dyn Team,
    output: &Path,
    options: &QuantizeOptions,
    start: Start<'_, '_>,
    notify: &mut dyn FnMut(Event),
) -> Result<Option<QuantizeReport>> {
    let mut warnings = Vec::new();
    let report = run_steps(model, team, output, options, start, &mut |event| {
        if let Event::Warning { message } = &event {
            warnings.push(message.clone());
        }
        notify(event);
    })?;
    Ok(report.map(|report| QuantizeReport { warnings, ..report }))
}

fn run_steps(
    model: &dyn Source,
    team: &dyn Team,
    output: &Path,
    options: &QuantizeOptions,
    start: Start<'_, '_>,
    notify: &mut dyn FnMut(Event),
) -> Result<Option<QuantizeReport>> {
    let outline = model.outline();
    let plan = Plan::new(outline, options)?;
    let staging = team.leads().then(|| Staging::claim(output, model.path())).transpose()?;
    let work = shared_folder(team, staging.as_ref())?;
    let (companions, mut calibrator) = (model.companions(notify)?, start(notify)?);
    ensure_room(outline, &*calibrator, options, &plan)?;
    model.ensure_sound()?;
    let versions = || model.weight_files().iter().map(|path| version(path)).collect::<Vec<_>>();
    let versions_before = versions();

    let extent = calibrator.extent();
    let preparation = calibrator.preparation_work() + sensitivity::total_work(outline, extent);
    let mut tracker = Tracker::new(preparation + sweep::total_work(outline, extent.tokens(), options, &plan), notify);
    let calibration_key = key((env!("CARGO_PKG_VERSION"), model.fingerprint()?, calibrator.fingerprint()));
    let sensitivities = Store { folder: staging::step_folder(&work, "calibration", calibration_key) };
    let tokens = calibrator.prepare(&sensitivities, &mut tracker)?;
    sensitivity::measure(model, &*calibrator, team, &sensitivities, &mut tracker)?;

    let rates = choose_rates(outline, &sensitivities, options.bits, &plan)?;
    let exact_rates: Vec<_> = rates.iter().map(|(name, rate)| (name, rate.to_bits())).collect();
    let settings = (exact_rates, options.codebook, options.corrects_drift, plan.embedding == Embedding::Tied);
    let store = Store { folder: staging::step_folder(&work, "layers", key((calibration_key, settings))) };
    let sweep =
        Sweep { model, team, options, plan: &plan, rates: &rates, sensitivities: &sensitivities, store: &store };
    sweep.run(&*calibrator, &mut tracker)?;
    let changed = "the model's weights have changed while they were quantized: run the command again";
    ensure!(versions() == versions_before, InvalidInput, "{changed}");
    staging.map(|staging| output::publish(&sweep, staging, companions, tokens)).transpose()
}

/// The folder where the first member keeps the work, which the others must be able to read.
fn shared_folder(team: &dyn Team, staging: Option<&Staging>) -> Result<PathBuf> {
    let own = staging.map(|staging| staging.folder().to_string_lossy().as_bytes().to_vec());
    let named = team.gather(own.into_iter().collect())?.concat().concat();
    let folder = staging.map_or_else(|| String::from_utf8_lossy(&named).as_ref().into(), |own| own.folder().to_owned());
    ensure!(
        folder.join(MARKER).exists(),
        InvalidInput,
        "rank {} cannot see {}: the output must be on a file system that all ranks share",
        team.rank(),
        folder.display()
    );
    Ok(folder)
}

fn version(path: &Path) -> Option<(u64, SystemTime)> {
    fs::metadata(path).and_then(|file| Ok((file.len(), file.modified()?))).ok()
}

fn key(inputs: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    inputs.hash(&mut hasher);
    hasher.finish()
}

/// Refuses, before any of it is done, work that a later step could not fit in memory.
fn ensure_room(outline: &Outline, calibrator: &dyn Calibrator, options: &QuantizeOptions, plan: &Plan) -> Result<()> {
    let head = plan.head_bits.and(outline.head.as_ref());
    let embedding = plan.embedding_bits().and(outline.embedding.as_ref());
    for layer in outline.layers().chain(head).chain(embedding) {
        encode::ensure_room(layer.outputs, layer.inputs)
            .map_err(|cause| cause.about(format_args!("layer `{}`", layer.name)))?;
    }
    let streams = calibrator.stream_bytes(options.corrects_drift);
    // Beside the streams live a stage's covariances, and a factor in f64 and in f32.
    let bytes = |layer: &LayerShape, count: usize| (8 * count as u64 + 12) * (layer.inputs as u64).pow(2);
    let of_stage = |stage: &Stage| Some(bytes(stage.layers.first()?, stage.layers.len()));
    let statistics = outline.blocks.iter().flatten().filter_map(of_stage).max().unwrap_or(0);
    memory::ensure_room(streams + statistics, &format!("calibrating on {} tokens", calibrator.extent().tokens()))
}

/// The rate of each matrix that is to be encoded. A tied one is encoded as the head.
fn choose_rates(outline: &Outline, sensitivities: &Store, mean: f64, plan: &Plan) -> Result<BTreeMap<String, f64>> {
    let mut costs = Vec::new();
    for block in 0..outline.blocks.len() {
        costs.extend(sensitivity::load(sensitivities, block)?.iter().map(|layer| f64::from(layer.cost)));
    }
    let is_free = |name: &String| !plan.dense.contains(name) && !plan.fixed.contains_key(name);
    let free = outline.layers().zip(costs).filter(|(layer, _)| is_free(&layer.name));
    let (names, layers): (Vec<_>, Vec<_>) =
        free.map(|(layer, cost)| (layer.name.clone(), (layer.weights(), cost))).unzip();

    let mut chosen = plan.fixed.clone();
    chosen.extend(names.into_iter().zip(rates::allocate(mean, &layers)));
    chosen.extend(outline.head.as_ref().map(|head| head.name.clone()).zip(plan.head_bits));
    if let (Some(embedding), Embedding::Packed(bits)) = (&outline.embedding, plan.embedding) {
        chosen.insert(embedding.name.clone(), bits);
    }
    Ok(chosen)
}

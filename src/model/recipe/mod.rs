//! The method: sensitivities, rates, and then the layers. It asks a [`Calibrator`] for statistics, and runs no model.

pub mod calibrator;
pub mod drift;
mod options;
mod output;
mod plan;
mod rates;
mod sensitivity;
pub mod store;
mod sweep;

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use self::calibrator::Calibrator;
pub use self::options::{LayerReport, QuantizeOptions, QuantizeReport};
use self::plan::{Embedding, Plan};
use self::store::Store;
use self::sweep::Sweep;
use super::checkpoint::architecture::{Architecture, EMBEDDING, HEAD, PROJECTIONS};
use super::checkpoint::staging::Staging;
use super::progress::Tracker;
use super::{Checkpoint, Event};
use crate::{Result, encode, memory};

/// Makes the calibrator, once the options and the output are known to be usable.
type Start<'a, 'model> = &'a dyn Fn(&mut dyn FnMut(Event)) -> Result<Box<dyn Calibrator + 'model>>;

/// Quantizes `model` into `output`, and adds to the report the warnings that `notify` was sent.
pub fn run(
    model: &Checkpoint,
    output: &Path,
    options: &QuantizeOptions,
    start: Start<'_, '_>,
    notify: &mut dyn FnMut(Event),
) -> Result<QuantizeReport> {
    let mut warnings = Vec::new();
    let report = run_steps(model, output, options, start, &mut |event| {
        if let Event::Warning { message } = &event {
            warnings.push(message.clone());
        }
        notify(event);
    })?;
    Ok(QuantizeReport { warnings, ..report })
}

fn run_steps(
    model: &Checkpoint,
    output: &Path,
    options: &QuantizeOptions,
    start: Start<'_, '_>,
    notify: &mut dyn FnMut(Event),
) -> Result<QuantizeReport> {
    let architecture = &model.architecture;
    model.ensure_dense()?;
    let plan = Plan::new(model, options)?;
    let staging = Staging::claim(output, model.path())?;
    let (companions, mut calibrator) = (model.companions(notify)?, start(notify)?);
    ensure_room(architecture, &*calibrator, options, &plan)?;
    ensure_finite(model)?;

    let extent = calibrator.extent();
    let preparation = calibrator.preparation_work() + sensitivity::total_work(architecture, extent);
    let mut tracker =
        Tracker::new(preparation + sweep::total_work(architecture, extent.tokens(), options, &plan), notify);
    let calibration_key = key((env!("CARGO_PKG_VERSION"), model.fingerprint()?, calibrator.fingerprint()));
    let sensitivities = Store { folder: staging.step_folder("calibration", calibration_key) };
    let tokens = calibrator.prepare(&sensitivities, &mut tracker)?;
    sensitivity::measure(model, &*calibrator, &sensitivities, &mut tracker)?;

    let rates = choose_rates(architecture, &sensitivities, options.bits, &plan)?;
    let exact_rates: Vec<_> = rates.iter().map(|(name, rate)| (name, rate.to_bits())).collect();
    let settings = (exact_rates, options.codebook, options.corrects_drift, plan.embedding == Embedding::Tied);
    let store = Store { folder: staging.step_folder("layers", key((calibration_key, settings))) };
    let sweep = Sweep { model, options, plan: &plan, rates: &rates, sensitivities: &sensitivities, store: &store };
    sweep.run(&*calibrator, &mut tracker)?;
    output::publish(&sweep, staging, companions, tokens)
}

fn key(inputs: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    inputs.hash(&mut hasher);
    hasher.finish()
}

/// Refuses, before any of it is done, work that a later step could not fit in memory.
fn ensure_room(
    architecture: &Architecture,
    calibrator: &dyn Calibrator,
    options: &QuantizeOptions,
    plan: &Plan,
) -> Result<()> {
    let end = plan.head_bits.map(|_| architecture.head()).or(plan.embedding_bits().map(|_| architecture.embedding()));
    let layers = (0..PROJECTIONS.len()).map(|projection| architecture.projection(0, projection));
    for layer in layers.chain(end) {
        encode::ensure_room(layer.outputs, layer.inputs)
            .map_err(|cause| cause.about(format_args!("layer `{}`", layer.name)))?;
    }
    let streams = calibrator.stream_bytes(options.corrects_drift);
    // Beside the streams live the widest covariance and its factor, in f64 and in f32.
    let statistics = 20 * (architecture.intermediate.max(architecture.hidden) as u64).pow(2);
    memory::ensure_room(streams + statistics, &format!("calibrating on {} tokens", calibrator.extent().tokens()))
}

/// A NaN would otherwise show only in the layers after it, perhaps hours later.
fn ensure_finite(model: &Checkpoint) -> Result<()> {
    const ROWS: usize = 256;
    for (name, ..) in model.tensors() {
        let tensor = model.reader()?.tensor(name)?;
        let Some((rows, _)) = tensor.matrix_shape().ok().filter(|_| tensor.float_type().is_some()) else { continue };
        for first in (0..rows).step_by(ROWS) {
            let values = tensor.slice_rows(first..rows.min(first + ROWS))?.to_f32()?;
            if !values.iter().fold(true, |all, value| all & value.is_finite()) {
                model.reader()?.finite_values(name)?;
            }
        }
    }
    Ok(())
}

/// The rate of each matrix that is to be encoded. A tied one is encoded as the head.
fn choose_rates(
    architecture: &Architecture,
    sensitivities: &Store,
    mean: f64,
    plan: &Plan,
) -> Result<BTreeMap<String, f64>> {
    let mut costs = Vec::new();
    for block in 0..architecture.blocks() {
        costs.extend(sensitivity::load(sensitivities, block)?.iter().map(|layer| f64::from(layer.cost)));
    }
    let is_free = |name: &String| !plan.dense.contains(name) && !plan.fixed.contains_key(name);
    let free = architecture.projections().zip(costs).filter(|(layer, _)| is_free(&layer.name));
    let (names, layers): (Vec<_>, Vec<_>) =
        free.map(|(layer, cost)| (layer.name.clone(), (layer.weights(), cost))).unzip();

    let mut chosen = plan.fixed.clone();
    chosen.extend(names.into_iter().zip(rates::allocate(mean, &layers)));
    chosen.extend(plan.head_bits.map(|bits| (HEAD.into(), bits)));
    if let Embedding::Packed(bits) = plan.embedding {
        chosen.insert(EMBEDDING.into(), bits);
    }
    Ok(chosen)
}

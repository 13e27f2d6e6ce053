//! From a dense checkpoint to a packed folder: calibration text, sensitivities, rates, and then the layers.

mod drift;
mod options;
mod rates;
mod sensitivity;
mod sweep;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use serde_json::json;

pub use self::options::{LayerReport, QuantizeOptions, QuantizeReport};
use self::sweep::Sweep;
use super::architecture::{Architecture, HEAD, PROJECTIONS, weight};
use super::checkpoint::QUANTIZATION_KEY;
use super::corpus::{self, Extent};
use super::layout::Layout;
use super::progress::Tracker;
use super::settings::Object;
use super::staging::Staging;
use super::statistics::stream_bytes;
use super::store::Store;
use super::{Checkpoint, Event};
use crate::encode::{self, Options};
use crate::format::VERSION;
use crate::{Result, memory};

/// Quantizes a dense model into the new or empty folder `output`, one block at a time.
///
/// The work is kept in a folder beside it, named `output` plus `.partial`, and `output` appears only when it is
/// complete. The same call after an interruption goes on from the last finished block, and gives the same bytes.
pub fn quantize(
    model: &Checkpoint,
    output: impl AsRef<Path>,
    options: &QuantizeOptions,
    mut notify: impl FnMut(Event),
) -> Result<QuantizeReport> {
    let mut warnings = Vec::new();
    let report = run(model, output.as_ref(), options, &mut |event| {
        if let Event::Warning { message } = &event {
            warnings.push(message.clone());
        }
        notify(event);
    })?;
    Ok(QuantizeReport { warnings, ..report })
}

fn run(
    model: &Checkpoint,
    output: &Path,
    options: &QuantizeOptions,
    notify: &mut dyn FnMut(Event),
) -> Result<QuantizeReport> {
    let (architecture, seed) = (&model.architecture, options.calibration.seed);
    model.ensure_dense()?;
    Options::ensure_rate(options.bits)?;
    Options::ensure_rate(options.head_bits).map_err(|cause| cause.about("the output head"))?;
    let dense = options.dense_modules(architecture)?;
    let staging = Staging::claim(output, model.path())?;
    let (companions, source) = (model.companions()?, options.calibration.prepare(model, notify)?);
    let (extent, packs_head) = (source.extent(), !dense.contains(HEAD));
    ensure_room(architecture, extent, options, packs_head)?;
    ensure_finite(model)?;

    let [block_work, head_work] = sweep::work(architecture, extent.tokens(), options, packs_head);
    let preparation = source.work(architecture) + sensitivity::total_work(architecture, extent);
    let mut tracker = Tracker::new(preparation + block_work * architecture.blocks() as f64 + head_work, notify);
    let calibration_key = key((env!("CARGO_PKG_VERSION"), model.fingerprint()?, &source, seed));
    let sensitivities = staging.store("calibration", calibration_key);
    let windows = source.windows(model, Some(&sensitivities), &mut tracker)?;
    sensitivity::measure(model, &windows, seed, &sensitivities, &mut tracker)?;

    let rates = choose_rates(architecture, &sensitivities, options, &dense)?;
    let exact_rates: Vec<_> = rates.iter().map(|(name, rate)| (name, rate.to_bits())).collect();
    let store = staging.store("layers", key((calibration_key, exact_rates, options.codebook, options.corrects_drift)));
    Sweep { model, options, rates: &rates, sensitivities: &sensitivities, store: &store }
        .run(&windows, &mut tracker)?;

    let (mut layers, mut files) = (Vec::new(), BTreeMap::new());
    for (place, shape) in architecture.linear_layers().enumerate().filter(|(_, layer)| !dense.contains(&layer.name)) {
        let (name, file) = (shape.name, sweep::file_of(place));
        let layer = store.read(&file, |file| file.layer(&name))?;
        files.insert(weight(&name), (file, name.clone()));
        let (bits_per_weight, bytes) = (layer.bits_per_weight(), layer.as_bytes().len());
        layers.push(LayerReport { name, shape: [shape.outputs, shape.inputs], bits_per_weight, bytes });
    }
    let dense_modules: Vec<_> =
        architecture.linear_layers().map(|layer| layer.name).filter(|name| dense.contains(name)).collect();
    let stored = model.tensors().map(|(name, bytes, _)| (name.to_owned(), bytes));
    let tensors = stored.chain(layers.iter().map(|layer| (weight(&layer.name), layer.bytes))).collect();
    let layout = Layout {
        config: config(model, options, &dense_modules),
        companions,
        tensors,
        shard_bytes: options.shard_bytes,
    };
    let file_bytes = staging.publish(|folder| {
        layout.write(folder, model, |reader, name, writer| match files.get(name) {
            Some((file, module)) => writer.add_layer(module, &store.read(file, |file| file.layer(module))?),
            None => writer.add_tensor(name, reader.tensor(name)?),
        })
    })?;

    let (head, blocks): (Vec<_>, Vec<_>) = layers.iter().partition(|layer| layer.name == HEAD);
    let weights: usize = blocks.iter().map(|layer| layer.shape[0] * layer.shape[1]).sum();
    Ok(QuantizeReport {
        codebook: options.codebook,
        bits_per_weight: 8.0 * blocks.iter().map(|layer| layer.bytes).sum::<usize>() as f64 / weights as f64,
        head_bits_per_weight: head.first().map(|layer| layer.bits_per_weight),
        file_bytes,
        source_bytes: model.weight_files().iter().filter_map(|path| Some(fs::metadata(path).ok()?.len())).sum(),
        calibration_tokens: corpus::count(&windows),
        dense_modules,
        layers,
        warnings: Vec::new(),
    })
}

fn key(inputs: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    inputs.hash(&mut hasher);
    hasher.finish()
}

/// Refuses, before any of it is done, work that a later step could not fit in memory.
fn ensure_room(architecture: &Architecture, extent: Extent, options: &QuantizeOptions, packs_head: bool) -> Result<()> {
    let layers = (0..PROJECTIONS.len()).map(|projection| architecture.projection(0, projection));
    for layer in layers.chain(packs_head.then(|| architecture.head())) {
        encode::ensure_room(layer.outputs, layer.inputs)
            .map_err(|cause| cause.about(format_args!("layer `{}`", layer.name)))?;
    }
    let streams = (1 + u64::from(options.corrects_drift)) * extent.tokens() as u64 * stream_bytes(architecture);
    // Beside the streams live the widest covariance and its factor, in f64 and in f32.
    let statistics = 20 * (architecture.intermediate.max(architecture.hidden) as u64).pow(2);
    memory::ensure_room(streams + statistics, &format!("calibrating on {} tokens", extent.tokens()))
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

fn choose_rates(
    architecture: &Architecture,
    sensitivities: &Store,
    options: &QuantizeOptions,
    dense: &BTreeSet<String>,
) -> Result<BTreeMap<String, f64>> {
    let mut costs = Vec::new();
    for block in 0..architecture.blocks() {
        costs.extend(sensitivity::load(sensitivities, block)?.iter().map(|layer| f64::from(layer.cost)));
    }
    let packed = architecture.projections().zip(costs).filter(|(layer, _)| !dense.contains(&layer.name));
    let (names, layers): (Vec<_>, Vec<_>) =
        packed.map(|(layer, cost)| (layer.name.clone(), (layer.weights(), cost))).unzip();
    let head = (!dense.contains(HEAD)).then(|| (HEAD.into(), options.head_bits));
    Ok(names.into_iter().zip(rates::allocate(options.bits, &layers)).chain(head).collect())
}

fn config(model: &Checkpoint, options: &QuantizeOptions, dense_modules: &[String]) -> Object {
    let mut config = Object::clone(&model.config);
    let packs_head = !dense_modules.iter().any(|name| name == HEAD);
    if packs_head && model.architecture.ties_head {
        config.insert("tie_word_embeddings".into(), false.into());
    }
    let section = json!({
        "quant_method": "watersic", "format_version": VERSION, "bits": options.bits, "codebook": options.codebook,
        "head_bits": packs_head.then_some(options.head_bits), "dense_modules": dense_modules,
    });
    config.insert(QUANTIZATION_KEY.into(), section);
    config
}

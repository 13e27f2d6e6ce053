//! Puts the packed layers together with the rest of the model, and reports on the result.

use std::collections::BTreeMap;
use std::fs;

use serde_json::json;

use super::plan::{Embedding, Plan};
use super::sweep::{self, Sweep};
use super::{LayerReport, QuantizeOptions, QuantizeReport};
use crate::Result;
use crate::format::VERSION;
use crate::model::Checkpoint;
use crate::model::checkpoint::architecture::{EMBEDDING, HEAD, weight};
use crate::model::checkpoint::companions::Companion;
use crate::model::checkpoint::layout::Layout;
use crate::model::checkpoint::quantization::{self, EMBEDDINGS_VERSION, PACKED_EMBEDDINGS};
use crate::model::checkpoint::staging::Staging;
use crate::model::text::settings::Object;

/// A packed layer in the store.
struct Saved {
    file: String,
    report: LayerReport,
    /// Its name in the output. A tied head takes the embedding's, as it does in a dense checkpoint.
    module: String,
}

/// Writes the folder of a finished sweep.
pub fn publish(
    sweep: &Sweep<'_>,
    staging: Staging,
    companions: BTreeMap<String, Companion>,
    calibration_tokens: usize,
) -> Result<QuantizeReport> {
    let Sweep { model, options, plan, store, .. } = *sweep;
    let saved = saved_layers(sweep)?;
    let by_tensor: BTreeMap<String, &Saved> = saved.iter().map(|layer| (weight(&layer.module), layer)).collect();
    let stored = model.tensors().map(|(name, bytes, _)| (name.to_owned(), bytes));
    let tensors = stored.chain(by_tensor.iter().map(|(name, layer)| (name.clone(), layer.report.bytes))).collect();
    let layout = Layout { config: config(model, options, plan), companions, tensors, shard_bytes: options.shard_bytes };
    let file_bytes = staging.publish(|folder| {
        layout.write(folder, model, |reader, name, writer| match by_tensor.get(name) {
            Some(Saved { file, report, module }) => {
                writer.add_layer(module, &store.read(file, |file| file.layer(&report.name))?)
            }
            None => writer.add_tensor(name, reader.tensor(name)?),
        })
    })?;

    let embedding = saved.iter().find(|layer| layer.module == EMBEDDING);
    let embedding_bits_per_weight = embedding.map(|layer| layer.report.bits_per_weight);
    let layers: Vec<_> = saved.into_iter().map(|layer| layer.report).collect();
    let blocks = || layers.iter().filter(|layer| layer.name != HEAD && layer.name != EMBEDDING);
    let weights: usize = blocks().map(|layer| layer.shape[0] * layer.shape[1]).sum();
    Ok(QuantizeReport {
        codebook: options.codebook,
        bits_per_weight: 8.0 * blocks().map(|layer| layer.bytes).sum::<usize>() as f64 / weights as f64,
        head_bits_per_weight: layers.iter().find(|layer| layer.name == HEAD).map(|layer| layer.bits_per_weight),
        embedding_bits_per_weight,
        file_bytes,
        source_bytes: model.weight_files().iter().filter_map(|path| Some(fs::metadata(path).ok()?.len())).sum(),
        calibration_tokens,
        dense_modules: plan.dense.clone(),
        layers,
        warnings: Vec::new(),
    })
}

/// In the order in which they run.
fn saved_layers(sweep: &Sweep<'_>) -> Result<Vec<Saved>> {
    let architecture = &sweep.model.architecture;
    let linear = architecture.linear_layers().enumerate().map(|(place, shape)| (sweep::file_of(place), shape));
    let all = [(sweep::EMBEDDING_FILE.into(), architecture.embedding())].into_iter().chain(linear);
    let mut saved = Vec::new();
    for (file, shape) in all.filter(|(_, shape)| sweep.rates.contains_key(&shape.name)) {
        let layer = sweep.store.read(&file, |file| file.layer(&shape.name))?;
        let is_tied = shape.name == HEAD && sweep.plan.embedding == Embedding::Tied;
        let module = if is_tied { EMBEDDING.into() } else { shape.name.clone() };
        let (bits_per_weight, bytes) = (layer.bits_per_weight(), layer.as_bytes().len());
        let report = LayerReport { name: shape.name, shape: [shape.outputs, shape.inputs], bits_per_weight, bytes };
        saved.push(Saved { file, report, module });
    }
    Ok(saved)
}

fn config(model: &Checkpoint, options: &QuantizeOptions, plan: &Plan) -> Object {
    let mut config = Object::clone(&model.config);
    let packs_an_end = plan.head_bits.is_some() || plan.embedding != Embedding::Dense;
    if model.architecture.ties_head && packs_an_end && plan.embedding != Embedding::Tied {
        config.insert("tie_word_embeddings".into(), false.into());
    }
    let mut section = json!({
        "quant_method": quantization::METHOD, "format_version": VERSION, "bits": options.bits,
        "codebook": options.codebook, "head_bits": plan.head_bits, "dense_modules": plan.dense,
    });
    if let Some(bits) = plan.embedding_bits() {
        section["format_version"] = EMBEDDINGS_VERSION.into();
        section[PACKED_EMBEDDINGS] = json!([EMBEDDING]);
        section["embedding_bits"] = bits.into();
    }
    config.insert(quantization::KEY.into(), section);
    config
}

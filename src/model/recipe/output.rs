//! Puts the packed layers together with the rest of the model, and reports on the result.

use std::collections::BTreeMap;
use std::fs;

use serde_json::json;

use super::outline::Experts;
use super::plan::{Embedding, Plan};
use super::source::Source;
use super::sweep::{self, Sweep};
use super::{LayerReport, QuantizeOptions, QuantizeReport};
use crate::Result;
use crate::format::VERSION;
use crate::model::checkpoint::architecture::weight;
use crate::model::checkpoint::companions::Companion;
use crate::model::checkpoint::layout::{Layout, readers_of};
use crate::model::checkpoint::quantization::{self, EXTENDED_VERSION, PACKED_EMBEDDINGS, PACKED_EXPERTS};
use crate::model::checkpoint::staging::Staging;
use crate::model::text::settings::Object;

const TIES: &str = "tie_word_embeddings";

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
    let mut tensors = model.sizes();
    let is_packed = |experts: &&Experts| saved.iter().any(|layer| experts.holds(&layer.module));
    let experts: Vec<_> = model.outline().experts.iter().filter(is_packed).collect();
    tensors.retain(|name, _| !experts.iter().any(|experts| experts.stacks.contains(name)));
    tensors.extend(by_tensor.iter().map(|(name, layer)| (name.clone(), layer.report.bytes)));
    let config = config(model, options, plan, &experts);
    let readers = readers_of(model.path(), model.weight_files());
    let layout = Layout { config, companions, tensors, shard_bytes: options.shard_bytes, readers };
    let file_bytes = staging.publish(|folder| {
        layout.write(
            folder,
            || model.tensors(),
            |tensors, name, writer| match by_tensor.get(name) {
                Some(Saved { file, report, module }) => {
                    writer.add_layer(module, &store.read(file, |file| file.layer(&report.name))?)
                }
                None => writer.add_tensor(name, tensors(name)?),
            },
        )
    })?;

    let outline = model.outline();
    let embedding = saved.iter().find(|layer| outline.is_embedding(&layer.module));
    let embedding_bits_per_weight = embedding.map(|layer| layer.report.bits_per_weight);
    let layers: Vec<_> = saved.into_iter().map(|layer| layer.report).collect();
    let blocks = || layers.iter().filter(|layer| !outline.is_head(&layer.name) && !outline.is_embedding(&layer.name));
    let weights: usize = blocks().map(|layer| layer.shape[0] * layer.shape[1]).sum();
    Ok(QuantizeReport {
        codebook: options.codebook,
        bits_per_weight: 8.0 * blocks().map(|layer| layer.bytes).sum::<usize>() as f64 / weights as f64,
        head_bits_per_weight: layers
            .iter()
            .find(|layer| outline.is_head(&layer.name))
            .map(|layer| layer.bits_per_weight),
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
    let outline = sweep.model.outline();
    let blocks = outline.blocks.len();
    let embedding = outline.embedding.iter().map(|shape| (sweep::EMBEDDING_FILE.into(), shape));
    let inner = (0..blocks).flat_map(|block| outline.layers_of(block).map(move |shape| (sweep::file_of(block), shape)));
    let all = embedding.chain(inner).chain(outline.head.iter().map(|shape| (sweep::file_of(blocks), shape)));
    let mut saved = Vec::new();
    for (file, shape) in all.filter(|(_, shape)| sweep.rates.contains_key(&shape.name)) {
        let layer = sweep.store.read(&file, |file| file.layer(&shape.name))?;
        let is_tied = outline.is_head(&shape.name) && sweep.plan.embedding == Embedding::Tied;
        let module = outline.embedding.as_ref().filter(|_| is_tied).unwrap_or(shape).name.clone();
        let (bits_per_weight, bytes) = (layer.bits_per_weight(), layer.as_bytes().len());
        let report =
            LayerReport { name: shape.name.clone(), shape: [shape.outputs, shape.inputs], bits_per_weight, bytes };
        saved.push(Saved { file, report, module });
    }
    Ok(saved)
}

fn config(model: &dyn Source, options: &QuantizeOptions, plan: &Plan, experts: &[&Experts]) -> Object {
    let mut config = model.config().clone();
    let packs_an_end = plan.head_bits.is_some() || plan.embedding != Embedding::Dense;
    let says_tied = model.outline().is_tied || config.get(TIES).is_some_and(|ties| ties == true);
    if says_tied && packs_an_end && plan.embedding != Embedding::Tied {
        config.insert(TIES.into(), false.into());
        if let Some(ties) = config.get_mut("text_config").and_then(|text| text.get_mut(TIES)) {
            *ties = false.into();
        }
    }
    let mut section = json!({
        "quant_method": quantization::METHOD, "format_version": VERSION, "bits": options.bits,
        "codebook": options.codebook, "head_bits": plan.head_bits, "dense_modules": plan.dense,
    });
    if let Some((bits, embedding)) = plan.embedding_bits().zip(model.outline().embedding.as_ref()) {
        section["format_version"] = EXTENDED_VERSION.into();
        section[PACKED_EMBEDDINGS] = json!([embedding.name]);
        section["embedding_bits"] = bits.into();
    }
    if !experts.is_empty() {
        section["format_version"] = EXTENDED_VERSION.into();
        section[PACKED_EXPERTS] = experts.iter().map(|experts| experts.name.as_str()).collect();
    }
    config.insert(quantization::KEY.into(), section);
    config
}

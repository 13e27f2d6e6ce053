//! What the options mean for one model: which layers are packed, and which have a rate of their own.

use std::collections::{BTreeMap, BTreeSet};

use wildmatch::WildMatch;

use super::QuantizeOptions;
use super::outline::Outline;
use crate::Result;
use crate::encode::Options;
use crate::error::{ensure, error};
use crate::format::TILE;
use crate::model::checkpoint::architecture::LayerShape;

const DEFAULT_HEAD_BITS: f64 = 6.0;

pub struct Plan {
    /// The linear layers that stay dense, in the order in which they run.
    pub dense: Vec<String>,
    /// The blocks' layers that take no part in sharing out the mean rate.
    pub fixed: BTreeMap<String, f64>,
    /// `None` for a dense head.
    pub head_bits: Option<f64>,
    pub embedding: Embedding,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Embedding {
    Dense,
    /// The packed head serves as the embedding too.
    Tied,
    /// A packed layer of its own, at this rate.
    Packed(f64),
}

impl Plan {
    pub fn new(outline: &Outline, options: &QuantizeOptions) -> Result<Self> {
        Options::ensure_rate(options.bits)?;
        let packable = outline.layers().chain(&outline.head).map(|layer| layer.name.clone());
        let names: Vec<String> = packable.chain(outline.dense.iter().cloned()).collect();
        let mut rates = BTreeMap::new();
        for (layer, what, bits) in [
            (&outline.head, "the output head", options.head_bits),
            (&outline.embedding, "the embedding", options.embedding_bits),
        ] {
            let Some(bits) = bits else { continue };
            Options::ensure_rate(bits).map_err(|cause| cause.about(what))?;
            let refusal = || error!(InvalidInput, "{what} is given a rate, but in this model it cannot be packed");
            rates.insert(layer.as_ref().ok_or_else(refusal)?.name.clone(), bits);
        }
        for (pattern, bits) in &options.bits_for {
            Options::ensure_rate(*bits).map_err(|cause| cause.about(format_args!("`{pattern}`")))?;
            let matched = matching(pattern, &names, outline)?;
            let is_of_use = matched.iter().any(|name| !outline.dense.contains(name));
            ensure!(is_of_use, InvalidInput, "`{pattern}` is given a rate, but matches no layer that can be packed");
            rates.extend(matched.into_iter().map(|name| (name, *bits)));
        }
        let mut kept: BTreeSet<String> = outline.dense.iter().cloned().collect();
        let ordinary = outline.blocks.iter().flatten().filter(|stage| !stage.is_routed).flat_map(|stage| &stage.layers);
        let narrow = ordinary.chain(&outline.head).filter(|layer| is_mostly_padding(layer));
        kept.extend(narrow.map(|layer| layer.name.clone()).filter(|name| !rates.contains_key(name)));
        for pattern in &options.keep_dense {
            kept.extend(matching(pattern, &names, outline)?);
        }
        ensure!(
            outline.layers().any(|layer| !kept.contains(&layer.name)),
            InvalidInput,
            "every layer of every block is to be kept dense, which leaves nothing to quantize"
        );

        for experts in &outline.experts {
            let layers = outline.layers().map(|layer| &layer.name).filter(|name| experts.holds(name));
            let (dense, packed): (Vec<_>, Vec<_>) = layers.partition(|&name| kept.contains(name));
            if let Some((dense, packed)) = dense.first().zip(packed.first()) {
                let advice = format_args!("keep all of `{}` dense, or give that layer a high rate", experts.name);
                return Err(error!(InvalidInput, "`{dense}` cannot stay dense while `{packed}` is packed: {advice}"));
            }
        }

        let (head_bits, embedding) = ends(outline, &mut rates, &kept)?;
        rates.retain(|name, _| !kept.contains(name));
        Ok(Self {
            dense: names.into_iter().filter(|name| kept.contains(name)).collect(),
            fixed: rates,
            head_bits,
            embedding,
        })
    }

    /// The embedding's rate, unless it is dense.
    pub fn embedding_bits(&self) -> Option<f64> {
        match self.embedding {
            Embedding::Dense => None,
            Embedding::Tied => self.head_bits,
            Embedding::Packed(bits) => Some(bits),
        }
    }
}

/// The last tile's padding takes its bits from the codes. A layer with under half a tile loses most of them, and one
/// with less than a tile beside far more inputs is a gate, which is cheap to keep.
fn is_mostly_padding(layer: &LayerShape) -> bool {
    2 * layer.outputs < TILE || (layer.outputs < TILE && 8 * layer.outputs <= layer.inputs)
}

/// The head's rate and what becomes of the embedding. Their own entries are taken out of `rates`.
fn ends(
    outline: &Outline,
    rates: &mut BTreeMap<String, f64>,
    kept: &BTreeSet<String>,
) -> Result<(Option<f64>, Embedding)> {
    let ends = [&outline.head, &outline.embedding].map(|end| end.as_ref().map(|layer| &layer.name));
    let [head, embedding] = ends.map(|name| rates.remove(name?));
    let [keeps_head, keeps_embedding] = ends.map(|name| name.is_none_or(|name| kept.contains(name)));
    let head_bits = |asked: Option<f64>| (!keeps_head).then_some(asked.unwrap_or(DEFAULT_HEAD_BITS));
    if keeps_embedding {
        ensure!(embedding.is_none(), InvalidInput, "the embedding is given a rate, and is also to be kept dense");
        return Ok((head_bits(head), Embedding::Dense));
    }
    if !outline.is_tied {
        return Ok((head_bits(head), embedding.map_or(Embedding::Dense, Embedding::Packed)));
    }

    let tied = "this model's head and embedding are one matrix";
    if keeps_head {
        ensure!(embedding.is_none(), InvalidInput, "{tied}, which cannot be both packed and kept dense");
        return Ok((None, Embedding::Dense));
    }
    if let Some((head, embedding)) = head.zip(embedding) {
        ensure!(
            head == embedding,
            InvalidInput,
            "{tied}, which cannot have both {head} and {embedding} bits: give one"
        );
    }
    Ok((head_bits(head.or(embedding)), Embedding::Tied))
}

/// The linear layers that match, or else the embedding if it does.
fn matching(pattern: &str, names: &[String], outline: &Outline) -> Result<Vec<String>> {
    let matcher = WildMatch::new(&format!("*.{}.*", pattern.trim_matches('.')));
    let matches = |name: &str| matcher.matches(&format!(".{name}."));
    let matched: Vec<_> = names.iter().filter(|name| matches(name)).cloned().collect();
    if !matched.is_empty() {
        return Ok(matched);
    }
    let embedding = outline.embedding.as_ref().filter(|embedding| matches(&embedding.name));
    embedding.map(|embedding| vec![embedding.name.clone()]).ok_or_else(|| {
        let examples = outline.layers().take(1).chain(outline.head.as_ref().or(outline.layers().last()));
        let examples = examples.map(|layer| format!("`{}`", layer.name)).collect::<Vec<_>>().join(" and ");
        error!(InvalidInput, "no linear layer matches `{pattern}`; they have names such as {examples}")
    })
}

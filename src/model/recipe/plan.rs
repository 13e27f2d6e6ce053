//! What the options mean for one model: which layers are packed, and which have a rate of their own.

use std::collections::{BTreeMap, BTreeSet};

use wildmatch::WildMatch;

use super::QuantizeOptions;
use crate::Result;
use crate::encode::Options;
use crate::error::ensure;
use crate::model::Checkpoint;
use crate::model::checkpoint::architecture::{EMBEDDING, HEAD};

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
    pub fn new(model: &Checkpoint, options: &QuantizeOptions) -> Result<Self> {
        Options::ensure_rate(options.bits)?;
        let names: Vec<String> = model.layer_names().collect();
        let mut rates = BTreeMap::new();
        for (name, what, bits) in
            [(HEAD, "the output head", options.head_bits), (EMBEDDING, "the embedding", options.embedding_bits)]
        {
            let Some(bits) = bits else { continue };
            Options::ensure_rate(bits).map_err(|cause| cause.about(what))?;
            rates.insert(name.to_owned(), bits);
        }
        for (pattern, bits) in &options.bits_for {
            Options::ensure_rate(*bits).map_err(|cause| cause.about(format_args!("`{pattern}`")))?;
            rates.extend(matching(pattern, &names)?.into_iter().map(|name| (name, *bits)));
        }
        let mut kept = BTreeSet::new();
        for pattern in &options.keep_dense {
            kept.extend(matching(pattern, &names)?);
        }
        ensure!(
            names.iter().any(|name| name != HEAD && !kept.contains(name)),
            InvalidInput,
            "every layer of every block is to be kept dense, which leaves nothing to quantize"
        );

        let (head_bits, embedding) = ends(model.is_tied(), rates.remove(HEAD), rates.remove(EMBEDDING), &kept)?;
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

/// The head's rate and what becomes of the embedding, given the rates that were asked for.
fn ends(
    is_tied: bool,
    head: Option<f64>,
    embedding: Option<f64>,
    kept: &BTreeSet<String>,
) -> Result<(Option<f64>, Embedding)> {
    let head_bits = |asked: Option<f64>| (!kept.contains(HEAD)).then_some(asked.unwrap_or(DEFAULT_HEAD_BITS));
    if kept.contains(EMBEDDING) {
        ensure!(embedding.is_none(), InvalidInput, "the embedding is given a rate, and is also to be kept dense");
        return Ok((head_bits(head), Embedding::Dense));
    }
    if !is_tied {
        return Ok((head_bits(head), embedding.map_or(Embedding::Dense, Embedding::Packed)));
    }

    let tied = "this model's head and embedding are one matrix";
    if kept.contains(HEAD) {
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
fn matching(pattern: &str, names: &[String]) -> Result<Vec<String>> {
    let matcher = WildMatch::new(&format!("*.{}.*", pattern.trim_matches('.')));
    let matches = |name: &str| matcher.matches(&format!(".{name}."));
    let matched: Vec<_> = names.iter().filter(|name| matches(name)).cloned().collect();
    if !matched.is_empty() {
        return Ok(matched);
    }
    ensure!(
        matches(EMBEDDING),
        InvalidInput,
        "no linear layer matches `{pattern}`; they have names such as `{}` and `lm_head`",
        names[0]
    );
    Ok(vec![EMBEDDING.into()])
}

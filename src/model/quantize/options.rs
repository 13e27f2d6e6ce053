//! What the caller asks of [`quantize`](super::quantize), and what it is told.

use std::collections::BTreeSet;

use wildmatch::WildMatch;

use crate::error::ensure;
use crate::model::Calibration;
use crate::model::architecture::Architecture;
use crate::model::layout::SHARD_BYTES;
use crate::{Codebook, Result};

/// Settings for [`quantize`](super::quantize).
#[derive(Clone, Debug)]
pub struct QuantizeOptions {
    pub(super) bits: f64,
    pub(super) head_bits: f64,
    pub(super) codebook: Codebook,
    pub(super) calibration: Calibration,
    pub(super) corrects_drift: bool,
    pub(super) shard_bytes: u64,
    keep_dense: Vec<String>,
}

impl QuantizeOptions {
    /// A mean of `bits` stored bits per weight, from 1 to 8, over the blocks' packed layers. The codebook is the
    /// trellis, the output head gets 6 bits, and the model writes its own calibration text.
    pub fn new(bits: f64) -> Self {
        Self {
            bits,
            head_bits: 6.0,
            codebook: Codebook::default(),
            calibration: Calibration::new(),
            corrects_drift: true,
            shard_bytes: SHARD_BYTES,
            keep_dense: Vec::new(),
        }
    }

    /// Sets the output head's rate, from 1 to 8.
    pub fn head_bits(self, head_bits: f64) -> Self {
        Self { head_bits, ..self }
    }

    /// Chooses the codebook.
    pub fn codebook(self, codebook: Codebook) -> Self {
        Self { codebook, ..self }
    }

    /// Chooses the calibration text.
    pub fn calibration(self, calibration: Calibration) -> Self {
        Self { calibration, ..self }
    }

    /// Leaves dense the linear layers that match. It can be called more than once.
    ///
    /// A pattern matches whole dot-separated parts of a module's name, and can hold `*` and `?`: `lm_head`,
    /// `down_proj`, `layers.0` and `layers.2?.mlp` all work. One that matches nothing is an error.
    pub fn keep_dense(mut self, pattern: impl Into<String>) -> Self {
        self.keep_dense.push(pattern.into());
        self
    }

    /// Whether each layer also makes up for the error of the layers before it. This is on by default; without it
    /// quantizing is faster and needs less memory.
    pub fn drift_correction(self, corrects_drift: bool) -> Self {
        Self { corrects_drift, ..self }
    }

    /// Sets the size above which the weights are split into several files: 2 GB by default.
    pub fn shard_bytes(self, shard_bytes: u64) -> Self {
        Self { shard_bytes, ..self }
    }

    pub(super) fn dense_modules(&self, architecture: &Architecture) -> Result<BTreeSet<String>> {
        let names: Vec<String> = architecture.linear_layers().map(|layer| layer.name).collect();
        let mut dense = BTreeSet::new();
        for pattern in &self.keep_dense {
            let matcher = WildMatch::new(&format!("*.{}.*", pattern.trim_matches('.')));
            let matched: Vec<_> = names.iter().filter(|name| matcher.matches(&format!(".{name}."))).cloned().collect();
            ensure!(
                !matched.is_empty(),
                InvalidInput,
                "no linear layer matches `{pattern}`; they have names such as `{}` and `lm_head`",
                names[0]
            );
            dense.extend(matched);
        }
        let has_work = architecture.projections().any(|layer| !dense.contains(&layer.name));
        ensure!(
            has_work,
            InvalidInput,
            "every layer of every block is to be kept dense, which leaves nothing to quantize"
        );
        Ok(dense)
    }
}

/// The result of [`quantize`](super::quantize).
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct QuantizeReport {
    /// The codebook of every packed layer.
    pub codebook: Codebook,
    /// The mean stored rate over the blocks' packed layers.
    pub bits_per_weight: f64,
    /// The output head's stored rate, unless it is dense.
    pub head_bits_per_weight: Option<f64>,
    /// The size of the whole output folder.
    pub file_bytes: u64,
    /// The size of the source's weight files.
    pub source_bytes: u64,
    /// How many tokens the model was calibrated on.
    pub calibration_tokens: usize,
    /// The linear layers that were left dense.
    pub dense_modules: Vec<String>,
    /// The packed layers, in the order in which they run.
    pub layers: Vec<LayerReport>,
    /// The warnings of this call. Those of work that was resumed are not repeated.
    pub warnings: Vec<String>,
}

/// One packed layer of a [`QuantizeReport`].
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct LayerReport {
    /// The module's name.
    pub name: String,
    /// N and K.
    pub shape: [usize; 2],
    /// The stored rate.
    pub bits_per_weight: f64,
    /// The stored size.
    pub bytes: usize,
}

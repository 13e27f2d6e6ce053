//! What the caller asks of [`quantize`](crate::model::quantize), and what it is told.

use crate::Codebook;
use crate::model::Calibration;
use crate::model::checkpoint::layout::SHARD_BYTES;

/// Settings for [`quantize`](crate::model::quantize).
#[derive(Clone, Debug)]
pub struct QuantizeOptions {
    pub(super) bits: f64,
    pub(super) head_bits: Option<f64>,
    pub(super) embedding_bits: Option<f64>,
    pub(super) bits_for: Vec<(String, f64)>,
    pub(super) codebook: Codebook,
    pub(crate) calibration: Calibration,
    pub(super) corrects_drift: bool,
    pub(super) shard_bytes: u64,
    pub(super) keep_dense: Vec<String>,
}

impl QuantizeOptions {
    /// A mean of `bits` stored bits per weight, from 1 to 8, over the blocks' packed layers. The codebook is the
    /// trellis, the output head gets 6 bits, and the model writes its own calibration text.
    ///
    /// An embedding that is tied to the head is stored once, as the packed head. Any other stays dense.
    pub fn new(bits: f64) -> Self {
        Self {
            bits,
            head_bits: None,
            embedding_bits: None,
            bits_for: Vec::new(),
            codebook: Codebook::default(),
            calibration: Calibration::new(),
            corrects_drift: true,
            shard_bytes: SHARD_BYTES,
            keep_dense: Vec::new(),
        }
    }

    /// Sets the output head's rate, from 1 to 8.
    pub fn head_bits(self, head_bits: f64) -> Self {
        Self { head_bits: Some(head_bits), ..self }
    }

    /// Packs the embedding at this rate, from 1 to 8. Where it is tied to the head, this is the head's rate too.
    pub fn embedding_bits(self, embedding_bits: f64) -> Self {
        Self { embedding_bits: Some(embedding_bits), ..self }
    }

    /// Gives the layers that match a rate of their own, from 1 to 8. The mean rate is then that of the blocks' other
    /// layers. Patterns are those of [`keep_dense`](Self::keep_dense), which comes first; among these the last wins.
    pub fn bits_for(mut self, pattern: impl Into<String>, bits: f64) -> Self {
        self.bits_for.push((pattern.into(), bits));
        self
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
    /// `down_proj`, `layers.0` and `layers.2?.mlp` all work, and `embed_tokens` keeps the embedding dense beside a
    /// packed head. One that matches nothing is an error.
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
}

/// The result of [`quantize`](crate::model::quantize).
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct QuantizeReport {
    /// The codebook of every packed layer.
    pub codebook: Codebook,
    /// The mean stored rate over the blocks' packed layers.
    pub bits_per_weight: f64,
    /// The output head's stored rate, unless it is dense.
    pub head_bits_per_weight: Option<f64>,
    /// The embedding's stored rate, unless it is dense.
    pub embedding_bits_per_weight: Option<f64>,
    /// The size of the whole output folder.
    pub file_bytes: u64,
    /// The size of the source's weight files.
    pub source_bytes: u64,
    /// How many tokens the model was calibrated on.
    pub calibration_tokens: usize,
    /// The linear layers that were left dense.
    pub dense_modules: Vec<String>,
    /// The packed layers, in the order in which they run. A tied matrix is listed once, as `lm_head`.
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

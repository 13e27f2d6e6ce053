//! The choice of calibration text.

use std::path::PathBuf;

use super::corpus::Extent;

/// Which text a model is calibrated on, and how much of it.
#[derive(Clone, Debug)]
pub struct Calibration {
    pub(crate) files: Vec<PathBuf>,
    pub(crate) extent: Extent,
    pub(crate) seed: u64,
}

impl Default for Calibration {
    fn default() -> Self {
        Self { files: Vec::new(), extent: Extent { samples: 64, context: 512 }, seed: 0 }
    }
}

impl Calibration {
    /// 64 sequences of 512 tokens that the model writes itself, from seed 0.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the sequences from all over a file instead: plain text, JSON or Parquet. `-` is standard input.
    ///
    /// Each call adds a file. They share the sequences by their sizes, and each gets at least one.
    pub fn file(mut self, path: impl Into<PathBuf>) -> Self {
        self.files.push(path.into());
        self
    }

    /// Sets the number of sequences.
    pub fn samples(self, samples: usize) -> Self {
        Self { extent: Extent { samples, ..self.extent }, ..self }
    }

    /// Sets the tokens in each sequence.
    pub fn context(self, context: usize) -> Self {
        Self { extent: Extent { context, ..self.extent }, ..self }
    }

    /// Seeds the model's own text, and the random gradients from which sensitivities are measured.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }
}

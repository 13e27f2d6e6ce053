//! Times the CPU kernels, and a plain read on the same threads.

use std::hint::black_box;
use std::time::Instant;

use super::{copies_to_fill, gaussian};
use crate::cpu::pages::Pages;
use crate::cpu::{CpuLayer, Kernel, Repacker, read};
use crate::threads::pool;
use crate::{ActivationBits, Batch, PackedLayer, Result, memory};

/// Copies of one layer, or of one group, at distinct addresses, multiplied in turn.
pub struct CpuRotation {
    layers: Vec<CpuLayer>,
    next: usize,
    x: Vec<f32>,
    y: Vec<f32>,
}

impl CpuRotation {
    /// Enough copies to fill `bytes`.
    pub fn new(group: &[&PackedLayer], kernel: Option<Kernel>, bytes: usize) -> Result<Self> {
        let repacker = Repacker::plan(group, kernel)?;
        let load = || repacker.layer();
        let first = load()?;
        let count = copies_to_fill(bytes, first.resident_bytes());
        memory::ensure_room((count * first.resident_bytes()) as u64, "the benchmark")?;
        let layers = std::iter::once(Ok(first)).chain((1..count).map(|_| load())).collect::<Result<_>>()?;
        Ok(Self { layers, next: 0, x: Vec::new(), y: Vec::new() })
    }

    /// The kernel that runs.
    pub fn kernel(&self) -> Kernel {
        self.layers[0].kernel()
    }

    /// The memory that one copy holds.
    pub fn resident_bytes(&self) -> usize {
        self.layers[0].resident_bytes()
    }

    /// The seconds that one whole call takes, on the copy that was used longest ago.
    pub fn call(&mut self, tokens: usize, bits: ActivationBits) -> Result<f64> {
        let layer = &self.layers[self.next];
        self.next = (self.next + 1) % self.layers.len();
        if self.x.len() != tokens.saturating_mul(layer.in_features()) {
            self.x = gaussian(tokens.saturating_mul(layer.in_features()))?;
            self.y = memory::zeroed(tokens.saturating_mul(layer.out_features()), "the outputs")?;
        }
        let started = Instant::now();
        layer.matmul_batch(Batch::new(tokens).activations(bits), &self.x, None, black_box(&mut self.y[..]))?;
        Ok(started.elapsed().as_secs_f64())
    }
}

/// Memory to measure the read bandwidth on, with the huge pages and prefetching that the kernels use.
pub struct ReadBuffer(Pages);

impl ReadBuffer {
    const CHUNK: usize = 1 << 20;

    /// At least `bytes` of touched memory.
    pub fn new(bytes: usize) -> Result<Self> {
        let mut pages = Pages::new(bytes.next_multiple_of(Self::CHUNK))?;
        pages.fill(1);
        Ok(Self(pages))
    }

    /// The bytes in one pass.
    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    /// The seconds that one pass takes.
    pub fn pass(&self) -> f64 {
        let started = Instant::now();
        pool::for_ranges(self.bytes() / Self::CHUNK, usize::MAX, &|chunks| {
            read::consume(&self.0[chunks.start * Self::CHUNK..chunks.end * Self::CHUNK]);
        });
        started.elapsed().as_secs_f64()
    }
}

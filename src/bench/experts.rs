//! Times a layer of gated experts, with other routes for every call.

use std::hint::black_box;
use std::time::Instant;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::{copies_to_fill, gaussian, seeded_layer};
use crate::cpu::{CpuExperts, Kernel};
use crate::error::ensure;
use crate::{Activation, ActivationBits, Batch, Codebook, Expert, PackedLayer, Result, memory};

/// More experts than this repeat the layers of the first, at other addresses.
const DISTINCT_EXPERTS: usize = 8;

/// Typical experts, and a router that chooses among them evenly.
pub struct TypicalExperts {
    layers: Vec<[PackedLayer; 3]>,
    count: usize,
    chosen: usize,
    rng: ChaCha8Rng,
}

impl TypicalExperts {
    /// `chosen` of `count` experts, whose gates and ups are `n` x `k`.
    pub fn new([chosen, count]: [usize; 2], (n, k): (usize, usize), bits: f64, codebook: Codebook) -> Result<Self> {
        ensure!((1..=count).contains(&chosen), InvalidInput, "a token cannot choose {chosen} of {count} experts");
        let expert = |number: u64| {
            let layer = |place: u64, n, k| seeded_layer(3 * number + place, n, k, bits, codebook);
            Ok([layer(0, n, k)?, layer(1, n, k)?, layer(2, k, n)?])
        };
        let layers = (0..count.min(DISTINCT_EXPERTS) as u64).map(expert).collect::<Result<_>>()?;
        Ok(Self { layers, count, chosen, rng: ChaCha8Rng::seed_from_u64(0) })
    }

    /// The whole set.
    pub fn experts(&self) -> Vec<Expert<'_>> {
        self.layers.iter().cycle().take(self.count).map(|[gate, up, down]| Expert::new(Some(gate), up, down)).collect()
    }

    /// The mean stored size of an expert.
    pub fn expert_bytes(&self) -> usize {
        self.layers.iter().flatten().map(|layer| layer.as_bytes().len()).sum::<usize>() / self.layers.len()
    }

    /// Enough copies of the set to fill `bytes`.
    pub(super) fn copies(&self, bytes: usize) -> usize {
        copies_to_fill(bytes, self.count * self.expert_bytes())
    }

    /// The ids and the weights of the next call, and the stored bytes of the experts that it reads.
    pub fn routes(&mut self, tokens: usize) -> Result<(Vec<i32>, Vec<f32>, usize)> {
        let mut ids = memory::zeroed::<i32>(tokens.saturating_mul(self.chosen), "the routes")?;
        let mut is_chosen = vec![false; self.count];
        for own in ids.chunks_mut(self.chosen) {
            for (id, expert) in own.iter_mut().zip(rand::seq::index::sample(&mut self.rng, self.count, self.chosen)) {
                (*id, is_chosen[expert]) = (expert as i32, true);
            }
        }
        let weights = vec![1.0 / self.chosen as f32; ids.len()];
        Ok((ids, weights, is_chosen.iter().filter(|&&chosen| chosen).count() * self.expert_bytes()))
    }
}

/// Copies of a set of experts on the CPU, called in turn.
pub struct CpuExpertRotation {
    typical: TypicalExperts,
    sets: Vec<CpuExperts<'static>>,
    next: usize,
    x: Vec<f32>,
}

impl CpuExpertRotation {
    /// Enough copies to fill `bytes`.
    pub fn new(typical: TypicalExperts, kernel: Kernel, bytes: usize) -> Result<Self> {
        let load = |_| CpuExperts::with_kernel(&typical.experts(), Activation::Silu, kernel);
        let sets = (0..typical.copies(bytes)).map(load).collect::<Result<_>>()?;
        Ok(Self { typical, sets, next: 0, x: Vec::new() })
    }

    /// The seconds that one whole call takes, and the stored bytes that it reads.
    pub fn call(&mut self, tokens: usize, bits: ActivationBits) -> Result<(f64, usize)> {
        let (set, (ids, weights, bytes)) = (&self.sets[self.next], self.typical.routes(tokens)?);
        self.next = (self.next + 1) % self.sets.len();
        if self.x.len() != tokens.saturating_mul(set.features()) {
            self.x = gaussian(tokens.saturating_mul(set.features()))?;
        }
        let mut y = self.x.clone();
        let started = Instant::now();
        set.forward(Batch::new(tokens).activations(bits), &self.x, &ids, &weights, black_box(&mut y[..]))?;
        Ok((started.elapsed().as_secs_f64(), bytes))
    }
}

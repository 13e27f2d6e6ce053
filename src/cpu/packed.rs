//! A layer repacked for one instruction set, and the threaded call that multiplies by it.

use std::cell::RefCell;
use std::ops::Range;

use bytemuck::Zeroable;

use super::activations::{Prologue, Quantized};
use super::kernel::Isa;
use super::layout::Layout;
use super::panel::Panel;
use super::prefetch;
use super::shared::SharedSlice;
use super::tile::{MultiplyTile, Sums};
use super::{Call, pool};
use crate::format::TILE;
use crate::format::layer::outputs_of_tile;

/// Tokens multiplied in one sweep over the weights. It bounds the scratch memory, whatever M is.
const SWEEP_TOKENS: usize = 128;
/// The least work, in bytes of codes times tokens, that is worth another thread.
const WORK_PER_THREAD: usize = 24 << 10;
/// The same for the prologue, which is shared out in runs of so many blocks of one token.
const BLOCKS_PER_RUN: usize = 32;

/// What one thread needs for its share of a call.
struct Scratch {
    token: Vec<f32>,
    panel: Box<Panel>,
    sums: Vec<Sums>,
}

thread_local! {
    static ACTIVATIONS: RefCell<Vec<Quantized>> = const { RefCell::new(Vec::new()) };
    static SCRATCH: RefCell<Scratch> =
        RefCell::new(Scratch { token: Vec::new(), panel: bytemuck::zeroed_box(), sums: bytemuck::zeroed_vec(SWEEP_TOKENS) });
}

/// One layer of an image. The slices have the lengths that the layout needs, and any contents.
pub(super) struct Repacked<'a> {
    pub isa: Isa,
    pub layout: &'a Layout,
    pub gathers: &'a [u32],
    /// One per output.
    pub factors: &'a [f32],
    pub codes: &'a [u8],
    pub first_row: usize,
    pub in_features: usize,
}

impl Repacked<'_> {
    pub fn tiles(&self) -> usize {
        (self.first_row + self.factors.len()).div_ceil(TILE)
    }

    pub fn tile(&self, tile: usize) -> &[u8] {
        &self.codes[tile * self.layout.tile_bytes..][..self.layout.tile_bytes]
    }

    pub fn matmul(&self, call: &Call<'_>) {
        let tiles = self.tiles();
        let sweep = call.tokens.div_ceil(call.tokens.div_ceil(SWEEP_TOKENS));
        // A model's other layers have pushed these out of the cache; the prologue hides the wait for the codes.
        prefetch::start(self.gathers);
        prefetch::start(self.codes);
        ACTIVATIONS.with_borrow_mut(|buffer| {
            for first in (0..call.tokens).step_by(sweep) {
                let tokens = first..call.tokens.min(first + sweep);
                let needed = self.layout.blocks * tokens.len();
                buffer.resize(needed.max(buffer.len()), Quantized::zeroed());
                let activations = &mut buffer[..needed];
                self.prepare(call, tokens.clone(), activations);
                let threads = self.codes.len() * tokens.len() / WORK_PER_THREAD;
                pool::for_ranges(tiles, threads, &|tiles| self.multiply(call, tokens.clone(), activations, tiles));
            }
        });
    }

    fn prepare(&self, call: &Call<'_>, tokens: Range<usize>, activations: &mut [Quantized]) {
        let (count, blocks, shared) = (tokens.len(), self.layout.blocks, SharedSlice::new(activations));
        let runs = blocks.div_ceil(BLOCKS_PER_RUN).max(1);
        pool::for_ranges(count * runs, count * blocks / BLOCKS_PER_RUN, &|share| {
            SCRATCH.with_borrow_mut(|Scratch { token, .. }| {
                token.resize(self.in_features, 0.0);
                for index in share.start / runs..share.end.div_ceil(runs) {
                    (call.load)(tokens.start + index, token);
                    let [first, end] =
                        [share.start, share.end].map(|run| run.saturating_sub(index * runs) * BLOCKS_PER_RUN);
                    let emit = &mut |block: usize, quantized: &Quantized| {
                        let place = block * count + index;
                        // SAFETY: the pool gives each run of a token to one thread, and no two blocks share a place.
                        unsafe { shared.part(place..place + 1)[0] = *quantized };
                    };
                    let Self { layout, gathers, .. } = *self;
                    self.isa.run(Prologue { layout, gathers, token, blocks: first..end, tokens: count, emit });
                }
            });
        });
    }

    fn multiply(&self, call: &Call<'_>, tokens: Range<usize>, activations: &[Quantized], tiles: Range<usize>) {
        let layout = self.layout;
        SCRATCH.with_borrow_mut(|Scratch { panel, sums, .. }| {
            let sums = &mut sums[..tokens.len()];
            prefetch::start(&self.codes[tiles.start * layout.tile_bytes..]);
            for tile in tiles {
                let codes = self.tile(tile);
                let (outputs, position) = outputs_of_tile(tile, self.first_row, self.factors.len());
                prefetch::start(&self.factors[outputs.clone()]);
                self.isa.run(MultiplyTile { layout, codes, activations, panel, sums });
                for (token, Sums(values)) in tokens.clone().zip(sums.iter_mut()) {
                    let values = &mut values[position..][..outputs.len()];
                    values.iter_mut().zip(&self.factors[outputs.clone()]).for_each(|(value, factor)| *value *= factor);
                    // SAFETY: the pool gives each tile to one thread, and tiles share no outputs.
                    unsafe { call.store(token, outputs.start, values) };
                }
            }
        });
    }
}

#[cfg(all(test, target_arch = "x86_64", feature = "cli"))]
mod tests {
    use std::io::Write;

    use super::super::CpuLayer;
    use super::super::simd::avx512::Avx512;
    use super::*;
    use crate::Codebook;
    use crate::bench::{gaussian, typical_layer};

    #[test]
    fn both_vendors_tunings_give_the_same_bits() {
        let Some(simd) = Avx512::detect() else {
            // Written past the test harness's capture, which has no other way to report a skip at run time.
            return writeln!(std::io::stderr(), "skipped the AVX-512 tunings: this CPU cannot run them").unwrap();
        };
        for bits in [2.0, 4.0, 7.5] {
            let layer = typical_layer(100, 300, bits, Codebook::Trellis).unwrap();
            let [native, mut other] = [(); 2].map(|()| CpuLayer::new(&layer).unwrap());
            other.parts[0].isa = Some(Isa::Avx512(simd.retuned()));
            for tokens in 5..20 {
                let (x, mut y) = (gaussian(tokens * 300).unwrap(), vec![vec![0.0_f32; tokens * 100]; 2]);
                native.matmul(&x, None, &mut y[0]).unwrap();
                other.matmul(&x, None, &mut y[1]).unwrap();
                assert_eq!(y[0], y[1]);
            }
        }
    }
}

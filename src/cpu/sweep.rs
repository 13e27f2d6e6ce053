//! The threaded call. It takes several layers at once, so that small ones share their waits for the threads.

use std::cell::RefCell;
use std::ops::Range;

use bytemuck::Zeroable;

use super::activations::{Prologue, Quantized};
use super::call::Call;
use super::image::Weights;
use super::layout::take;
use super::packed::Repacked;
use super::prefetch;
use super::sums::Sums;
use super::tile::{MultiplyTile, Panels};
use crate::format::layer::outputs_of_tile;
use crate::threads::pool;
use crate::threads::shared::SharedSlice;

/// Tokens multiplied in one sweep over the weights. It bounds the scratch memory, whatever M is.
const SWEEP_TOKENS: usize = 128;
/// Sweeps run together while their activations are at most this many blocks, which stay in the L2 cache.
const WAVE_BLOCKS: usize = 1024;
/// The least work, in bytes of codes times tokens, that is worth another thread.
const WORK_PER_THREAD: usize = 24 << 10;
/// The same for the prologue, which is shared out in runs of so many blocks of one token.
const BLOCKS_PER_RUN: usize = 32;

/// What one thread needs for its share of a call.
struct Scratch {
    token: Vec<f32>,
    panels: Box<Panels>,
    sums: Vec<Sums>,
}

thread_local! {
    static ACTIVATIONS: RefCell<Vec<Quantized>> = const { RefCell::new(Vec::new()) };
    static SCRATCH: RefCell<Scratch> =
        RefCell::new(Scratch { token: Vec::new(), panels: bytemuck::zeroed_box(), sums: bytemuck::zeroed_vec(SWEEP_TOKENS) });
}

/// Does each product. No two of them may write the same output of the same token.
pub(super) fn multiply<'a>(products: impl IntoIterator<Item = (Weights<'a>, Call<'a>)>) {
    let mut wave = Wave::default();
    for (weights, call) in products.into_iter().filter(|(_, call)| call.tokens > 0) {
        let weights = match weights {
            Weights::Repacked(weights) => weights,
            Weights::Dense(weights) => {
                weights.matmul(&call);
                continue;
            }
        };
        let each = call.tokens.div_ceil(call.tokens.div_ceil(SWEEP_TOKENS));
        for first in (0..call.tokens).step_by(each) {
            let tokens = each.min(call.tokens - first);
            if wave.blocks + tokens * weights.layout.blocks > WAVE_BLOCKS {
                std::mem::take(&mut wave).run();
            }
            wave.add(weights, Call { first_token: call.first_token + first, tokens, ..call });
        }
    }
    wave.run();
}

/// One pass over a layer. The ranges are its places in its wave.
struct Sweep<'a> {
    weights: Repacked<'a>,
    call: Call<'a>,
    blocks: Range<usize>,
    runs: Range<usize>,
    tiles: Range<usize>,
}

#[derive(Default)]
struct Wave<'a> {
    sweeps: Vec<Sweep<'a>>,
    blocks: usize,
    runs: usize,
    tiles: usize,
    work: usize,
}

impl<'a> Wave<'a> {
    fn add(&mut self, weights: Repacked<'a>, call: Call<'a>) {
        let blocks = take(&mut self.blocks, call.tokens * weights.layout.blocks);
        let runs = take(&mut self.runs, call.tokens * weights.layout.blocks.div_ceil(BLOCKS_PER_RUN).max(1));
        self.work += call.tokens * weights.codes.len();
        self.sweeps.push(Sweep { weights, call, blocks, runs, tiles: take(&mut self.tiles, weights.tiles()) });
    }

    fn run(self) {
        let Some(first) = self.sweeps.first() else { return };
        // A model's other layers have pushed these out of the cache; the prologue hides the wait for the codes.
        prefetch::start(first.weights.gathers);
        prefetch::start(first.weights.codes);
        ACTIVATIONS.with_borrow_mut(|buffer| {
            buffer.resize(self.blocks.max(buffer.len()), Quantized::zeroed());
            let shared = SharedSlice::new(buffer);
            pool::for_ranges(self.runs, self.blocks / BLOCKS_PER_RUN, &|share| {
                self.parts(share, |sweep| &sweep.runs).for_each(|(sweep, runs)| sweep.prepare(runs, &shared));
            });
            pool::for_ranges(self.tiles, self.work / WORK_PER_THREAD, &|share| {
                for (sweep, tiles) in self.parts(share, |sweep| &sweep.tiles) {
                    sweep.multiply(&buffer[sweep.blocks.clone()], tiles);
                }
            });
        });
    }

    /// The sweeps whose `places` meet a share of the wave's, and that part of them, counted from each sweep's first.
    fn parts(
        &self,
        share: Range<usize>,
        places: for<'b> fn(&'b Sweep<'a>) -> &'b Range<usize>,
    ) -> impl Iterator<Item = (&Sweep<'a>, Range<usize>)> {
        let rest = &self.sweeps[self.sweeps.partition_point(|sweep| places(sweep).end <= share.start)..];
        rest.iter().map_while(move |sweep| {
            let Range { start, end } = *places(sweep);
            (start < share.end).then(|| (sweep, share.start.saturating_sub(start)..end.min(share.end) - start))
        })
    }
}

impl Sweep<'_> {
    fn prepare(&self, share: Range<usize>, activations: &SharedSlice<'_, Quantized>) {
        let (Repacked { isa, layout, gathers, in_features, .. }, tokens) = (self.weights, self.call.tokens);
        let runs = self.runs.len() / tokens;
        SCRATCH.with_borrow_mut(|Scratch { token, .. }| {
            token.resize(in_features, 0.0);
            for index in share.start / runs..share.end.div_ceil(runs) {
                self.call.load(index, token);
                let [first, end] =
                    [share.start, share.end].map(|run| run.saturating_sub(index * runs) * BLOCKS_PER_RUN);
                let emit = &mut |block: usize, quantized: &Quantized| {
                    let place = self.blocks.start + block * tokens + index;
                    // SAFETY: the pool gives each run of a token to one thread, and no two blocks share a place.
                    unsafe { activations.part(place..place + 1)[0] = *quantized };
                };
                isa.run(Prologue { layout, gathers, token, blocks: first..end, tokens, bits: self.call.bits, emit });
            }
        });
    }

    fn multiply(&self, activations: &[Quantized], tiles: Range<usize>) {
        let Repacked { isa, layout, factors, codes, first_row, .. } = self.weights;
        SCRATCH.with_borrow_mut(|Scratch { panels, sums, .. }| {
            let sums = &mut sums[..self.call.tokens];
            prefetch::start(&codes[tiles.start * layout.tile_bytes..]);
            for tile in tiles {
                let (outputs, position) = outputs_of_tile(tile, first_row, factors.len());
                prefetch::start(&factors[outputs.clone()]);
                isa.run(MultiplyTile {
                    layout,
                    codes: self.weights.tile(tile),
                    activations,
                    bits: self.call.bits,
                    panels,
                    sums,
                });
                for (token, Sums(values)) in sums.iter_mut().enumerate() {
                    let values = &mut values[position..][..outputs.len()];
                    values.iter_mut().zip(&factors[outputs.clone()]).for_each(|(value, factor)| *value *= factor);
                    // SAFETY: the pool gives each tile to one thread, and tiles share no outputs.
                    unsafe { self.call.store(token, outputs.start, values) };
                }
            }
        });
    }
}

#[cfg(all(test, target_arch = "x86_64", feature = "command"))]
mod tests {
    use std::io::Write;

    use super::super::CpuLayer;
    use super::super::kernel::Isa;
    use super::super::simd::avx512::Avx512;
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

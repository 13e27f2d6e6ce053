//! The product with the transposed weights, which takes a layer's gradient back to its input.
//!
//! The gradient is rotated, and the levels of two tiles are turned so that lanes are columns. That is a panel like any
//! other, whose 128 inputs are the tiles' outputs. Nothing is expanded to floats.

use std::marker::PhantomData;
use std::ops::Range;

use bytemuck::Zeroable;

use super::activations::Quantized;
use super::call::Read;
use super::decode::with_code;
use super::image::Weights;
use super::layout::{BLOCK_COLUMNS, REGISTER_BYTES, Segment};
use super::packed::Repacked;
use super::panel::{self, Fill, Panel};
use super::prefetch;
use super::simd::{Job, Simd};
use super::sums::Sums;
use crate::format::TILE;
use crate::format::layer::outputs_of_tile;
use crate::threads::pool;
use crate::threads::shared::SharedSlice;

/// The most tokens of one pass over the weights. Turning the levels costs as much as multiplying about eight.
pub(super) const PASS_TOKENS: usize = 256;
/// The least values to rotate or to add, and the least products, that are worth another thread.
const VALUES_PER_THREAD: usize = 4096;
const PRODUCTS_PER_THREAD: usize = 1 << 16;

/// Adds `gradient · W` to `totals`, which has K values for each token. `read` gives a token's N values.
pub(super) fn add_product(weights: &Weights<'_>, read: &Read<'_>, totals: &mut [f32]) {
    let weights = match weights {
        Weights::Repacked(weights) => weights,
        Weights::Dense(weights) => return weights.add_transposed(read, totals),
    };
    let Repacked { isa, layout, in_features: k, .. } = *weights;
    let (tokens, n, pairs) = (totals.len() / k, weights.factors.len(), weights.tiles().div_ceil(2));

    let mut rotated = bytemuck::zeroed_vec::<Quantized>(pairs * tokens);
    let shared = SharedSlice::new(&mut rotated);
    pool::for_ranges(tokens, tokens * n / VALUES_PER_THREAD, &|share| {
        let mut gradient = vec![0.0; n];
        for token in share {
            read(token, &mut gradient);
            let emit = &mut |pair: usize, quantized: Quantized| {
                // SAFETY: the pool gives each token to one thread, and no two tokens share a place.
                unsafe { shared.part(pair * tokens + token..pair * tokens + token + 1)[0] = quantized };
            };
            isa.run(Rotate { weights, gradient: &gradient, emit });
        }
    });

    // By runs of 64 columns, then by token.
    let mut sums = bytemuck::zeroed_vec::<Sums>(layout.columns.div_ceil(TILE) * tokens);
    let (length, shared) = (sums.len(), SharedSlice::new(&mut sums));
    pool::for_ranges(layout.columns.div_ceil(BLOCK_COLUMNS), tokens * n * k / PRODUCTS_PER_THREAD, &|windows| {
        let mut scratch: Box<Scratch> = bytemuck::zeroed_box();
        for window in windows {
            let columns = window * BLOCK_COLUMNS..layout.columns.min((window + 1) * BLOCK_COLUMNS);
            // SAFETY: the pool gives each window to one thread, and windows share no sums.
            let sums = unsafe { shared.part(2 * window * tokens..length.min(2 * (window + 1) * tokens)) };
            isa.run(MultiplyWindow { weights, columns, rotated: &rotated, scratch: &mut scratch, sums });
        }
    });

    let shared = SharedSlice::new(totals);
    pool::for_ranges(tokens, tokens * k / VALUES_PER_THREAD, &|share| {
        // SAFETY: the pool gives each token to one thread.
        let totals = unsafe { shared.part(share.start * k..share.end * k) };
        let mut own = Vec::with_capacity(layout.columns + TILE);
        for (token, totals) in share.zip(totals.chunks_exact_mut(k)) {
            own.clear();
            sums.iter().skip(token).step_by(tokens).for_each(|Sums(run)| own.extend_from_slice(run));
            scatter(weights, &own, totals);
        }
    });
}

/// Adds each column's sum, times its alpha, to its channel.
fn scatter(weights: &Repacked<'_>, sums: &[f32], totals: &mut [f32]) {
    let last = totals.len() - 1;
    for segment in &weights.layout.segments {
        for (block, sums) in segment.blocks.clone().zip(sums[segment.columns.clone()].chunks(BLOCK_COLUMNS)) {
            let gather = segment.gather(weights.gathers, block);
            for ((&channel, alpha), sum) in gather.channels.iter().zip(gather.alphas).zip(sums) {
                totals[last.min(channel as usize)] += alpha * sum;
            }
        }
    }
}

/// Makes a block of activations from each two tiles of one token's gradient.
struct Rotate<'a> {
    weights: &'a Repacked<'a>,
    gradient: &'a [f32],
    emit: &'a mut dyn FnMut(usize, Quantized),
}

impl Job for Rotate<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let Self { weights, gradient, emit } = self;
        let packings = weights.layout.segments.iter().map(|segment| &segment.packing);
        let Some(widest) = packings.max_by_key(|packing| packing.offset()) else { return };
        for pair in 0..weights.tiles().div_ceil(2) {
            let mut tiles = [Sums::zeroed(); 2];
            for (tile, sums) in (2 * pair..weights.tiles()).zip(&mut tiles) {
                let (outputs, position) = outputs_of_tile(tile, weights.first_row, gradient.len());
                let terms = gradient[outputs.clone()].iter().zip(&weights.factors[outputs]);
                sums.0[position..].iter_mut().zip(terms).for_each(|(sum, (value, factor))| *sum = value * factor);
                sums.unrotate(simd);
            }
            // A word of the panel has one place of both tiles, and so columns 0 and 2 of a slot, or 1 and 3.
            let [first, second]: [[u64; TILE / 2]; 2] = bytemuck::cast(tiles);
            let mut slots = [[0; 2]; TILE / 2];
            for slot in 0..TILE / 2 {
                slots[slot] = [first[slot], second[slot]];
            }
            emit(pair, Quantized::for_levels::<S>(&bytemuck::cast(slots), widest));
        }
    }
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
struct Scratch {
    /// For each column of a window and each place of a tile in vector order, the levels of both tiles.
    levels: [[i32; TILE]; BLOCK_COLUMNS],
    decoded: [Panel; 2],
    turned: Panel,
}

/// Sums up to 128 columns over all tiles.
struct MultiplyWindow<'a> {
    weights: &'a Repacked<'a>,
    columns: Range<usize>,
    /// By pair of tiles, then by token.
    rotated: &'a [Quantized],
    scratch: &'a mut Scratch,
    sums: &'a mut [Sums],
}

impl Job for MultiplyWindow<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let Self { weights, columns, rotated, scratch, sums } = self;
        let (tokens, last_tile) = (sums.len() / columns.len().div_ceil(TILE), weights.tiles() - 1);
        for (pair, rotated) in rotated.chunks_exact(tokens).enumerate() {
            // A last tile that has no partner meets itself, with a gradient of zeros.
            let tiles = [0, 1, 2, 3].map(|offset| weights.tile(last_tile.min(2 * pair + offset)));
            for segment in &weights.layout.segments {
                decode(simd, segment, &columns, tiles, scratch);
            }
            for (levels, sums) in scratch.levels.as_chunks().0.iter().zip(sums.chunks_exact_mut(tokens)) {
                // `unrotate` reads its input as if in vector order, so what it leaves at each place is two such
                // permutations away from the levels' order.
                scratch.turned.fill_turned(simd, levels, |index| S::position(S::position(index)));
                panel::multiply(simd, &scratch.turned, &[], rotated, sums);
            }
        }
    }
}

/// Writes the levels of the segment's columns within the window. The last two tiles are those to prefetch.
#[inline(always)]
fn decode<S: Simd>(simd: S, segment: &Segment, window: &Range<usize>, tiles: [&[u8]; 4], scratch: &mut Scratch) {
    let (packing, end) = (&segment.packing, window.end.min(segment.columns.end));
    let (group_columns, group_bytes) = (packing.group_columns(), packing.registers() * REGISTER_BYTES);
    let (gain, offset) = (packing.gain() as i16, packing.offset() as i16);
    let skipped = window.start.saturating_sub(segment.columns.start) / group_columns * group_columns;
    for first in (segment.columns.start + skipped..end).step_by(BLOCK_COLUMNS) {
        let count = BLOCK_COLUMNS.min(end - first);
        let start = segment.bytes.start + (first - segment.columns.start) / group_columns * group_bytes;
        let bytes = start..start + count.div_ceil(group_columns) * group_bytes;
        for (index, panel) in scratch.decoded.iter_mut().enumerate() {
            let codes = &tiles[index][bytes.clone()];
            with_code!(packing, |C| simd.enter(Fill::<C> { codes, panel, prefetches: false, code: PhantomData }));
            prefetch::start(&tiles[index + 2][bytes.clone()]);
        }
        for column in first.max(window.start)..first + count {
            let [low, high] = [scratch.decoded[0].column(column - first), scratch.decoded[1].column(column - first)];
            let mut words = [0; TILE];
            for index in 0..TILE {
                words[index] = low[index] | high[index] << 16;
            }
            let mut levels: [i16; 2 * TILE] = bytemuck::cast(words);
            for level in &mut levels {
                *level = level.wrapping_mul(gain).wrapping_sub(offset);
            }
            scratch.levels[column - window.start] = bytemuck::cast(levels);
        }
    }
}

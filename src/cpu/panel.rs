//! The kernel for many tokens and for wide codes: a block is decoded once into the L1 cache, in 16 bits.

use std::marker::PhantomData;

use super::activations::Quantized;
use super::decode::{self, Code};
use super::direct::prefetch;
use super::layout::BLOCK_COLUMNS;
use super::simd::{Job, Simd};
use super::tile::{Sums, vectors_of};
use crate::format::TILE;

/// A decoded block: for each pair of columns, the row vectors of a tile.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub(super) struct Panel([[i32; TILE]; BLOCK_COLUMNS / 2]);

/// Decodes a block into a panel.
pub(super) struct Fill<'a, C> {
    pub codes: &'a [u8],
    pub panel: &'a mut Panel,
    pub code: PhantomData<C>,
}

impl<C: Code> Job for Fill<'_, C> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let (slots, registers) = (C::PACKING.slots, C::PACKING.registers());
        let groups = bytemuck::cast_slice::<_, S::Vector>(self.codes).chunks_exact(registers * S::ROWS);
        let targets = bytemuck::cast_slice_mut::<_, S::Vector>(&mut self.panel.0).chunks_exact_mut(2 * slots * S::ROWS);
        let mut cursor = self.codes.as_ptr();
        for (group, target) in groups.zip(targets) {
            prefetch(simd, &mut cursor, size_of_val(group));
            for row in 0..S::ROWS {
                let words = decode::words::<S, C>(simd, group, row);
                for pair in 0..2 * slots {
                    target[pair * S::ROWS + row] = words[pair / 2][pair % 2];
                }
            }
        }
    }
}

/// Adds the products of a panel's first `columns` to the sums of each token.
pub(super) struct Multiply<'a> {
    pub panel: &'a Panel,
    pub columns: usize,
    pub tokens: &'a [Quantized],
    pub sums: &'a mut [Sums],
}

impl Job for Multiply<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let panel = bytemuck::cast_slice(&self.panel.0[..self.columns / 2]);
        let mut first = 0;
        // Even shares, because a small last one could not hide the multiplier's latency.
        for shares_left in (1..=self.tokens.len().div_ceil(S::PANEL_SHAPE.1)).rev() {
            let count = (self.tokens.len() - first).div_ceil(shares_left);
            let (tokens, sums) = (&self.tokens[first..], &mut self.sums[first..]);
            match count {
                1 => multiply::<S, 1>(simd, panel, tokens, sums),
                2 => multiply::<S, 2>(simd, panel, tokens, sums),
                3 => multiply::<S, 3>(simd, panel, tokens, sums),
                4 => multiply::<S, 4>(simd, panel, tokens, sums),
                5 => multiply::<S, 5>(simd, panel, tokens, sums),
                _ => multiply::<S, 6>(simd, panel, tokens, sums),
            }
            first += count;
        }
    }
}

#[inline(always)]
fn multiply<S: Simd, const TOKENS: usize>(simd: S, panel: &[S::Vector], tokens: &[Quantized], sums: &mut [Sums]) {
    let (rows, tokens, sums) = (S::PANEL_SHAPE.0, &tokens[..TOKENS], &mut sums[..TOKENS]);
    for first_row in (0..S::ROWS / rows).map(|pass| pass * rows) {
        let mut totals = [[simd.splat(0); 4]; TOKENS];
        for token in 0..TOKENS {
            totals[token] = [simd.splat(tokens[token].start); 4];
        }
        for (weights, pair) in panel.chunks_exact(S::ROWS).zip(0..BLOCK_COLUMNS / 2) {
            for token in 0..TOKENS {
                let values = simd.splat(tokens[token].values[pair]);
                for row in 0..rows {
                    totals[token][row] = simd.dot_words(totals[token][row], weights[first_row + row], values);
                }
            }
        }
        for token in 0..TOKENS {
            let sums = &mut vectors_of::<S>(&mut sums[token])[first_row..];
            for row in 0..rows {
                sums[row] = simd.add_scaled(sums[row], totals[token][row], tokens[token].scale);
            }
        }
    }
}

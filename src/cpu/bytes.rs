//! The kernel for many tokens with 8-bit activations: a block is decoded once into the L1 cache, as bytes.

use std::marker::PhantomData;

use super::activations::Quantized;
use super::decode::{Code, Row, unroll};
use super::layout::{MAX_SLOTS, SLOTS};
use super::panel::shares;
use super::prefetch::Prefetcher;
use super::simd::{Job, MAX_RUN_SLOTS, Simd};
use super::sums::{Sums, vectors_of};
use crate::format::TILE;

/// A decoded block.
#[derive(Clone, Copy, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub(super) struct BytePanel {
    /// For each slot, the row vectors of a tile. They are signed if the instruction set's products are.
    weights: [[i32; TILE]; SLOTS],
    slots: usize,
}

/// Decodes a block into a panel.
pub(super) struct Fill<'a, C> {
    pub codes: &'a [u8],
    pub panel: &'a mut BytePanel,
    pub prefetches: bool,
    pub code: PhantomData<C>,
}

impl<C: Code> Job for Fill<'_, C> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        if const { S::DIRECT_LIMIT == 0 || !C::PACKING.takes_bytes() } {
            unreachable!("these activations have 16 bits");
        }
        let (slots, registers) = (C::PACKING.slots, C::PACKING.registers());
        let groups = bytemuck::cast_slice::<_, S::Vector>(self.codes).chunks_exact(registers * S::ROWS);
        // Slots that only fill up a run keep older weights. Their activations are zero.
        self.panel.slots = (groups.len() * slots).next_multiple_of(S::RUN_SLOTS);
        let targets = bytemuck::cast_slice_mut::<_, S::Vector>(&mut self.panel.weights);
        let mut ahead = Prefetcher::ahead_of(self.codes);
        for (group, target) in groups.zip(targets.chunks_exact_mut(slots * S::ROWS)) {
            unroll!(row in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15] below S::ROWS => {
                if self.prefetches {
                    ahead.keep_up(size_of_val(group), row, S::ROWS);
                }
                simd.part(#[inline(always)] || fill_row::<S, C>(simd, group, row, target));
            });
        }
    }
}

#[inline(always)]
fn fill_row<S: Simd, C: Code>(simd: S, group: &[S::Vector], row: usize, target: &mut [S::Vector]) {
    // Decoded before any store, which the compiler cannot tell from a change to the codes.
    let (weights, mut bytes) = (Row::<S, C>::new(simd, group, row), [simd.splat(0); MAX_SLOTS]);
    unroll!(slot in [0, 4, 2, 6, 1, 5, 3, 7] below C::PACKING.slots => { bytes[slot] = weights.bytes(slot)[0] });
    let shift = simd.splat8(S::code_shift(const { C::PACKING.max_bytes() }[0]) as u8);
    for slot in 0..C::PACKING.slots {
        target[slot * S::ROWS + row] = simd.xor(bytes[slot], shift);
    }
}

/// Adds a panel's products to the sums of each token. `codes` is the block that it was decoded from.
pub(super) struct Multiply<'a> {
    pub panel: &'a BytePanel,
    pub codes: &'a [u8],
    pub tokens: &'a [Quantized],
    pub sums: &'a mut [Sums],
}

impl Job for Multiply<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        if const { S::DIRECT_LIMIT == 0 } {
            unreachable!("this instruction set has no products of bytes");
        }
        const { assert!(S::BYTE_SHAPE.1 <= 5) };
        let Self { panel, codes, tokens, sums } = self;
        for range in shares(codes, tokens.len(), S::BYTE_SHAPE.1) {
            let (tokens, sums) = (&tokens[range.clone()], &mut sums[range]);
            match tokens.len() {
                2 if const { S::BYTE_SHAPE.1 >= 2 } => share::<S, 2>(simd, panel, tokens, 0, sums),
                3 if const { S::BYTE_SHAPE.1 >= 3 } => share::<S, 3>(simd, panel, tokens, 0, sums),
                4 if const { S::BYTE_SHAPE.1 >= 4 } => share::<S, 4>(simd, panel, tokens, 0, sums),
                5 if const { S::BYTE_SHAPE.1 >= 5 } => share::<S, 5>(simd, panel, tokens, 0, sums),
                _ => {}
            }
            // What is left: a lone token, and the second passes.
            for (index, token) in tokens.iter().enumerate() {
                for pass in usize::from(tokens.len() > 1)..token.passes() {
                    share::<S, 1>(simd, panel, &tokens[index..], pass, &mut sums[index..]);
                }
            }
        }
    }
}

#[inline(always)]
fn share<S: Simd, const TOKENS: usize>(
    simd: S,
    panel: &BytePanel,
    tokens: &[Quantized],
    pass: usize,
    sums: &mut [Sums],
) {
    let (rows, tokens, sums, pass) = (S::BYTE_SHAPE.0, &tokens[..TOKENS], &mut sums[..TOKENS], pass % 2);
    let weights = bytemuck::cast_slice::<_, S::Vector>(&panel.weights[..panel.slots]);
    for first_row in (0..S::ROWS / rows).map(|turn| turn * rows) {
        let mut totals = [[simd.splat(0); 8]; TOKENS];
        for token in 0..TOKENS {
            totals[token] = [simd.splat(tokens[token].starts[pass]); 8];
        }
        for (weights, run) in weights.chunks_exact(S::RUN_SLOTS * S::ROWS).zip(0..SLOTS / S::RUN_SLOTS) {
            for row in 0..rows {
                let mut codes = [simd.splat(0); MAX_RUN_SLOTS];
                for slot in 0..S::RUN_SLOTS {
                    codes[slot] = weights[slot * S::ROWS + first_row + row];
                }
                for token in 0..TOKENS {
                    let bytes = &tokens[token].values[pass * SLOTS + run * S::RUN_SLOTS..];
                    totals[token][row] = simd.dot_runs(totals[token][row], &codes[..S::RUN_SLOTS], bytes, 1, 0);
                }
            }
        }
        for token in 0..TOKENS {
            let sums = &mut vectors_of::<S>(&mut sums[token])[first_row..];
            for row in 0..rows {
                sums[row] = simd.add_scaled(sums[row], totals[token][row], tokens[token].scales[pass]);
            }
        }
    }
}

//! The kernel for many tokens: a block is decoded once into the L1 cache, in 16 bits.
//!
//! Where adders are idle it uses Winograd's inner product for most rows. `(w₀ + x₁)·(w₁ + x₀)` is `w₀x₀ + w₁x₁`
//! plus a term of the weights alone and one of the token alone, so one multiplication does the work of two. In
//! wrapping integers this is exact.

use std::marker::PhantomData;
use std::ops::Range;

use super::activations::Quantized;
use super::decode::{Code, Row, unroll};
use super::layout::{MAX_SLOTS, SLOTS, take};
use super::prefetch::{CACHE_LINE, Prefetcher};
use super::simd::{Job, Simd};
use super::sums::{Sums, vectors_of};
use crate::format::TILE;

/// Three rows in four keep all four of Zen's pipes busy. The sums that they need leave registers for five tokens.
const WINOGRAD_SHAPE: (usize, usize) = (3, 5);

/// From so many tokens, the next block is prefetched between the multiplications. Decoding alone outruns the memory.
pub(super) const LATE_PREFETCH_TOKENS: usize = 11;

/// A decoded block.
#[derive(Clone, Copy, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub(super) struct Panel {
    /// For each slot and each of its two pairs of columns, the row vectors of a tile.
    weights: [[[i32; TILE]; 2]; SLOTS],
    /// For each row, the term of Winograd's product that depends on the weights alone.
    cross: [i32; TILE],
    slots: usize,
}

impl Panel {
    /// One column's decoded weights, in vector order.
    #[inline(always)]
    pub fn column(&self, column: usize) -> [i32; TILE] {
        let (mut weights, shift) = (self.weights[column / 4][column % 2], column % 4 / 2 * 16);
        for weight in &mut weights {
            *weight = *weight >> shift & 0xffff;
        }
        weights
    }

    /// Becomes the transpose of `words`, whose rows are this panel's outputs. `pair_of` says which pair of columns each
    /// place of a row is.
    #[inline(always)]
    pub fn fill_turned<S: Simd>(&mut self, simd: S, words: &[[i32; TILE]; TILE], pair_of: impl Fn(usize) -> usize) {
        let sources = bytemuck::cast_slice::<_, S::Vector>(words);
        let targets = bytemuck::cast_slice_mut::<_, S::Vector>(&mut self.weights);
        for row in 0..S::ROWS {
            for across in 0..S::ROWS {
                let square = simd.transpose(&sources[row * TILE + across..], S::ROWS);
                for lane in 0..S::LANES {
                    targets[pair_of(across * S::LANES + lane) * S::ROWS + row] = square[lane];
                }
            }
        }
        if const { S::ROWS == 4 } && simd.has_spare_adders() {
            let mut cross = [simd.splat(0); WINOGRAD_SHAPE.0];
            for slot in targets.chunks_exact(2 * S::ROWS) {
                for row in 0..cross.len() {
                    cross[row] = simd.dot_words(cross[row], slot[row], slot[S::ROWS + row]);
                }
            }
            bytemuck::cast_slice_mut(&mut self.cross)[..cross.len()].copy_from_slice(&cross);
        }
        self.slots = SLOTS;
    }
}

/// Decodes a block into a panel.
pub(super) struct Fill<'a, C> {
    pub codes: &'a [u8],
    pub panel: &'a mut Panel,
    pub prefetches: bool,
    pub code: PhantomData<C>,
}

impl<C: Code> Job for Fill<'_, C> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let (slots, registers) = (C::PACKING.slots, C::PACKING.registers());
        let groups = bytemuck::cast_slice::<_, S::Vector>(self.codes).chunks_exact(registers * S::ROWS);
        self.panel.slots = groups.len() * slots;
        let targets = bytemuck::cast_slice_mut::<_, S::Vector>(&mut self.panel.weights);
        let (mut ahead, mut cross) = (Prefetcher::ahead_of(self.codes), [simd.splat(0); WINOGRAD_SHAPE.0]);
        for (group, target) in groups.zip(targets.chunks_exact_mut(2 * slots * S::ROWS)) {
            if const { S::ROWS <= 8 } {
                unroll!(row in [0, 1, 2, 3, 4, 5, 6, 7] below S::ROWS => {
                    if self.prefetches {
                        ahead.keep_up(size_of_val(group), row, S::ROWS);
                    }
                    let cross = cross.get_mut(row).filter(|_| S::ROWS == 4);
                    simd.part(#[inline(always)] || fill_row::<S, C>(simd, group, row, target, cross));
                });
            } else {
                for row in 0..S::ROWS {
                    if self.prefetches && row % 4 == 0 {
                        ahead.keep_up(size_of_val(group), 0, S::ROWS / 4);
                    }
                    fill_row::<S, C>(simd, group, row, target, None);
                }
            }
        }
        bytemuck::cast_slice_mut(&mut self.panel.cross)[..cross.len()].copy_from_slice(&cross);
    }
}

#[inline(always)]
fn fill_row<S: Simd, C: Code>(
    simd: S,
    group: &[S::Vector],
    row: usize,
    target: &mut [S::Vector],
    mut cross: Option<&mut S::Vector>,
) {
    // Decoded before any store, which the compiler cannot tell from a change to the codes.
    let (weights, mut words) = (Row::<S, C>::new(simd, group, row), [[simd.splat(0); 2]; MAX_SLOTS]);
    unroll!(slot in [0, 4, 2, 6, 1, 5, 3, 7] below C::PACKING.slots => { words[slot] = weights.words(slot) });
    for slot in 0..C::PACKING.slots {
        let [even, odd] = words[slot];
        (target[2 * slot * S::ROWS + row], target[(2 * slot + 1) * S::ROWS + row]) = (even, odd);
        if let Some(cross) = &mut cross {
            **cross = simd.dot_words(**cross, even, odd);
        }
    }
}

/// Adds a panel's products to the sums of each token. `codes` is the block that it was decoded from.
#[inline(always)]
pub(super) fn multiply<S: Simd>(simd: S, panel: &Panel, codes: &[u8], tokens: &[Quantized], sums: &mut [Sums]) {
    if const { S::ROWS == 4 } && simd.has_spare_adders() {
        simd.enter(Multiply::<{ WINOGRAD_SHAPE.0 }> { panel, codes, tokens, sums, together: WINOGRAD_SHAPE.1 });
    } else {
        simd.enter(Multiply::<0> { panel, codes, tokens, sums, together: S::PANEL_SHAPE.1 });
    }
}

/// Cuts the tokens into shares of at most `together`, and prefetches some of what follows `codes` before each.
#[inline(always)]
pub(super) fn shares(codes: &[u8], tokens: usize, together: usize) -> impl Iterator<Item = Range<usize>> {
    let (shares, mut ahead) = (tokens.div_ceil(together), Prefetcher::ahead_of(codes));
    let lines = if tokens < LATE_PREFETCH_TOKENS { 0 } else { codes.len().div_ceil(shares * CACHE_LINE) };
    // Even shares, because a small last one could not hide the multiplier's latency.
    let (least, longer, mut end) = (tokens / shares, tokens % shares, 0);
    (0..shares).map(move |index| {
        (0..lines).for_each(|_| ahead.step());
        take(&mut end, least + usize::from(index < longer))
    })
}

/// The first `WINOGRAD` rows use Winograd's product.
struct Multiply<'a, const WINOGRAD: usize> {
    panel: &'a Panel,
    codes: &'a [u8],
    tokens: &'a [Quantized],
    sums: &'a mut [Sums],
    together: usize,
}

impl<const WINOGRAD: usize> Job for Multiply<'_, WINOGRAD> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        for range in shares(self.codes, self.tokens.len(), self.together) {
            let (panel, tokens, sums) = (self.panel, &self.tokens[range.clone()], &mut self.sums[range]);
            match tokens.len() {
                1 => share::<S, WINOGRAD, 1>(simd, panel, tokens, sums),
                2 => share::<S, WINOGRAD, 2>(simd, panel, tokens, sums),
                3 => share::<S, WINOGRAD, 3>(simd, panel, tokens, sums),
                4 => share::<S, WINOGRAD, 4>(simd, panel, tokens, sums),
                5 => share::<S, WINOGRAD, 5>(simd, panel, tokens, sums),
                _ => share::<S, 0, 6>(simd, panel, tokens, sums),
            }
        }
    }
}

#[inline(always)]
fn share<S: Simd, const WINOGRAD: usize, const TOKENS: usize>(
    simd: S,
    panel: &Panel,
    tokens: &[Quantized],
    sums: &mut [Sums],
) {
    let (rows, tokens, sums) = (S::PANEL_SHAPE.0, &tokens[..TOKENS], &mut sums[..TOKENS]);
    let weights = bytemuck::cast_slice::<_, S::Vector>(&panel.weights[..panel.slots]);
    let cross = bytemuck::cast_slice::<_, S::Vector>(&panel.cross);
    for first_row in (0..S::ROWS / rows).map(|pass| pass * rows) {
        let mut totals = [[simd.splat(0); 4]; TOKENS];
        for token in 0..TOKENS {
            totals[token] = [simd.splat(tokens[token].starts[0]); 4];
            for row in 0..WINOGRAD {
                totals[token][row] = simd.sub32(simd.splat(tokens[token].starts[1]), cross[row]);
            }
        }
        if WINOGRAD == 0 {
            for (weights, pair) in weights.chunks_exact(S::ROWS).zip(0..2 * SLOTS) {
                for token in 0..TOKENS {
                    let x = simd.splat(tokens[token].values[pair]);
                    for row in 0..rows {
                        totals[token][row] = simd.dot_words(totals[token][row], weights[first_row + row], x);
                    }
                }
            }
        } else {
            for (weights, slot) in weights.chunks_exact(2 * S::ROWS).zip(0..SLOTS) {
                for token in 0..TOKENS {
                    let values = &tokens[token].values;
                    let (x_even, x_odd) = (simd.splat(values[2 * slot]), simd.splat(values[2 * slot + 1]));
                    for row in 0..rows {
                        let (even, odd, total) = (weights[row], weights[S::ROWS + row], totals[token][row]);
                        totals[token][row] = if row < WINOGRAD {
                            simd.dot_words(total, simd.add16(even, x_odd), simd.add16(odd, x_even))
                        } else {
                            simd.dot_words(simd.dot_words(total, even, x_even), odd, x_odd)
                        };
                    }
                }
            }
        }
        for token in 0..TOKENS {
            let sums = &mut vectors_of::<S>(&mut sums[token])[first_row..];
            for row in 0..rows {
                sums[row] = simd.add_scaled(sums[row], totals[token][row], tokens[token].scales[0]);
            }
        }
    }
}

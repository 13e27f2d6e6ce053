//! The kernel for a few tokens: decoded bytes go straight into the multiplier, and memory sets the pace.

use std::marker::PhantomData;

use super::activations::Quantized;
use super::decode::{Code, Row, unroll};
use super::layout::{MAX_SLOTS, SLOTS};
use super::prefetch::Prefetcher;
use super::simd::{Job, Simd};
use super::sums::{Sums, vectors_of};

/// Adds the products of a run of blocks to the sums of each token. An activation is `DIGITS` bytes.
pub(super) struct Direct<'a, C, const DIGITS: usize> {
    pub codes: &'a [u8],
    /// By block, then by token.
    pub activations: &'a [Quantized],
    pub sums: &'a mut [Sums],
    pub code: PhantomData<C>,
}

impl<C: Code, const DIGITS: usize> Job for Direct<'_, C, DIGITS> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        if const { S::DIRECT_LIMIT == 0 || DIGITS == 1 && !C::PACKING.takes_bytes() } {
            unreachable!("the activations do not take this form");
        }
        // The coarse bytes of a wide code take the second token's registers.
        let together = if C::PACKING.is_wide() { 1 } else { S::DIRECT_SHAPE.1 };
        let blocks = bytemuck::cast_slice(self.codes).chunks(C::PACKING.block_bytes() / size_of::<S::Vector>());
        for (codes, tokens) in blocks.zip(self.activations.chunks_exact(self.sums.len())) {
            for (tokens, sums) in tokens.chunks(together).zip(self.sums.chunks_mut(together)) {
                let passes = if DIGITS == 1 { tokens[0].passes().max(tokens[tokens.len() - 1].passes()) } else { 1 };
                for pass in 0..passes {
                    if const { S::DIRECT_SHAPE.1 == 2 && !C::PACKING.is_wide() } && tokens.len() == 2 {
                        all_rows::<S, C, DIGITS, 2>(simd, codes, tokens, pass, sums);
                    } else {
                        all_rows::<S, C, DIGITS, 1>(simd, codes, tokens, pass, sums);
                    }
                }
            }
        }
    }
}

/// Each turn is its own copy of the loop, so that its rows' trellis neighbours are constants.
#[inline(always)]
fn all_rows<S: Simd, C: Code, const DIGITS: usize, const TOKENS: usize>(
    simd: S,
    codes: &[S::Vector],
    tokens: &[Quantized],
    pass: usize,
    sums: &mut [Sums],
) {
    const { assert!(S::ROWS <= 4 * S::DIRECT_SHAPE.0) };
    let (rows, mut ahead) = (S::DIRECT_SHAPE.0, Prefetcher::ahead_of(codes));
    let (tokens, pass) = (&tokens[..TOKENS], pass % 2);
    unroll!(turn in [0, 1, 2, 3] below S::ROWS / S::DIRECT_SHAPE.0 => {
        let partials = products::<S, C, DIGITS, TOKENS, turn>(simd, codes, tokens, pass, &mut ahead);
        for token in 0..TOKENS {
            let sums = &mut vectors_of::<S>(&mut sums[token])[turn * rows..];
            for row in 0..rows {
                let mut total = simd.splat(tokens[token].starts[pass]);
                for part in 0..const { C::PACKING.parts() } {
                    let [high, low] = partials[row][token][part];
                    let sum = if DIGITS == 1 { high } else { simd.add32(simd.shl32(high, S::DIGIT_BITS), low) };
                    total = simd.add32(total, simd.shl32(sum, (part * C::PACKING.coarse_shift()) as u32));
                }
                sums[row] = simd.add_scaled(sums[row], total, tokens[token].scales[pass]);
            }
        }
    });
}

/// The sums of a row and a token: for the fine and the coarse bytes, those of the high and of the low digits.
type Partial<S> = [[<S as Simd>::Vector; 2]; 2];

/// One block's sums for the rows of one turn. `TURN` gives each turn its own parts, which are then inlined.
///
/// A step takes some slots that share their decoding through all the rows, so that their activations are loaded once
/// and need not wait in registers.
#[inline(always)]
fn products<S: Simd, C: Code, const DIGITS: usize, const TOKENS: usize, const TURN: usize>(
    simd: S,
    codes: &[S::Vector],
    tokens: &[Quantized],
    pass: usize,
    ahead: &mut Prefetcher,
) -> [[Partial<S>; TOKENS]; 4] {
    let (slots, steps) = (C::PACKING.slots, C::PACKING.slots.div_ceil(S::STEP_SLOTS));
    let first_row = TURN * S::DIRECT_SHAPE.0;
    let mut partials = [[[[simd.splat(0); 2]; 2]; TOKENS]; 4];
    for (group, index) in codes.chunks_exact(C::PACKING.registers() * S::ROWS).zip(0..SLOTS / slots) {
        let (mut parts, mut rows) = (first_row * steps.., [None, None, None, None]);
        unroll!(step in [0, 2, 1, 3] below C::PACKING.slots.div_ceil(S::STEP_SLOTS) => {
            unroll!(row in [0, 1, 2, 3] below S::DIRECT_SHAPE.0 => {
                ahead.keep_up(size_of_val(group), parts.next().unwrap_or(0), steps * S::ROWS);
                if step == 0 {
                    rows[row] = Some(Row::new(simd, group, first_row + row));
                }
                let (first, partials) = (pass * SLOTS + index * slots, &mut partials[row]);
                if let Some(weights) = &rows[row] {
                    simd.part(#[inline(always)] || {
                        add_step::<S, C, DIGITS, TOKENS>(simd, weights, step, tokens, first, partials);
                    });
                }
            });
        });
    }
    partials
}

/// Adds one step of a row of a group, whose first slot is `first` among a token's values.
#[inline(always)]
fn add_step<S: Simd, C: Code, const DIGITS: usize, const TOKENS: usize>(
    simd: S,
    weights: &Row<'_, S, C>,
    step: usize,
    tokens: &[Quantized],
    first: usize,
    partials: &mut [Partial<S>; TOKENS],
) {
    let count = C::PACKING.slots.min(S::STEP_SLOTS);
    let (mut codes, spacing) = ([[simd.splat(0); MAX_SLOTS]; 2], C::PACKING.slots / count);
    for place in 0..count {
        [codes[0][place], codes[1][place]] = weights.bytes(step + place * spacing);
    }
    for token in 0..TOKENS {
        for digit in 0..DIGITS {
            let digits = &tokens[token].values[digit * SLOTS + first + step..];
            for part in 0..const { C::PACKING.parts() } {
                let (sum, largest) = (&mut partials[token][part][digit], const { C::PACKING.max_bytes() }[part]);
                *sum = if const { DIGITS == 1 } {
                    simd.dot_runs(*sum, &codes[part][..count], digits, spacing, largest)
                } else {
                    simd.dot_bytes(*sum, &codes[part][..count], digits, spacing, largest)
                };
            }
        }
    }
}

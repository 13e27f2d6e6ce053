//! The kernel for a few tokens: decoded bytes go straight into the multiplier, and memory sets the pace.

use std::marker::PhantomData;

use super::activations::Quantized;
use super::decode::{self, Code};
use super::layout::BLOCK_COLUMNS;
use super::simd::{Job, Simd};
use super::tile::{Sums, vectors_of};

/// How far ahead of its reads a kernel prefetches. Hardware prefetchers alone leave a core short of bandwidth.
const PREFETCH_DISTANCE: usize = 4096;
const CACHE_LINE: usize = 64;

/// Prefetches what will be read soon after the `bytes` at `cursor`, and moves the cursor past them.
#[inline(always)]
pub(super) fn prefetch<S: Simd>(simd: S, cursor: &mut *const u8, bytes: usize) {
    for line in 0..bytes.div_ceil(CACHE_LINE) {
        simd.prefetch(cursor.wrapping_add(PREFETCH_DISTANCE + line * CACHE_LINE));
    }
    *cursor = cursor.wrapping_add(bytes);
}

/// Adds one block's products to the sums of each token.
pub(super) struct Direct<'a, C> {
    pub codes: &'a [u8],
    pub tokens: &'a [Quantized],
    pub sums: &'a mut [Sums],
    pub code: PhantomData<C>,
}

impl<C: Code> Job for Direct<'_, C> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        if const { S::DIRECT_LIMIT == 0 } {
            unreachable!("this instruction set has only the panel kernel");
        }
        let codes = bytemuck::cast_slice(self.codes);
        // The coarse bytes of a wide code take the second token's registers.
        let together = if C::PACKING.is_wide() { 1 } else { S::DIRECT_SHAPE.1 };
        for (tokens, sums) in self.tokens.chunks(together).zip(self.sums.chunks_mut(together)) {
            if const { S::DIRECT_SHAPE.1 == 2 && !C::PACKING.is_wide() } && tokens.len() == 2 {
                all_rows::<S, C, 2>(simd, codes, tokens, sums);
            } else {
                all_rows::<S, C, 1>(simd, codes, tokens, sums);
            }
        }
    }
}

/// Each pass is its own copy of the loop, so that its rows' trellis neighbours are constants.
#[inline(always)]
fn all_rows<S: Simd, C: Code, const TOKENS: usize>(simd: S, codes: &[S::Vector], x: &[Quantized], sums: &mut [Sums]) {
    let mut cursor = codes.as_ptr().cast();
    pass::<S, C, TOKENS, 0>(simd, codes, x, sums, &mut cursor);
    if const { S::ROWS > S::DIRECT_SHAPE.0 } {
        const { assert!(S::ROWS == S::DIRECT_SHAPE.0 || S::ROWS == 4 * S::DIRECT_SHAPE.0) };
        pass::<S, C, TOKENS, 1>(simd, codes, x, sums, &mut cursor);
        pass::<S, C, TOKENS, 2>(simd, codes, x, sums, &mut cursor);
        pass::<S, C, TOKENS, 3>(simd, codes, x, sums, &mut cursor);
    }
}

#[inline(always)]
fn pass<S: Simd, C: Code, const TOKENS: usize, const PASS: usize>(
    simd: S,
    codes: &[S::Vector],
    tokens: &[Quantized],
    sums: &mut [Sums],
    cursor: &mut *const u8,
) {
    let (rows, slots, registers) = (S::DIRECT_SHAPE.0, C::PACKING.slots, C::PACKING.registers());
    let tokens = &tokens[..TOKENS];
    let mut digits = [[[[simd.splat(0); 2]; 2]; TOKENS]; 4];
    for (group, first) in codes.chunks_exact(registers * S::ROWS).zip((0..BLOCK_COLUMNS / 4 / slots).map(|g| g * slots))
    {
        prefetch(simd, cursor, registers * rows * size_of::<S::Vector>());
        add_row::<S, C, TOKENS>(simd, group, PASS * rows, tokens, first, &mut digits[0]);
        add_row::<S, C, TOKENS>(simd, group, PASS * rows + 1, tokens, first, &mut digits[1]);
        if const { S::DIRECT_SHAPE.0 == 4 } {
            add_row::<S, C, TOKENS>(simd, group, PASS * rows + 2, tokens, first, &mut digits[2]);
            add_row::<S, C, TOKENS>(simd, group, PASS * rows + 3, tokens, first, &mut digits[3]);
        }
    }
    for token in 0..TOKENS {
        let sums = &mut vectors_of::<S>(&mut sums[token])[PASS * rows..];
        for row in 0..rows {
            let mut total = simd.splat(tokens[token].start);
            for part in 0..1 + usize::from(C::PACKING.is_wide()) {
                let [high, low] = digits[row][token][part];
                let sum = simd.add32(simd.shl32(high, S::DIGIT_BITS), low);
                total = simd.add32(total, simd.shl32(sum, (part * C::PACKING.coarse_shift()) as u32));
            }
            sums[row] = simd.add_scaled(sums[row], total, tokens[token].scale);
        }
    }
}

/// Adds one row vector of one group, whose first slot is `first`, to the sums of each token's parts and digits.
#[inline(always)]
fn add_row<S: Simd, C: Code, const TOKENS: usize>(
    simd: S,
    group: &[S::Vector],
    row: usize,
    tokens: &[Quantized],
    first: usize,
    sums: &mut [[[S::Vector; 2]; 2]; TOKENS],
) {
    let slots = C::PACKING.slots;
    let weights = decode::bytes::<S, C>(simd, group, row);
    for token in 0..TOKENS {
        for digit in 0..2 {
            let digits = &tokens[token].values[digit * BLOCK_COLUMNS / 4 + first..][..slots];
            for part in 0..1 + usize::from(C::PACKING.is_wide()) {
                let sum = &mut sums[token][part][digit];
                *sum = simd.dot_bytes(*sum, &weights[part][..slots], digits, C::PACKING.max_bytes()[part]);
            }
        }
    }
}

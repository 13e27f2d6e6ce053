//! The prologue: gathers a token's channels, applies the alphas and converts each block to fixed point.

use std::ops::Range;

use super::layout::{BLOCK_COLUMNS, Layout, Packing};
use super::prefetch::Prefetcher;
use super::simd::{Job, Simd};

/// The panel kernel may add a decoded weight to an activation in 16 bits.
const WEIGHT_ROOM: i32 = 2048;

/// One token's activations for one block.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Quantized {
    /// For the direct kernel, a byte per column of high digits and then of low digits. For the panel kernel,
    /// 16 bits per column, with each slot in the order 0, 2, 1, 3.
    pub values: [i32; BLOCK_COLUMNS / 2],
    /// What an integer sum starts from, which cancels the offset of the unsigned codes.
    pub start: i32,
    /// The same for Winograd's product: less the products of columns 0 and 1, 2 and 3, and so on.
    pub winograd_start: i32,
    /// The value of one unit of the sum.
    pub scale: f32,
}

/// Prepares some blocks of one token.
pub(super) struct Prologue<'a> {
    pub layout: &'a Layout,
    pub gathers: &'a [u32],
    pub token: &'a [f32],
    pub blocks: Range<usize>,
    /// How many tokens are multiplied together.
    pub tokens: usize,
    /// Takes each block's result.
    pub emit: &'a mut dyn FnMut(usize, &Quantized),
}

impl Job for Prologue<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, _: S) {
        // As in a dense product, a NaN or an infinity spoils the whole token, even in a channel without codes.
        let poison = if self.blocks.start > 0 || largest_magnitude(self.token).is_finite() { 1.0 } else { f32::NAN };
        for segment in &self.layout.segments {
            let (packing, blocks) = (&segment.packing, &segment.blocks);
            for block in blocks.start.max(self.blocks.start)..blocks.end.min(self.blocks.end) {
                let gather = segment.gather(self.gathers, block);
                Prefetcher::ahead_of(gather.channels).keep_up(2 * size_of::<[u32; BLOCK_COLUMNS]>(), 0, 1);
                let values = gather.apply(self.token);
                let mut quantized = quantize::<S>(&values, packing, self.tokens <= S::DIRECT_LIMIT);
                quantized.scale *= poison;
                (self.emit)(block, &quantized);
            }
        }
    }
}

/// NaN if there is one: its bits sort above those of every number.
#[inline(always)]
fn largest_magnitude(values: &[f32]) -> f32 {
    let mut largest = 0;
    for value in values {
        largest = largest.max(value.abs().to_bits());
    }
    f32::from_bits(largest)
}

#[inline(always)]
fn quantize<S: Simd>(values: &[f32; BLOCK_COLUMNS], packing: &Packing, direct: bool) -> Quantized {
    let half_digit = 1 << (S::DIGIT_BITS - 1);
    let range =
        if direct { ((half_digit - 1) << S::DIGIT_BITS) + half_digit - 1 } else { i32::from(i16::MAX) - WEIGHT_ROOM };
    // Sums may wrap on the way, as long as the true one fits.
    let range = range.min(i32::MAX / (BLOCK_COLUMNS as i32 * (packing.offset() + 1))) as f32;
    let largest = largest_magnitude(values).max(range * f32::MIN_POSITIVE);
    let factor = range / largest;

    // Adding 1.5·2^23 rounds to an integer in the low mantissa bits; a saturating cast would not vectorise.
    const ROUNDER: f32 = 12_582_912.0;
    let (mut integers, mut sum) = ([0; BLOCK_COLUMNS], 0_i32);
    for column in 0..BLOCK_COLUMNS {
        integers[column] = (values[column] * factor + ROUNDER).to_bits() as i16;
        sum += i32::from(integers[column]);
    }
    let mut cross = 0_i32;
    let values = if direct {
        let mut digits = [[0; BLOCK_COLUMNS]; 2];
        for column in 0..BLOCK_COLUMNS {
            let high = integers[column].wrapping_add(half_digit as i16) >> S::DIGIT_BITS;
            digits[0][column] = high as i8;
            digits[1][column] = integers[column].wrapping_sub(high << S::DIGIT_BITS) as i8;
        }
        bytemuck::cast(digits)
    } else {
        for pair in integers.as_chunks::<2>().0 {
            cross = cross.wrapping_add(i32::from(pair[0]) * i32::from(pair[1]));
        }
        let mut slots: [u64; BLOCK_COLUMNS / 4] = bytemuck::cast(integers);
        for slot in &mut slots {
            let middle = (*slot ^ *slot >> 16) & 0xffff_0000;
            *slot ^= middle | middle << 16;
        }
        bytemuck::cast(slots)
    };
    // Only fine bytes can be large enough to be shifted.
    let shift = if direct { S::code_shift(packing.max_bytes()[0]) } else { 0 };
    let start = (sum.wrapping_mul(-packing.offset()) >> packing.gain().ilog2()).wrapping_add(sum * shift);
    let scale = largest / range * packing.gain() as f32;
    Quantized { values, start, winograd_start: start.wrapping_sub(cross), scale }
}

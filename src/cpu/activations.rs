//! The prologue: gathers a token's channels, applies the alphas and converts each block to fixed point.

use std::ops::Range;

use bytemuck::Zeroable;

use super::layout::{BLOCK_COLUMNS, Layout, Packing, SLOTS};
use super::prefetch::Prefetcher;
use super::simd::{Job, Simd};
use crate::ActivationBits;

/// The panel kernel may add a decoded weight to an activation in 16 bits. Larger weights limit the range anyway.
const WEIGHT_ROOM: i32 = 2048;
/// Adding 1.5·2^23 rounds to an integer in the low mantissa bits; a saturating cast would not vectorise.
const ROUNDER: f32 = 12_582_912.0;
/// A value of less than so many steps is drowned by its block's loud channels.
const DROWNED: f32 = 1.5;
/// The most error that one pass may leave, relative to its block. Gaussian values leave about half of this.
const MOST_ERROR: f32 = 0.016;

/// How a block's activations are held, which decides the kernel.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    /// A byte per column of high digits, and then of low digits.
    Digits,
    /// 16 bits per column, with each slot in the order 0, 2, 1, 3.
    Words,
    /// A byte per column. A block with loud channels has a second *pass*: bytes for what the first ones left.
    Bytes,
}

impl Form {
    #[inline(always)]
    pub fn of<S: Simd>(packing: &Packing, tokens: usize, bits: ActivationBits) -> Self {
        if bits == ActivationBits::Eight && S::DIRECT_LIMIT > 0 && packing.takes_bytes() {
            Self::Bytes
        } else if tokens <= S::DIRECT_LIMIT {
            Self::Digits
        } else {
            Self::Words
        }
    }
}

/// One token's activations for one block.
#[derive(Clone, Copy, bytemuck::Pod, Zeroable)]
#[repr(C)]
pub(super) struct Quantized {
    /// As their [`Form`] says.
    pub values: [i32; BLOCK_COLUMNS / 2],
    /// What each pass's integer sum starts from, which cancels the offset of the unsigned codes. For words the second
    /// is that of Winograd's product: less the products of columns 0 and 1, 2 and 3, and so on.
    pub starts: [i32; 2],
    /// The value of one unit of each pass's sum, or zero if there is no such pass.
    pub scales: [f32; 2],
}

impl Quantized {
    /// Words for a panel that holds levels with their signs, none larger than those of `widest`.
    #[inline(always)]
    pub fn for_levels<S: Simd>(values: &[f32; BLOCK_COLUMNS], widest: &Packing) -> Self {
        let Self { values, starts: [start, crossed], scales } = to_16_bits::<S>(values, widest, false);
        Self { values, starts: [0, crossed.wrapping_sub(start)], scales: [scales[0] / widest.gain() as f32, 0.0] }
    }

    #[inline(always)]
    pub fn passes(&self) -> usize {
        1 + usize::from(self.scales[1].to_bits() != 0)
    }
}

/// Prepares some blocks of one token.
pub(super) struct Prologue<'a> {
    pub layout: &'a Layout,
    pub gathers: &'a [u32],
    pub token: &'a [f32],
    pub blocks: Range<usize>,
    /// How many tokens are multiplied together.
    pub tokens: usize,
    pub bits: ActivationBits,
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
                let mut quantized = match Form::of::<S>(packing, self.tokens, self.bits) {
                    Form::Bytes => to_bytes::<S>(values, packing),
                    form => to_16_bits::<S>(&values, packing, form == Form::Digits),
                };
                quantized.scales[0] *= poison;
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
fn to_16_bits<S: Simd>(values: &[f32; BLOCK_COLUMNS], packing: &Packing, direct: bool) -> Quantized {
    let half_digit = 1 << (S::DIGIT_BITS - 1);
    let range =
        if direct { ((half_digit - 1) << S::DIGIT_BITS) + half_digit - 1 } else { i32::from(i16::MAX) - WEIGHT_ROOM };
    // Sums may wrap on the way, as long as the true one fits.
    let range = range.min(i32::MAX / (BLOCK_COLUMNS as i32 * (packing.offset() + 1))) as f32;
    let largest = largest_magnitude(values).max(range * f32::MIN_POSITIVE);
    let factor = range / largest;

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
    let (start, scale) = (start_of::<S>(sum, packing, direct), largest / range * packing.gain() as f32);
    Quantized { values, starts: [start, start.wrapping_sub(cross)], scales: [scale, 0.0] }
}

/// What cancels the codes' offset, given the sum of a block's integers.
#[inline(always)]
fn start_of<S: Simd>(sum: i32, packing: &Packing, multiplies_bytes: bool) -> i32 {
    let [fine, coarse] = packing.max_bytes().map(S::code_shift);
    let shift = if multiplies_bytes { fine + (coarse << packing.coarse_shift()) } else { 0 };
    // A gain of two leaves halves. They go to the even number, or their errors would add up over the blocks.
    let offset = sum.wrapping_mul(-packing.offset());
    let offset = if packing.gain() == 2 { offset.wrapping_add(offset >> 1 & 1) >> 1 } else { offset };
    offset.wrapping_add(sum.wrapping_mul(shift))
}

#[inline(always)]
fn to_bytes<S: Simd>(mut values: [f32; BLOCK_COLUMNS], packing: &Packing) -> Quantized {
    let mut quantized = Quantized::zeroed();
    for pass in 0..2 {
        let mut step = largest_magnitude(&values) / f32::from(i8::MAX);
        if S::RUN_SLOTS > 1 {
            // Rounding may add a half to each of a sum's terms.
            let room = i32::from(i16::MAX) / packing.max_bytes()[0] - S::RUN_SLOTS as i32;
            step = step.max(heaviest_run::<S>(&values) / room as f32);
        }
        let step = step.max(f32::MIN_POSITIVE);

        let (mut bytes, mut sum, mut drowned, mut live) = ([0; BLOCK_COLUMNS], 0, 0, 0);
        let mut energy = 0;
        for column in 0..BLOCK_COLUMNS {
            let steps = values[column] * step.recip();
            bytes[column] = (steps + ROUNDER).to_bits() as i8;
            sum += i32::from(bytes[column]);
            energy += i32::from(bytes[column]).pow(2);
            live += i32::from(steps != 0.0);
            drowned += i32::from(steps != 0.0 && steps.abs() < DROWNED);
            values[column] -= step * f32::from(bytes[column]);
        }
        quantized.values[pass * SLOTS..][..SLOTS].copy_from_slice(&bytemuck::cast::<_, [i32; SLOTS]>(bytes));
        quantized.starts[pass] = start_of::<S>(sum, packing, true);
        quantized.scales[pass] = step * packing.gain() as f32;
        // In steps, rounding adds a twelfth to the energy for each value.
        let is_accurate = live as f32 / 12.0 <= MOST_ERROR * MOST_ERROR * energy as f32;
        if 2 * drowned <= live && is_accurate {
            break;
        }
    }
    quantized
}

/// The most that the values of one sign add up to, among those whose products share a sum of 16 bits.
#[inline(always)]
fn heaviest_run<S: Simd>(values: &[f32; BLOCK_COLUMNS]) -> f32 {
    let mut heaviest = [0.0_f32; 2];
    for run in values.as_chunks::<4>().0.chunks_exact(S::RUN_SLOTS) {
        let (mut sums, mut magnitudes) = ([0.0; 4], [0.0; 4]);
        for slot in run {
            for column in 0..4 {
                sums[column] += slot[column];
                magnitudes[column] += slot[column].abs();
            }
        }
        for half in 0..2 {
            let (sum, magnitude) =
                (sums[2 * half] + sums[2 * half + 1], magnitudes[2 * half] + magnitudes[2 * half + 1]);
            heaviest[half] = heaviest[half].max(0.5 * (magnitude + sum.abs()));
        }
    }
    heaviest[0].max(heaviest[1])
}

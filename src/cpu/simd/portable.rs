//! 128-bit vectors on any CPU, through the `wide` crate: NEON, SSE2 or plain integers.

use bytemuck::cast;
use wide::{f32x4, i8x16, i16x8, i32x4, u16x8};

use super::{Job, NibbleShuffle, Simd};

#[derive(Clone, Copy, Debug)]
pub(in crate::cpu) struct Portable;

macro_rules! operations {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) $body:block)*) => {$(
        #[inline(always)]
        fn $name(self, $($argument: $kind),*) -> i32x4 {
            cast($body)
        }
    )*};
}

#[inline(always)]
fn words(vector: i32x4) -> i16x8 {
    cast(vector)
}

impl Simd for Portable {
    type Vector = i32x4;

    const LANES: usize = 4;
    /// Without an instruction for byte products, the panel kernel is the faster one even for one token.
    const DIRECT_LIMIT: usize = 0;
    const DIRECT_SHAPE: (usize, usize) = (4, 1);
    const PANEL_SHAPE: (usize, usize) = (2, 5);
    const DIGIT_BITS: u32 = 8;

    #[inline(never)]
    fn enter(self, job: impl Job) {
        job.run(self);
    }

    operations! {
        fn splat(value: i32) { i32x4::splat(value) }
        fn and(a: i32x4, b: i32x4) { a & b }
        fn xor(a: i32x4, b: i32x4) { a ^ b }
        fn shl16(a: i32x4, bits: usize) { words(a) << bits as u32 }
        fn shr16(a: i32x4, bits: usize) { cast::<_, u16x8>(a) >> bits as u32 }
        fn add16(a: i32x4, b: i32x4) { words(a) + words(b) }
        fn add32(a: i32x4, b: i32x4) { a + b }
        fn sub32(a: i32x4, b: i32x4) { a - b }
        fn shl32(a: i32x4, bits: u32) { a << bits }
        fn next_lane(a: i32x4) { [1, 2, 3, 0].map(|lane| a.to_array()[lane]) }
        fn previous_lane(a: i32x4) { [3, 0, 1, 2].map(|lane| a.to_array()[lane]) }
        fn dot_words(sum: i32x4, a: i32x4, b: i32x4) { sum + words(a).dot(words(b)) }
        fn dot_bytes(sum: i32x4, codes: &[i32x4], digits: &[i32], spacing: usize, _max_code: i32) {
            codes.iter().zip(digits.iter().step_by(spacing)).fold(sum, |sum, (&codes, &digits)| {
                let (codes, digits) = (cast::<_, u16x8>(codes), words(i32x4::splat(digits)));
                let (even, odd): (i16x8, i16x8) = (cast(codes & u16x8::splat(0xff)), cast(codes >> 8_u32));
                sum + even.dot((digits << 8_u32) >> 8_u32) + odd.dot(digits >> 8_u32)
            })
        }
        fn add_scaled(sums: i32x4, integers: i32x4, scale: f32) {
            cast::<_, f32x4>(sums) + integers.round_float() * f32x4::splat(scale)
        }
    }

    #[inline(always)]
    fn butterfly(self, a: i32x4, b: i32x4) -> [i32x4; 2] {
        let [a, b]: [f32x4; 2] = cast([a, b]);
        cast([a + b, a - b])
    }

    #[inline(always)]
    fn unzip(self, a: i32x4, b: i32x4) -> [i32x4; 2] {
        let (a, b) = (a.to_array(), b.to_array());
        cast([a[0], a[2], b[0], b[2], a[1], a[3], b[1], b[3]])
    }

    #[inline(always)]
    fn lookup(self, table: &[u8; 64], bits: usize, low: i32x4, high: i32x4) -> i32x4 {
        if cfg!(any(target_feature = "neon", target_feature = "ssse3", target_feature = "simd128")) {
            return self.lookup_by_nibbles(table, bits, low, high);
        }
        // With no byte shuffle, one lookup per byte beats emulating several shuffles.
        let indices: [u64; 2] = cast(self.and(self.select(self.splat8(0x0f), low, high), self.splat8(0x3f)));
        let mut values = [0_u64; 2];
        for (values, indices) in values.iter_mut().zip(indices) {
            for shift in (0..64).step_by(8) {
                *values |= u64::from(table[usize::from((indices >> shift) as u8 % 64)]) << shift;
            }
        }
        cast(values)
    }
}

impl NibbleShuffle for Portable {
    operations! {
        fn shuffle(table: &[u8; 16], indices: i32x4) { cast::<_, i8x16>(*table).shuffle(cast(indices)) }
    }

    #[inline(always)]
    fn blend(self, signs: i32x4, set: i32x4, clear: i32x4) -> i32x4 {
        self.select(cast(cast::<_, [i8; 16]>(signs).map(|byte| byte >> 7)), set, clear)
    }
}

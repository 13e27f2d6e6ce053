//! NEON with the dot-product instructions: Neoverse N1, Apple M1 and later.

use std::arch::aarch64::*;
use std::arch::{asm, is_aarch64_feature_detected};

use bytemuck::cast;

use super::{Job, Simd, enabled_by, intrinsics};

#[derive(Clone, Copy, Debug)]
pub(in crate::cpu) struct Neon(());

impl Neon {
    pub fn detect() -> Option<Self> {
        is_aarch64_feature_detected!("dotprod").then_some(Self(()))
    }
}

impl Simd for Neon {
    type Vector = int32x4_t;

    const LANES: usize = 4;
    /// Products in 16 bits take four times the instructions, which is more than decoding again does.
    const DIRECT_LIMIT: usize = usize::MAX;
    const DIRECT_SHAPE: (usize, usize) = (4, 2);
    const PANEL_SHAPE: (usize, usize) = (4, 5);
    const BYTE_DIRECT_LIMIT: usize = 2;
    const DIGIT_BITS: u32 = 8;
    const HAS_SIGNED_CODES: bool = true;

    enabled_by!("dotprod");

    #[inline(always)]
    fn lookup(self, table: &[u8; 64], bits: usize, low: int32x4_t, high: int32x4_t) -> int32x4_t {
        let indices = if bits <= 4 { low } else { self.select(self.splat8(0x0f), low, high) };
        let indices = cast(self.and(indices, self.splat8((1 << bits.max(4)) - 1)));
        let [a, b, c, d]: [uint8x16_t; 4] = cast(*table);
        // SAFETY: every aarch64 CPU has these instructions. They take longer with each register of their table.
        cast(unsafe {
            match bits {
                ..=4 => vqtbl1q_u8(a, indices),
                5 => vqtbl2q_u8(uint8x16x2_t(a, b), indices),
                _ => vqtbl4q_u8(uint8x16x4_t(a, b, c, d), indices),
            }
        })
    }

    intrinsics! {
        fn splat(value: i32) { vdupq_n_s32(value) }
        fn and(a: int32x4_t, b: int32x4_t) { vandq_s32(a, b) }
        fn xor(a: int32x4_t, b: int32x4_t) { veorq_s32(a, b) }
        fn select(mask: int32x4_t, a: int32x4_t, b: int32x4_t) {
            // Given a constant mask, LLVM makes three instructions of the intrinsic.
            let mut merged = b;
            asm!("bit {:v}.16b, {:v}.16b, {:v}.16b", inout(vreg) merged, in(vreg) a, in(vreg) mask, options(pure, nomem, nostack, preserves_flags));
            merged
        }
        fn shl16(a: int32x4_t, bits: usize) { cast(vshlq_u16(cast(a), vdupq_n_s16(bits as i16))) }
        fn shr16(a: int32x4_t, bits: usize) { cast(vshlq_u16(cast(a), vdupq_n_s16(-(bits as i16)))) }
        fn add16(a: int32x4_t, b: int32x4_t) { cast(vaddq_s16(cast(a), cast(b))) }
        fn add32(a: int32x4_t, b: int32x4_t) { vaddq_s32(a, b) }
        fn sub32(a: int32x4_t, b: int32x4_t) { vsubq_s32(a, b) }
        fn shl32(a: int32x4_t, bits: u32) { vshlq_s32(a, vdupq_n_s32(bits as i32)) }
        fn next_lane(a: int32x4_t) { vextq_s32::<1>(a, a) }
        fn previous_lane(a: int32x4_t) { vextq_s32::<3>(a, a) }
        fn dot_words(sum: int32x4_t, a: int32x4_t, b: int32x4_t) {
            let low = vmull_s16(vget_low_s16(cast(a)), vget_low_s16(cast(b)));
            vaddq_s32(sum, vpaddq_s32(low, vmull_high_s16(cast(a), cast(b))))
        }
        fn dot_bytes(sum: int32x4_t, codes: &[int32x4_t], digits: &[i32], spacing: usize, max_code: i32) {
            let (mut sum, flip) = (sum, vdupq_n_u8(Self::code_shift(max_code) as u8));
            for slot in 0..codes.len() {
                // Its intrinsic is not stable yet.
                asm!(
                    ".arch_extension dotprod",
                    "sdot {sum:v}.4s, {codes:v}.16b, {digits:v}.16b",
                    sum = inout(vreg) sum,
                    codes = in(vreg) veorq_s32(codes[slot], cast(flip)),
                    digits = in(vreg) vdupq_n_s32(digits[spacing * slot]),
                    options(pure, nomem, nostack, preserves_flags),
                );
            }
            sum
        }
        fn add_scaled(sums: int32x4_t, integers: int32x4_t, scale: f32) {
            cast(vfmaq_n_f32(cast(sums), vcvtq_f32_s32(integers), scale))
        }
    }

    intrinsics! {
        [int32x4_t; 2]:
        fn butterfly(a: int32x4_t, b: int32x4_t) { cast([vaddq_f32(cast(a), cast(b)), vsubq_f32(cast(a), cast(b))]) }
        fn unzip(a: int32x4_t, b: int32x4_t) { [vuzp1q_s32(a, b), vuzp2q_s32(a, b)] }
    }
}

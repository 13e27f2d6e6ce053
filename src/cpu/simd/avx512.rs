//! AVX-512 with VBMI and VNNI: Ice Lake, Zen 4 and later.

use std::arch::asm;
use std::arch::x86_64::*;
use std::sync::LazyLock;

use bytemuck::cast;

use super::{Job, Simd, enabled_by, intrinsics};

#[derive(Clone, Copy, Debug)]
pub(in crate::cpu) struct Avx512 {
    spare_adders: bool,
}

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let found = is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vbmi")
            && is_x86_feature_detected!("avx512vnni");
        // Zen has four vector pipes, of which two multiply. Intel's cores have two for 512 bits, and both multiply.
        static IS_AMD: LazyLock<bool> = LazyLock::new(|| __cpuid(0).ebx.to_le_bytes() == *b"Auth");
        found.then(|| Self { spare_adders: *IS_AMD })
    }

    /// The tuning of the other vendor, which gives the same results on either.
    #[cfg(all(test, feature = "command"))]
    pub fn retuned(self) -> Self {
        Self { spare_adders: !self.spare_adders }
    }
}

impl Simd for Avx512 {
    type Vector = __m512i;

    const LANES: usize = 16;
    const DIRECT_LIMIT: usize = 4;
    const DIRECT_SHAPE: (usize, usize) = (4, 2);
    const PANEL_SHAPE: (usize, usize) = (4, 6);
    /// Few enough sums that the core scales them while it multiplies for the next tokens.
    const BYTE_SHAPE: (usize, usize) = (4, 3);
    const DIGIT_BITS: u32 = 8;

    #[inline(always)]
    fn has_spare_adders(self) -> bool {
        self.spare_adders
    }

    enabled_by!("avx512bw,avx512dq,avx512vl,avx512vbmi,avx512vnni");

    intrinsics! {
        fn splat(value: i32) { _mm512_set1_epi32(value) }
        fn and(a: __m512i, b: __m512i) { _mm512_and_si512(a, b) }
        fn xor(a: __m512i, b: __m512i) { _mm512_xor_si512(a, b) }
        fn select(mask: __m512i, a: __m512i, b: __m512i) { _mm512_ternarylogic_epi32::<0xca>(mask, a, b) }
        fn shl16(a: __m512i, bits: usize) { _mm512_sll_epi16(a, _mm_cvtsi32_si128(bits as i32)) }
        fn shr16(a: __m512i, bits: usize) { _mm512_srl_epi16(a, _mm_cvtsi32_si128(bits as i32)) }
        fn add16(a: __m512i, b: __m512i) { _mm512_add_epi16(a, b) }
        fn add32(a: __m512i, b: __m512i) { _mm512_add_epi32(a, b) }
        fn sub32(a: __m512i, b: __m512i) { _mm512_sub_epi32(a, b) }
        fn shl32(a: __m512i, bits: u32) { _mm512_sll_epi32(a, _mm_cvtsi32_si128(bits as i32)) }
        fn next_lane(a: __m512i) { _mm512_alignr_epi32::<1>(a, a) }
        fn previous_lane(a: __m512i) { _mm512_alignr_epi32::<15>(a, a) }
        fn lookup(table: &[u8; 64], bits: usize, low: __m512i, high: __m512i) {
            let mask = _mm512_set1_epi8(0x0f);
            let indices = if bits <= 4 { low } else { _mm512_ternarylogic_epi32::<0xca>(mask, low, high) };
            _mm512_permutexvar_epi8(indices, cast(*table))
        }
        fn dot_words(sum: __m512i, a: __m512i, b: __m512i) { fused_dot_words(sum, a, b) }
        fn dot_bytes(sum: __m512i, codes: &[__m512i], digits: &[i32], spacing: usize, _max_code: i32) {
            let mut sum = sum;
            for slot in 0..codes.len() {
                sum = _mm512_dpbusd_epi32(sum, codes[slot], _mm512_set1_epi32(digits[spacing * slot]));
            }
            sum
        }
        fn add_scaled(sums: __m512i, integers: __m512i, scale: f32) {
            let floats = _mm512_cvtepi32_ps(integers);
            _mm512_castps_si512(_mm512_fmadd_ps(floats, _mm512_set1_ps(scale), _mm512_castsi512_ps(sums)))
        }
    }

    intrinsics! {
        [__m512i; 2]:
        fn butterfly(a: __m512i, b: __m512i) { cast([_mm512_add_ps(cast(a), cast(b)), _mm512_sub_ps(cast(a), cast(b))]) }
        fn unzip(a: __m512i, b: __m512i) {
            let even = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
            let odd = _mm512_add_epi32(even, _mm512_set1_epi32(1));
            [_mm512_permutex2var_epi32(a, even, b), _mm512_permutex2var_epi32(a, odd, b)]
        }
    }
}

/// `vpdpwssd`. LLVM splits the intrinsic into a multiplication and an addition to shorten dependency chains, which
/// costs a loop that is bound by throughput a third of its speed.
#[inline]
#[target_feature(enable = "avx512bw,avx512vnni")]
fn fused_dot_words(mut sum: __m512i, a: __m512i, b: __m512i) -> __m512i {
    // SAFETY: the function's features provide the instruction, which touches only these registers.
    unsafe {
        asm!("vpdpwssd {}, {}, {}", inout(zmm_reg) sum, in(zmm_reg) a, in(zmm_reg) b, options(pure, nomem, nostack, preserves_flags));
    }
    sum
}

//! AVX2 with FMA: Haswell, Zen and later.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{Job, NibbleShuffle, Simd, enabled_by, intrinsics};

#[derive(Clone, Copy, Debug)]
pub(in crate::cpu) struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma")).then_some(Self(()))
    }

    /// Products of bytes, of which `depth` slots at a time are added in 16 bits before they are widened.
    #[inline(always)]
    fn dot_by_halves(
        self,
        mut sum: __m256i,
        codes: &[__m256i],
        bytes: &[i32],
        spacing: usize,
        depth: usize,
    ) -> __m256i {
        let mut narrow = self.splat(0);
        for slot in 0..codes.len() {
            // SAFETY: `self` exists only where `detect` found this instruction.
            narrow =
                self.add16(narrow, unsafe { _mm256_maddubs_epi16(codes[slot], self.splat(bytes[spacing * slot])) });
            if (slot + 1) % depth == 0 || slot + 1 == codes.len() {
                (sum, narrow) = (self.dot_words(sum, narrow, self.splat16(1)), self.splat(0));
            }
        }
        sum
    }
}

impl Simd for Avx2 {
    type Vector = __m256i;

    const LANES: usize = 8;
    const DIRECT_LIMIT: usize = 3;
    const DIRECT_SHAPE: (usize, usize) = (2, 1);
    const PANEL_SHAPE: (usize, usize) = (2, 5);
    const BYTE_DIRECT_LIMIT: usize = 2;
    const BYTE_SHAPE: (usize, usize) = (8, 1);
    const RUN_SLOTS: usize = 4;
    const STEP_SLOTS: usize = 8;
    /// `vpmaddubsw` saturates: two products of a byte and a digit must fit in 16 bits.
    const DIGIT_BITS: u32 = 7;
    const ROTATES_NIBBLES: bool = true;

    enabled_by!("avx2,fma");

    intrinsics! {
        fn splat(value: i32) { _mm256_set1_epi32(value) }
        fn and(a: __m256i, b: __m256i) { _mm256_and_si256(a, b) }
        fn xor(a: __m256i, b: __m256i) { _mm256_xor_si256(a, b) }
        fn shl16(a: __m256i, bits: usize) { _mm256_sll_epi16(a, _mm_cvtsi32_si128(bits as i32)) }
        fn shr16(a: __m256i, bits: usize) { _mm256_srl_epi16(a, _mm_cvtsi32_si128(bits as i32)) }
        fn add16(a: __m256i, b: __m256i) { _mm256_add_epi16(a, b) }
        fn add32(a: __m256i, b: __m256i) { _mm256_add_epi32(a, b) }
        fn sub32(a: __m256i, b: __m256i) { _mm256_sub_epi32(a, b) }
        fn shl32(a: __m256i, bits: u32) { _mm256_sll_epi32(a, _mm_cvtsi32_si128(bits as i32)) }
        fn next_lane(a: __m256i) { _mm256_permutevar8x32_epi32(a, _mm256_setr_epi32(1, 2, 3, 4, 5, 6, 7, 0)) }
        fn previous_lane(a: __m256i) { _mm256_permutevar8x32_epi32(a, _mm256_setr_epi32(7, 0, 1, 2, 3, 4, 5, 6)) }
        fn dot_words(sum: __m256i, a: __m256i, b: __m256i) { _mm256_add_epi32(sum, _mm256_madd_epi16(a, b)) }
        fn add_scaled(sums: __m256i, integers: __m256i, scale: f32) {
            let floats = _mm256_cvtepi32_ps(integers);
            _mm256_castps_si256(_mm256_fmadd_ps(floats, _mm256_set1_ps(scale), _mm256_castsi256_ps(sums)))
        }
    }

    intrinsics! {
        [__m256i; 2]:
        fn butterfly(a: __m256i, b: __m256i) { cast([_mm256_add_ps(cast(a), cast(b)), _mm256_sub_ps(cast(a), cast(b))]) }
        fn unzip(a: __m256i, b: __m256i) {
            let (even, odd) = (_mm256_shuffle_ps::<0x88>(cast(a), cast(b)), _mm256_shuffle_ps::<0xdd>(cast(a), cast(b)));
            [_mm256_permute4x64_epi64::<0xd8>(cast(even)), _mm256_permute4x64_epi64::<0xd8>(cast(odd))]
        }
    }

    /// Only the last pass crosses between the halves of a vector, which is slow.
    #[inline(always)]
    fn deal(self, a: __m256i, b: __m256i, pass: usize) -> [__m256i; 2] {
        // SAFETY: `self` exists only where `detect` found these instructions.
        unsafe {
            if pass < 2 {
                cast([_mm256_shuffle_ps::<0x88>(cast(a), cast(b)), _mm256_shuffle_ps::<0xdd>(cast(a), cast(b))])
            } else {
                [_mm256_permute2x128_si256::<0x20>(a, b), _mm256_permute2x128_si256::<0x31>(a, b)]
            }
        }
    }

    #[inline(always)]
    fn dot_bytes(self, sum: __m256i, codes: &[__m256i], digits: &[i32], spacing: usize, max_code: i32) -> __m256i {
        self.dot_by_halves(sum, codes, digits, spacing, (i32::from(i16::MAX) / (max_code << Self::DIGIT_BITS)) as usize)
    }

    #[inline(always)]
    fn dot_runs(self, sum: __m256i, codes: &[__m256i], bytes: &[i32], spacing: usize, _: i32) -> __m256i {
        self.dot_by_halves(sum, codes, bytes, spacing, Self::RUN_SLOTS)
    }

    #[inline(always)]
    fn lookup(self, table: &[u8; 64], bits: usize, low: __m256i, high: __m256i) -> __m256i {
        self.lookup_by_nibbles(table, bits, low, high)
    }
}

impl NibbleShuffle for Avx2 {
    intrinsics! {
        fn shuffle(table: &[u8; 16], indices: __m256i) {
            _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(cast(*table)), indices)
        }
        fn blend(signs: __m256i, set: __m256i, clear: __m256i) { _mm256_blendv_epi8(clear, set, signs) }
    }
}

// The `int` codebook. A mask makes two codes into subnormal f16s, and one fma centres them.
//
// Leaving the codes' offset for the epilogue would save the fma. But activations of one sign then build sums far
// larger than the result, and the tensor cores truncate those.

#pragma once

#include "decode/fields.cuh"

namespace ws {

struct Int {
    template <u32 kWidth>
    static __device__ __forceinline__ void decode(const Words<kWidth> &words, u32, StepWeights<kWidth> &weights) {
#pragma unroll
        for (u32 group = 0; group < kGroups<kWidth>; ++group) decode_group(words[group], weights[group]);
    }

private:
    // Nibble n of register j is row 2j + n / 2 % 2 and column 2 * (n % 2) + n / 4.
    template <u32 kWidth>
    static __device__ __forceinline__ void decode_group(const u32 (&words)[kWidth], Weights &weights) {
#pragma unroll
        for (int j = 0; j < 4; ++j) {
            // Up to 4 bits, odd nibbles stay where they are, which saves their shifts.
            constexpr u32 kOddAt = kWidth <= 4 ? 4 : 0;
            u32 even, odd;
            if constexpr (kWidth <= 4) {
                even = odd = nibbles<kWidth, 0>(words, j);
            } else {
                const u32 high = nibbles<kWidth - 4, 0>(words + 4, j);
                even = select<0x0f0f0f0f>(words[j], high << 4);
                odd = select<0x0f0f0f0f>(words[j] >> 4, high);
            }
            weights[2 * j][0] = levels<kWidth, 0>(even);
            weights[2 * j][1] = levels<kWidth, kOddAt>(odd);
            weights[2 * j + 1][0] = levels<kWidth, 0>(even >> 8);
            weights[2 * j + 1][1] = levels<kWidth, kOddAt>(odd >> 8);
        }
    }

    // The levels of the codes at bit kAt of each half, in units of 2^(-11 - kWidth). Nothing is rounded.
    template <u32 kWidth, u32 kAt>
    static __device__ __forceinline__ u32 levels(u32 word) {
        constexpr u32 kLargest = (1 << kWidth) - 1;
        // As f16 bits: 2^(14 - kWidth - kAt), and minus the largest level.
        constexpr u32 kFactor = (29 - kWidth - kAt) << 10;
        constexpr u32 kOffset = 0x8000 | (4 << 10) - (1 << (11 - kWidth));
        return fma_pairs(word & twice(kLargest << kAt), twice(kFactor), twice(kOffset));
    }
};

}  // namespace ws

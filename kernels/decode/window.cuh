// The `window` codebook: a sorted level plus a dither. The dither's path bits lie as the fields of a 3-bit minifloat
// do, so two dithers take one shift and one mask, and one fma adds them. Nothing is rounded.
//
//     bit of the f16     15    11  10   9
//     rows from here     +3    -1  -2  -3

#pragma once

#include "decode/minifloat.cuh"

namespace ws {

struct Window {
    template <u32 kWidth>
    static __device__ __forceinline__ void decode(const Words<kWidth> &words, u32 lane, StepWeights<kWidth> &weights) {
#pragma unroll
        for (u32 group = 0; group < kGroups<kWidth>; ++group) decode_group(words[group], lane, weights[group]);
    }

private:
    template <u32 kWidth>
    static __device__ __forceinline__ void decode_group(const u32 (&words)[kWidth], u32 lane, Weights &weights) {
        const Path<4> path(words[0], lane);
        sorted_levels(words, path.at<0>(), path.at<4>() ^ path.at<2>() ^ path.at<-4>(), weights);

        // As f16 bits: a half, or a quarter beside the smaller levels of one bit.
        constexpr u32 kDitherGain = kWidth == 1 ? 0x3400 : 0x3800;
#pragma unroll
        for (u32 row = 0; row < 8; ++row) {
#pragma unroll
            for (u32 pair = 0; pair < 2; ++pair) {
                const u32 dithers = minifloats<3>(path.pairs[pair] << (8 - row));
                weights[row][pair] = fma_pairs(dithers, twice(kDitherGain), weights[row][pair]);
            }
        }
    }
};

}  // namespace ws

// The `trellis` codebook. Its taps are three rows on, one row on and two rows back, around the tile. Four bits, the
// most common width, has a layout of its own.

#pragma once

#include "decode/minifloat.cuh"

namespace ws {

struct Trellis {
    template <u32 kWidth>
    static __device__ __forceinline__ void decode(const Words<kWidth> &words, u32 lane, StepWeights<kWidth> &weights) {
        if constexpr (kWidth == 4) {
            decode_rows(words, lane, weights);
        } else {
#pragma unroll
            for (u32 group = 0; group < kGroups<kWidth>; ++group) decode_planes(words[group], lane, weights[group]);
        }
    }

private:
    // Each of a lane's eight words is one row of the whole step, so the taps are other words and need no shifts.
    // Nibble n is group n % 2 and column n / 4 + (n & 2). It is the magnitude, with the sign in the place of d.
    static __device__ __forceinline__ void decode_rows(const Words<4> &words, u32 lane, StepWeights<4> &weights) {
        // Bit 1 of each nibble is the path, from two rows before this lane's to three after.
        u32 path[13];
#pragma unroll
        for (u32 row = 0; row < 8; ++row) path[2 + row] = words[row / 4][row % 4] ^ words[row / 4][row % 4] << 1;
#pragma unroll
        for (u32 row = 0; row < 3; ++row) path[10 + row] = __shfl_sync(kAllLanes, path[2 + row], lane + 4);
#pragma unroll
        for (u32 row = 0; row < 2; ++row) path[row] = __shfl_sync(kAllLanes, path[8 + row], lane + 28);

#pragma unroll
        for (u32 row = 0; row < 8; ++row) {
            const u32 word = words[row / 4][row % 4];
            const u32 magnitudes = word ^ xor3(path[row], path[row + 3], path[row + 5]) & 0x22222222;
            const uint2 first = halves<4>(magnitudes, word << 6), second = halves<4>(magnitudes >> 4, word << 2);
            weights[0][row][0] = first.x, weights[0][row][1] = first.y;
            weights[1][row][0] = second.x, weights[1][row][1] = second.y;
        }
    }

    template <u32 kWidth>
    static __device__ __forceinline__ void decode_planes(const u32 (&words)[kWidth], u32 lane, Weights &weights) {
        const Path<3> path(words[0], lane);
        sorted_levels(words, path.at<0>(), path.at<3>() ^ path.at<1>() ^ path.at<-2>(), weights);
    }
};

}  // namespace ws

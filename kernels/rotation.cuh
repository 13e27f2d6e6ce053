// The Hadamard transform of one tile. Its signs and its norm are in the row factors.

#pragma once

#include "ptx.cuh"

namespace ws {

// The stages within one thread's consecutive positions: the whole transform, if it has all of them.
template <u32 kCount>
__device__ __forceinline__ void hadamard(float (&values)[kCount]) {
#pragma unroll
    for (u32 distance = 1; distance < kCount; distance *= 2) {
#pragma unroll
        for (u32 index = 0; index < kCount; ++index) {
            if (index & distance) continue;
            const float low = values[index], high = values[index + distance];
            values[index] = low + high, values[index + distance] = low - high;
        }
    }
}

// Each half of a warp has a tile, with four consecutive positions in each lane.
__device__ __forceinline__ void hadamard_across(u32 lane, float (&values)[4]) {
    hadamard(values);
#pragma unroll
    for (u32 distance = 1; distance < WS_TILE / 4; distance *= 2) {
        const float sign = lane & distance ? -1.0f : 1.0f;
#pragma unroll
        for (float &value : values) value = fmaf(sign, value, __shfl_xor_sync(kAllLanes, value, distance));
    }
}

}  // namespace ws

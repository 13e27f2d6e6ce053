// The Hadamard transform of one tile. Its signs and its norm are in the row factors.

#pragma once

#include "ptx/common.cuh"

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

// Each lane has kCount consecutive positions of a tile, and the next are kStride lanes on.
template <u32 kStride, u32 kCount>
__device__ __forceinline__ void hadamard_across(u32 lane, float (&values)[kCount]) {
    hadamard(values);
#pragma unroll
    for (u32 distance = kStride; distance < kStride * WS_TILE / kCount; distance *= 2) {
        const float sign = lane & distance ? -1.0f : 1.0f;
#pragma unroll
        for (float &value : values) value = fmaf(sign, value, __shfl_xor_sync(kAllLanes, value, distance));
    }
}

}  // namespace ws

// The Hadamard transform of one tile, across a warp.

#pragma once

#include "ptx.cuh"

namespace ws {

// `low` is position `lane` of the tile and `high` is position `lane + 32`. Signs and norm are in the row factors.
__device__ __forceinline__ void hadamard(u32 lane, float &low, float &high) {
    const float sum = low + high;
    high = low - high, low = sum;
#pragma unroll
    for (u32 distance = 1; distance < kWarp; distance *= 2) {
        const float sign = lane & distance ? -1.0f : 1.0f;
        low = fmaf(sign, low, __shfl_xor_sync(kAllLanes, low, distance));
        high = fmaf(sign, high, __shfl_xor_sync(kAllLanes, high, distance));
    }
}

}  // namespace ws

// The first launch of a call. One block gathers one token's channels, applies the alphas and rounds to f16.
//
// A power of two per token puts the largest value near the top of f16's range. That is why one f16 mma path can
// serve f16, bf16 and f32 activations of any magnitude.

#pragma once

#include "column.cuh"

namespace ws {

constexpr u32 kPrologueMostThreads = 1024;

// Combines a value from every thread in a fixed order, and gives the result to all of them.
template <typename T, typename Combine>
__device__ __forceinline__ T reduce_block(T value, T (&slots)[kWarp], Combine combine) {
    const auto reduce_warp = [&](T partial) {
        for (u32 distance = 1; distance < kWarp; distance *= 2) {
            partial = combine(partial, __shfl_xor_sync(kAllLanes, partial, distance));
        }
        return partial;
    };
    const u32 lane = threadIdx.x % kWarp;
    value = reduce_warp(value);
    if (lane == 0) slots[threadIdx.x / kWarp] = value;
    __syncthreads();
    return reduce_warp(lane < blockDim.x / kWarp ? slots[lane] : T(0));
}

__device__ __forceinline__ void prologue(const WsCall &call) {
    __shared__ u32 largest_slots[kWarp];
    __shared__ float offset_slots[kWarp];
    const WsLayer &layer = call.layer;
    const u32 token = blockIdx.x, columns = layer.groups * WS_GROUP;
    const auto activation = [&](u32 channel) { return load_float(call.x, call.x_type, token * call.x_stride + channel); };

    if (token == 0) {
        for (u32 i = threadIdx.x; i < call.arrival_count; i += blockDim.x) global<u32>(call.arrivals)[i] = 0;
    }

    // Magnitudes compare as their bits do, with NaN above all. As in a dense product, a NaN or an infinity spoils
    // the token even in a channel without codes; that pass also brings the token into L1 for the gathers.
    constexpr u32 kInfinity = 0x7f800000;
    u32 largest = 0;
#pragma unroll 4
    for (u32 channel = threadIdx.x; channel < layer.in_features; channel += blockDim.x) {
        if (!isfinite(activation(channel))) largest = kInfinity;
    }
#pragma unroll 4
    for (u32 index = threadIdx.x; index < columns; index += blockDim.x) {
        const Column column = load_column(layer, index);
        largest = max(largest, __float_as_uint(fabsf(activation(column.channel) * column.alpha)));
    }
    largest = reduce_block(largest, largest_slots, [](u32 a, u32 b) { return max(a, b); });

    // The largest value lands in [2^14, 2^15). Both powers of two stay normal floats.
    const u32 exponent = max(largest >> 23, 15u) - 14;
    const float up = __uint_as_float((254 - exponent) << 23), down = __uint_as_float(exponent << 23);

    const u32 group_stride = call.block_tokens * WS_GROUP;
    __half *target = global<__half>(call.activations) + u64(token / call.block_tokens) * layer.groups * group_stride +
                     token % call.block_tokens * WS_GROUP;
    float offset = 0;
#pragma unroll 4
    for (u32 index = threadIdx.x; index < columns; index += blockDim.x) {
        const Column column = load_column(layer, index);
        const __half value = __float2half_rn(activation(column.channel) * column.alpha * up);
        target[index / WS_GROUP * group_stride + index % WS_GROUP] = value;
        offset = fmaf(__half2float(value), column.offset, offset);
    }
    offset = reduce_block(offset, offset_slots, [](float a, float b) { return a + b; });
    if (threadIdx.x == 0) {
        global<WsToken>(call.token_info)[token] = {offset, largest < kInfinity ? down : __uint_as_float(0x7fc00000)};
    }
}

}  // namespace ws

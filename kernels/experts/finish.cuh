// What follows the experts' matmuls. Both add up the splits in their order. The grid is rows by runs of a row's values.

#pragma once

#include "../floats.cuh"
#include "routes.cuh"

namespace ws {

// The splits whose loads go out together. Each batch costs a trip to L2.
constexpr u32 kSplitBatch = 2;

__device__ __forceinline__ float times_sigmoid(float value, float argument) {
    return __fdividef(value, 1.0f + __expf(-argument));
}

// Both comparisons pass a NaN on.
__device__ __forceinline__ float activation(const WsFinish &call, float gate) {
    gate = gate > call.limit ? call.limit : gate;
    if (call.activation == WS_SILU) return times_sigmoid(gate, call.slope * gate);
    if (call.activation == WS_GELU) return 0.5f * gate * (1.0f + erff(0.70710678f * gate));
    if (call.activation == WS_GELU_TANH) return times_sigmoid(gate, 1.5957691f * (gate + 0.044715f * gate * gate * gate));
    return gate < 0.0f ? 0.0f : gate * gate;
}

// A row is a pair.
__device__ __forceinline__ void activate(const WsFinish &call) {
    const u32 pair = blockIdx.x, column = blockIdx.y * WS_PLAIN_THREADS + threadIdx.x;
    const u32 row_bytes = call.width * u32(sizeof(float)) << call.is_gated;
    wait_for_earlier_kernel();
    if (column >= call.width || expert_of(call.routes, pair) == kNoExpert) return;

    float gate = 0.0f, up = 0.0f;
    WsPointer sums = element(call.sums, pair, row_bytes) + column * sizeof(float);
#pragma unroll 1
    for (u32 first = 0; first < call.splits; first += kSplitBatch) {
        float gates[kSplitBatch] = {}, ups[kSplitBatch] = {};
#pragma unroll
        for (u32 at = 0; at < kSplitBatch; ++at, sums = element(sums, call.routes.pairs, row_bytes)) {
            load_if(gates[at], sums, first + at < call.splits);
            load_if(ups[at], sums + row_bytes / 2, first + at < call.splits & call.is_gated);
        }
#pragma unroll
        for (u32 at = 0; at < kSplitBatch; ++at) gate += gates[at], up += ups[at];
    }
    up = fabsf(up) > call.limit ? copysignf(call.limit, up) : up;
    const float value = activation(call, gate) * (call.is_gated ? up + call.offset : 1.0f);
    global<float>(call.y + pair * call.y_row_bytes)[column] = value;
}

__device__ __forceinline__ float load_float(WsPointer values, u32 index, u32 type) {
    if (type == WS_F32) return global<const float>(values)[index];
    const u32 bits = global<const u16>(values)[index];
    return type == WS_F16 ? low_of(bits) : __uint_as_float(bits << 16);
}

// A row is a token. A lane looks up one of its choices for the whole warp.
__device__ __forceinline__ void combine(const WsFinish &call) {
    constexpr u32 kBatch = 8;
    const u32 token = blockIdx.x, column = blockIdx.y * WS_PLAIN_THREADS + threadIdx.x, lane = threadIdx.x % kBatch;
    const u32 row_bytes = call.width * sizeof(float);
    wait_for_earlier_kernel();

    float total = 0.0f;
#pragma unroll 1
    for (u32 first = 0; first < call.chosen; first += kBatch) {
        const u32 first_pair = token * call.chosen + first, pair = min(first_pair + lane, call.routes.pairs - 1);
        const float given = load_float(call.weights, pair, call.weight_type);
        const bool counts = first + lane < call.chosen & expert_of(call.routes, pair) != kNoExpert;
        const u32 counted = __ballot_sync(kAllLanes, counts) & (column < call.width ? kAllLanes : 0);

        float values[kBatch] = {};
        WsPointer sums = element(call.sums, first_pair, row_bytes) + column * sizeof(float);
#pragma unroll 1
        for (u32 first_split = 0; first_split < call.splits; first_split += kSplitBatch) {
            float terms[kSplitBatch][kBatch] = {};
#pragma unroll
            for (u32 split = 0; split < kSplitBatch; ++split, sums = element(sums, call.routes.pairs, row_bytes)) {
                const u32 wanted = first_split + split < call.splits ? counted : 0;
#pragma unroll
                for (u32 at = 0; at < kBatch; ++at) load_if(terms[split][at], element(sums, at, row_bytes), wanted >> at & 1);
            }
#pragma unroll
            for (u32 at = 0; at < kSplitBatch * kBatch; ++at) values[at % kBatch] += terms[at / kBatch][at % kBatch];
        }
#pragma unroll
        for (u32 at = 0; at < kBatch; ++at) total += __shfl_sync(kAllLanes, counts ? given : 0.0f, at) * values[at];
    }
    if (column < call.width) store_float(call.y + token * call.y_row_bytes + column * size_of(call.y_type), call.y_type, total);
}

}  // namespace ws

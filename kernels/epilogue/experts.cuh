// What follows the experts' matmuls. Both add up the splits in their order. The grid is rows by runs of a row's values.

#pragma once

#include "ptx/floats.cuh"
#include "work/routes.cuh"

namespace ws {

// Adds up the splits of two values, `distance` bytes apart, that are `wanted`. Each batch of loads costs a trip to L2.
__device__ __forceinline__ float2 add_splits(const WsFinish &call, u32 pair, u32 row_bytes, u32 column, u32 distance,
                                             bool wants_first, bool wants_second) {
    constexpr u32 kBatch = 4;
    WsPointer sums = element(call.sums, pair, row_bytes) + column * sizeof(float);
    float2 total = {};
#pragma unroll 1
    for (u32 first = 0; first < call.splits; first += kBatch) {
        float2 terms[kBatch] = {};
#pragma unroll
        for (u32 at = 0; at < kBatch; ++at, sums = element(sums, call.routes.pairs, row_bytes)) {
            load_if(terms[at].x, sums, first + at < call.splits & wants_first);
            load_if(terms[at].y, sums + distance, first + at < call.splits & wants_second);
        }
#pragma unroll
        for (const float2 &term : terms) total = {total.x + term.x, total.y + term.y};
    }
    return total;
}

__device__ __forceinline__ float times_sigmoid(float value, float argument) {
    return __fdividef(value, 1.0f + __expf(-argument));
}

// Both comparisons pass a NaN on.
__device__ __forceinline__ float activation(const WsFinish &call, float gate) {
    gate = gate > call.limit ? call.limit : gate;
    if (call.activation == WS_SILU) return times_sigmoid(gate, call.slope * gate);
    if (call.activation == WS_GELU) return 0.5f * gate * (1.0f + erff(0.70710678f * gate));
    if (call.activation == WS_GELU_TANH)
        return times_sigmoid(gate, 1.5957691f * (gate + 0.044715f * gate * gate * gate));
    return gate < 0.0f ? 0.0f : gate * gate;
}

// A row is a pair.
__device__ __forceinline__ void activate(const WsFinish &call) {
    const u32 pair = blockIdx.x, column = blockIdx.y * WS_PLAIN_THREADS + threadIdx.x;
    const u32 row_bytes = call.width * u32(sizeof(float)) << call.is_gated;
    wait_for_earlier_kernel(call.routes.overlaps);
    if (column >= call.width || expert_of(call.routes, pair) == kNoExpert) return;

    auto [gate, up] = add_splits(call, pair, row_bytes, column, row_bytes / 2, true, call.is_gated);
    up = fabsf(up) > call.limit ? copysignf(call.limit, up) : up;
    const float value = activation(call, gate) * (call.is_gated ? up + call.offset : 1.0f);
    global<float>(call.y + pair * call.y_row_bytes)[column] = value;
}

__device__ __forceinline__ float load_float(WsPointer values, u32 index, u32 type) {
    if (type == WS_F32) return global<const float>(values)[index];
    const u32 bits = global<const u16>(values)[index];
    return type == WS_F16 ? low_of(bits) : __uint_as_float(bits << 16);
}

// A row is a token. The warps take its choices in turn, and their sums are added in the warps' order.
__device__ __forceinline__ void combine(const WsFinish &call) {
    constexpr u32 kWarps = WS_PLAIN_THREADS / kWarp;
    static_assert(WS_COMBINED_VALUES == 2 * kWarp, "a lane has two");
    __shared__ float totals[kWarps][WS_COMBINED_VALUES];
    const u32 token = blockIdx.x, first = blockIdx.y * WS_COMBINED_VALUES, lane = threadIdx.x % kWarp;
    const u32 warp = threadIdx.x / kWarp, column = first + lane, row_bytes = call.width * sizeof(float);
    wait_for_earlier_kernel(call.routes.overlaps);

    float2 total = {};
#pragma unroll 1
    for (u32 pair = token * call.chosen + warp; pair < (token + 1) * call.chosen; pair += kWarps) {
        const bool counts = expert_of(call.routes, pair) != kNoExpert;
        const float given = load_float(call.weights, pair, call.weight_type), weight = counts ? given : 0.0f;
        const float2 values = add_splits(call, pair, row_bytes, column, kWarp * sizeof(float),
                                         counts & column < call.width, counts & column + kWarp < call.width);
        total = {fmaf(weight, values.x, total.x), fmaf(weight, values.y, total.y)};
    }
    totals[warp][lane] = total.x, totals[warp][lane + kWarp] = total.y;
    __syncthreads();

    const u32 own = first + threadIdx.x;
    if (threadIdx.x >= WS_COMBINED_VALUES || own >= call.width) return;
    float sum = 0.0f;
#pragma unroll
    for (const auto &others : totals) sum += others[threadIdx.x];
    store_float(call.y + token * call.y_row_bytes + own * size_of(call.y_type), call.y_type, sum);
}

}  // namespace ws

// The first launch of a call for many tokens. A block lays out one token for one layer, as the main loop copies it.

#pragma once

#include "activations/gather.cuh"
#include "work/layers.cuh"

namespace ws {

__device__ __forceinline__ void prologue(const WsCall &call) {
    constexpr u32 kPairs = WS_PROLOGUE_PAIRS, kGroupPairs = WS_GROUP / 2, kStepPairs = 2 * kGroupPairs;
    __shared__ u32 magnitudes[kWarp];
    const u32 batch = kPairs * blockDim.x;
    const WsPart &part = call.parts[per_lane(blockIdx.y)];
    const u32 token = blockIdx.x, lane = threadIdx.x % kWarp, pairs = uniform(part.layer.step_count) * kStepPairs;

    const auto columns_at = [&](u32 first) {
        return Columns<kPairs>(part.layer.columns, first + threadIdx.x, pairs, blockDim.x);
    };
    wait_for_earlier_kernel(call.overlaps);
    auto columns = columns_at(0);
    if (blockIdx.x == 0 && blockIdx.y == 0) {
        for (u32 i = threadIdx.x; i < call.counter_count; i += blockDim.x) global<u32>(call.counters)[i] = 0;
    }

    const u32 step_stride = call.block_tokens * kStepPairs, block_shift = 31 - __clz(call.block_tokens);
    u32 *row = global<u32>(part.activations) + u64(token >> block_shift) * part.layer.step_count * step_stride +
               (token & call.block_tokens - 1) * kGroupPairs;
    // A thread keeps its place in a step, where the table has the two groups' quarters in turn.
    row += lane / 2 % 2 * step_stride / 2 + lane % kStepPairs / 4 * 2 + lane % 2;
    const auto target = [&](u32 pair) { return row + pair / kStepPairs * step_stride; };
    // The last block of tokens is filled up with zeros.
    if (token >= call.tokens) {
        for (u32 pair = threadIdx.x; pair < pairs; pair += blockDim.x) *target(pair) = 0;
        return;
    }

    const u32 warp_start = uniform(threadIdx.x);
    u32 first = 0, largest = 0;
    const auto wanted_pairs = [&] {
        u32 count = 0;
#pragma unroll
        for (u32 pair = 0; pair < kPairs; ++pair) count += first + warp_start + pair * blockDim.x < pairs;
        return count;
    };
    const auto weighed = [&] {
        Gather<kPairs, 1> gather(call, columns, token, wanted_pairs());
        u32 magnitude[1];
        gather.weigh(call.x_type, columns, magnitude);
        largest = max(largest, magnitude[0]);
        return gather;
    };
    auto gather = weighed();
    while (first + batch < pairs) {
        columns = columns_at(first += batch);
        gather = weighed();
    }

    if (lane == 0) magnitudes[threadIdx.x / kWarp] = largest;
    __syncthreads();
    const Scale scale = {__reduce_max_sync(kAllLanes, lane * kWarp < blockDim.x ? magnitudes[lane] : 0)};
    if (threadIdx.x == 0) global<u32>(part.largest)[token] = scale.largest;

    // The way back starts with the batch that is still in registers. The others come from L1.
    const u32 stride = blockDim.x / kStepPairs * step_stride;
    while (true) {
        u32 *start = target(first + threadIdx.x);
        gather.round({scale}, [&](u32, u32 index, u32 bits) {
            if (first + threadIdx.x + index * blockDim.x < pairs) start[index * stride] = bits;
        });
        if (first == 0) break;
        columns = columns_at(first -= batch);
        gather = weighed();
    }
}

}  // namespace ws

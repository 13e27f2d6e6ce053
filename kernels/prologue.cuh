// The first launch of a call for many tokens. A block lays out one token for one layer, as the main loop copies it.

#pragma once

#include "gather.cuh"
#include "schedule.cuh"

namespace ws {

__device__ __forceinline__ void prologue(const WsCall &call) {
    constexpr u32 kPairs = 16, kGroupPairs = WS_GROUP / 2, kStepPairs = 2 * kGroupPairs, kBatch = kPairs * WS_PROLOGUE_THREADS;
    constexpr u32 kWarps = WS_PROLOGUE_THREADS / kWarp;
    __shared__ u32 magnitudes[kWarps];
    const WsPart &part = call.parts[per_lane(blockIdx.y)];
    const u32 token = blockIdx.x, lane = threadIdx.x % kWarp, pairs = uniform(part.layer.step_count) * kStepPairs;

    const u32 warp_pair = uniform(threadIdx.x / kWarp) * kWarp;
    const auto batch = [&](u32 first) {
        return Gather<kPairs, 1>(part.layer, first + warp_pair, pairs, WS_PROLOGUE_THREADS, lane);
    };
    auto gather = batch(0);
    wait_for_earlier_kernel();
    if (blockIdx.x == 0 && blockIdx.y == 0) {
        for (u32 i = threadIdx.x; i < call.counter_count; i += WS_PROLOGUE_THREADS) global<u32>(call.counters)[i] = 0;
    }

    const u32 step_stride = call.block_tokens * kStepPairs, block_shift = 31 - __clz(call.block_tokens);
    u32 *row = global<u32>(part.activations) + u64(token >> block_shift) * part.layer.step_count * step_stride +
               (token & call.block_tokens - 1) * kGroupPairs;
    // A thread keeps its place in a step, where the table has the two groups' quarters in turn.
    row += lane / 2 % 2 * step_stride / 2 + lane % kStepPairs / 4 * 2 + lane % 2;
    const auto target = [&](u32 pair) { return row + pair / kStepPairs * step_stride; };
    // The last block of tokens is filled up with zeros.
    if (token >= call.tokens) {
        for (u32 pair = threadIdx.x; pair < pairs; pair += WS_PROLOGUE_THREADS) *target(pair) = 0;
        return;
    }

    u32 largest = 0;
    const auto weigh = [&] {
        u32 magnitude[1];
        gather.load_tokens(call, token);
        gather.weigh(call.x_type, magnitude);
        largest = max(largest, magnitude[0]);
    };
    u32 first = 0;
    for (weigh(); first + kBatch < pairs; weigh()) {
        first += kBatch;
        gather = batch(first);
    }

    if (lane == 0) magnitudes[threadIdx.x / kWarp] = largest;
    __syncthreads();
    const Scale scale = {__reduce_max_sync(kAllLanes, magnitudes[lane % kWarps])};
    if (threadIdx.x == 0) global<u32>(part.largest)[token] = scale.largest;

    // The way back starts with the batch that is still in registers. The others come from L1.
    for (;; weigh()) {
        gather.round({scale.up()}, [&](u32, u32 index, u32 bits) {
            const u32 pair = first + index * WS_PROLOGUE_THREADS + threadIdx.x;
            if (pair < pairs) *target(pair) = bits;
        });
        if (first == 0) break;
        first -= kBatch;
        gather = batch(first);
    }
}

}  // namespace ws

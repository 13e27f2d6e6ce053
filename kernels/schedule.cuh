// Who does what: a block's jobs in the call, and a thread's place in its block. src/cuda/plan.rs lays the schedule.
//
// A block's share of the schedule is one job for each item that it meets. A job is a run of steps of one set of
// tiles. Each tile has a warp for each slice, and the slices take the steps in turn.

#pragma once

#include "ptx.cuh"

namespace ws {

// A matmul kernel, by the tokens that one block multiplies.
template <u32 kBlockTokens>
struct Variant {
    static constexpr u32 kTokens = kBlockTokens;
    static constexpr bool kGathers = kTokens <= WS_FEW_TOKENS;
    static constexpr u32 kWarps = kGathers ? WS_FEW_WARPS : WS_MANY_WARPS;
    static constexpr u32 kThreads = kWarps * kWarp;

    // A lane's sums: for each 8 tokens and each pair of rows, two tokens of the first row and two of the second.
    using Sums = float[kTokens / 8][4][4];

    // Shared memory is the warps' rings, the activations, and each token's largest value.
    static constexpr u32 kRingBytes = WS_RING_SLOTS * WS_SLOT_BYTES;
    static constexpr u32 kActivationsAt = kWarps * kRingBytes;
    static constexpr u32 kLargestAt = WS_SHARED_BYTES - kTokens * sizeof(u32);
};

// One token's activations for one step.
constexpr u32 kStepRowBytes = WS_STEP_COLUMNS * sizeof(u16);

__device__ __forceinline__ u32 divide(u32 number, const WsDivisor &by) {
    return u32(u64(number) * by.multiplier >> by.shift);
}

struct Place {
    u32 thread, lane, warp;
    u32 tile_in_set, slice, slices;

    __device__ __forceinline__ Place(u32 set_shift, u32 warps)
        : thread(thread_index()),
          lane(thread % kWarp),
          warp(uniform(thread / kWarp)),
          tile_in_set(warp & (1 << set_shift) - 1),
          slice(warp >> set_shift),
          slices(warps >> set_shift) {}
};

struct Job {
    const WsPart &part;
    u32 first_tile;
    u32 first_token, tokens;
    u32 first_step, end_step;
    // Its item's units. Other blocks may have some of them.
    u32 item_start, item_end;
};

// The job that starts at `unit`, in a share that ends at `share_end`.
template <typename V>
__device__ __forceinline__ Job job_at(const WsCall &call, u32 unit, u32 share_end) {
    u32 index = per_lane(0);
    if (call.part_count > 1) {
#pragma unroll
        for (u32 other = 1; other < WS_MAX_PARTS; ++other) index += call.parts[other].first_unit <= unit;
    }
    const WsPart &part = call.parts[index];

    const u32 item = divide(unit - part.first_unit, part.item_units);
    const u32 start = part.first_unit + item * part.item_units.value, end = start + part.item_units.value;
    const auto step_at = [&](u32 at) { return divide((at - start) * part.layer.step_count, part.item_units); };

    // The items of one set follow each other, so blocks that read the same weights run together and share them in L2.
    const u32 set = V::kGathers ? item : divide(item, call.token_blocks);
    const u32 first_token = V::kGathers ? 0 : (item - set * call.token_blocks.value) * V::kTokens;
    const u32 tokens = V::kGathers ? call.tokens : uniform(min(V::kTokens, call.tokens - first_token));
    const u32 first_step = uniform(step_at(unit)), end_step = uniform(step_at(min(end, share_end)));
    return {part, set << call.set_shift, first_token, tokens, first_step, end_step, uniform(start), uniform(end)};
}

}  // namespace ws

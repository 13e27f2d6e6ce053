// Who does what: a block's jobs in the call, and a thread's place in its block. src/cuda/schedule.rs lays it out.
//
// A block's share of the schedule is one job for each item that it meets. A job is a run of steps of one set of
// tiles. The warps form slices, which each cover the set and take the steps in turn.

#pragma once

#include <type_traits>

#include "ptx/common.cuh"

namespace ws {

// A matmul kernel, by the tokens that one block multiplies.
template <u32 kBlockTokens, bool kIsRouted = false>
struct Variant {
    static constexpr u32 kTokens = kBlockTokens;
    // Whether it multiplies by experts. A block then has one job, which it shares with no other.
    static constexpr bool kRouted = kIsRouted;
    using Call = std::conditional_t<kRouted, WsRoutedCall, WsCall>;
    static constexpr bool kGathers = kTokens <= WS_FEW_TOKENS;
    // The warps that gather come first in the block, and then those that multiply.
    static constexpr u32 kGatherWarps = kRouted ? WS_EXPERT_GATHER_WARPS : kGathers ? WS_GATHER_WARPS : 0;
    static constexpr u32 kWarps = kRouted ? WS_EXPERT_WARPS : WS_WARPS;
    static constexpr u32 kThreads = (kGatherWarps + kWarps) * kWarp;
    // Two tiles share the cost of going round the loop, and give one warp enough to keep its scheduler busy. Three
    // blocks of experts have the registers for that only with eight tokens.
    static constexpr u32 kTiles = kGathers && (!kRouted || kTokens == 8) ? WS_FEW_WARP_TILES : 1;

    static __device__ __forceinline__ Barrier<kWarps> barrier() { return {0}; }

    // A lane's sums of a tile: for each 8 tokens and each pair of rows, two tokens of the first row and two of the
    // second.
    using TileSums = float[kTokens / 8][4][4];
    using Sums = TileSums[kTiles];

    // Shared memory is the warps' rings, the activations, and each token's scale.
    static constexpr u32 kSlotBytes = kTiles * WS_SLOT_BYTES, kRingBytes = WS_RING_SLOTS * kSlotBytes;
    static constexpr u32 kActivationsAt = kWarps * kRingBytes;
    static constexpr u32 kLargestAt = (kRouted ? WS_EXPERT_SHARED_BYTES : WS_SHARED_BYTES) - kTokens * sizeof(u32);
    // Before those, a few threads leave a note for the others.
    static constexpr u32 kNoteAt = kRouted ? WS_EXPERT_SHARED_BYTES - 512 : kLargestAt - 16;
};

// One token's activations for one step.
constexpr u32 kStepRowBytes = WS_STEP_COLUMNS * sizeof(u16);

__device__ __forceinline__ u32 divide(u32 number, const WsDivisor &by) {
    return u32(u64(number) * by.multiplier >> by.shift);
}

// Among the warps that multiply.
template <typename V>
struct Place {
    u32 thread, lane, warp;
    // The warp's first tile.
    u32 tile_in_set, slice, slices;

    __device__ __forceinline__ explicit Place(const typename V::Call &call)
        : thread(thread_index() - V::kGatherWarps * kWarp),
          lane(thread % kWarp),
          warp(uniform(thread / kWarp)),
          tile_in_set(warp * V::kTiles & (1 << call.set_shift) - 1),
          slice(warp * V::kTiles >> call.set_shift),
          slices(V::kWarps * V::kTiles >> call.set_shift) {}
};

struct Job {
    const WsPart &part;
    u32 first_tile;
    u32 first_token, tokens;
    u32 first_step, end_step;
    // Its item's units. Other blocks may have some of them.
    u32 item_start, item_end;
};

__device__ __forceinline__ u32 share_start(const WsCall &call) { return blockIdx.x * call.share.value; }

__device__ __forceinline__ u32 share_end(const WsCall &call) {
    return min(share_start(call) + call.share.value, call.units);
}

// The block's job that starts at `unit`. Its next starts at `item_end`.
template <typename V>
__device__ __forceinline__ Job job_at(const WsCall &call, u32 unit) {
    u32 index = per_lane(0u);
    if (call.part_count > 1) {
#pragma unroll
        for (u32 other = 1; other < WS_MAX_PARTS; ++other) index += call.parts[other].first_unit <= unit;
    }
    const WsPart &part = call.parts[index];

    const u32 item = divide(unit - part.first_unit, part.item_units);
    const u32 start = part.first_unit + item * part.item_units.value, end = start + part.item_units.value;
    const auto step_at = [&](u32 at) {
        const u32 working = part.working_units.value, done = working - min(end - at, working);
        return divide(done * part.layer.step_count, part.working_units);
    };

    // The items of one set follow each other, so blocks that read the same weights run together and share them in L2.
    const u32 set = V::kGathers ? item : divide(item, call.token_blocks);
    const u32 first_token = V::kGathers ? 0 : (item - set * call.token_blocks.value) * V::kTokens;
    const u32 tokens = V::kGathers ? call.tokens : uniform(min(V::kTokens, call.tokens - first_token));
    const u32 first_step = uniform(step_at(unit)), end_step = uniform(step_at(min(end, share_end(call))));
    return {part, set << call.set_shift, first_token, tokens, first_step, end_step, uniform(start), uniform(end)};
}

}  // namespace ws

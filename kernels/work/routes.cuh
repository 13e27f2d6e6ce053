// From the router's ids to groups. For a few pairs each block of the matmul finds its own, and otherwise a launch of
// `sort_pairs` lists them first. Either way an expert's pairs are grouped in their order.

#pragma once

#include "ptx/common.cuh"

namespace ws {

constexpr u32 kGroupPairs = WS_FEW_TOKENS, kNoExpert = 0xffffffff;

// It has no branch, so that several can be on their way together. An id that is no expert's gives kNoExpert.
__device__ __forceinline__ u32 expert_of(const WsRoutes &routes, u32 pair) {
    const WsPointer id = element(routes.ids, min(pair, routes.pairs - 1), routes.id_size);
    const u32 low = *global<const u32>(id), high = *global<const u32>(id + routes.id_size - sizeof(u32));
    const bool is_known = pair < routes.pairs & low < routes.experts & (routes.id_size == sizeof(u32) | high == 0);
    return is_known ? low : kNoExpert;
}

// Has a warp call `action` with each lane's pair and its expert, for whole batches that cover `first` to `end`.
constexpr u32 kScanBatch = 4 * kWarp;
template <typename Action>
__device__ __forceinline__ void scan(const WsRoutes &routes, u32 first, u32 end, u32 lane, Action action) {
#pragma unroll 1
    for (; first < end; first += kScanBatch) {
        u32 experts[kScanBatch / kWarp];
#pragma unroll
        for (u32 at = 0; at < kScanBatch; at += kWarp) experts[at / kWarp] = expert_of(routes, first + at + lane);
#pragma unroll
        for (u32 at = 0; at < kScanBatch; at += kWarp) action(first + at + lane, experts[at / kWarp]);
    }
}

// The number of a lane among those that are `wanted`, counting on from `found`, which moves past them.
__device__ __forceinline__ u32 rank_among(bool wanted, u32 lane, u32 &found) {
    const u32 lanes = __ballot_sync(kAllLanes, wanted), rank = found + __popc(lanes & (1 << lane) - 1);
    found += __popc(lanes);
    return rank;
}

// Has a warp fill in the group that starts with this pair of `expert`. It is empty if the pair is within another.
__device__ __forceinline__ void find_group(const WsRoutes &routes, u32 first, u32 expert, u32 lane, WsGroup &group) {
    u32 before = 0, found = 0;
    scan(routes, 0, routes.pairs, lane, [&](u32 pair, u32 own) {
        rank_among(own == expert && pair < first, lane, before);
        const bool follows = own == expert && pair >= first;
        const u32 rank = rank_among(follows, lane, found);
        if (follows && rank < kGroupPairs) group.pairs[rank] = pair;
    });
    if (lane == 0) group.count = before % kGroupPairs == 0 ? min(found, kGroupPairs) : 0;
}

// A block for each expert. Its groups start at its own number plus the whole groups in all lower experts' pairs. That
// leaves room for them without counting anyone else's, and at most one gap.
__device__ __forceinline__ void sort_pairs(const WsRoutes &routes) {
    constexpr u32 kWarps = WS_PLAIN_THREADS / kWarp;
    __shared__ uint2 counts[kWarps];
    const u32 expert = blockIdx.x, lane = threadIdx.x % kWarp, warp = uniform(threadIdx.x / kWarp);
    const u32 each = ((routes.pairs - 1) / (kWarps * kScanBatch) + 1) * kScanBatch;
    const u32 first = warp * each, end = min(first + each, routes.pairs);
    wait_for_earlier_kernel(routes.overlaps);

    uint2 mine = {};
    scan(routes, first, end, lane, [&](u32, u32 own) { mine.x += own < expert, mine.y += own == expert; });
    mine = {__reduce_add_sync(kAllLanes, mine.x), __reduce_add_sync(kAllLanes, mine.y)};
    if (lane == 0) counts[warp] = mine;
    __syncthreads();

    u32 lower = 0, total = 0, found = 0;
#pragma unroll
    for (u32 other = 0; other < kWarps; ++other) {
        lower += counts[other].x, total += counts[other].y, found += other < warp ? counts[other].y : 0;
    }
    WsGroup *groups = global<WsGroup>(routes.groups) + lower / kGroupPairs + expert;
    scan(routes, first, end, lane, [&](u32 pair, u32 own) {
        const u32 rank = rank_among(own == expert, lane, found);
        if (own == expert) groups[rank / kGroupPairs].pairs[rank % kGroupPairs] = pair;
    });

    const u32 covered = expert + 1 == routes.experts ? routes.pairs : lower + total;
    for (u32 index = threadIdx.x; index <= covered / kGroupPairs - lower / kGroupPairs; index += WS_PLAIN_THREADS) {
        const u32 count = min(total - min(total, index * kGroupPairs), kGroupPairs);
        groups[index].expert = count ? expert : kNoExpert, groups[index].count = count;
    }
}

}  // namespace ws

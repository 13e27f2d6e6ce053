// The main loop: streams one width's codes and activations through shared memory into the tensor cores.

#pragma once

#include <climits>

#include "decode.cuh"

namespace ws {

// Where a thread stands in its block, and the block in the call. The grid is token blocks by tile sets by splits,
// so that the blocks which read the same weights run together and share them in L2.
template <u32 kTokens>
struct Place {
    u32 lane, tile_in_block, slice;
    u32 tile, first_token, tokens;

    __device__ __forceinline__ explicit Place(const WsCall &call)
        : lane(threadIdx.x % kWarp),
          tile_in_block(threadIdx.x / kWarp % WS_BLOCK_TILES),
          slice(threadIdx.x / kWarp / WS_BLOCK_TILES),
          tile(blockIdx.y * WS_BLOCK_TILES + tile_in_block),
          first_token(blockIdx.x * kTokens),
          tokens(min(kTokens, call.tokens - first_token)) {}
};

// A lane's sums: for each 8 tokens and each pair of rows, two tokens of the first row and two of the second.
template <u32 kTokens>
using Sums = float[kTokens / 8][4][4];

template <u32 kTokens>
constexpr u32 kSharedBytes = kTokens == 8 ? WS_SHARED_BYTES_8 : WS_SHARED_BYTES;

// One stage holds the codes of each tile in turn, then the activations, all exactly as they lie in global memory.
// Narrow codes take more groups per stage and more stages, so the bytes in flight hardly depend on the width.
template <u32 kWidth, u32 kTokens>
struct Stage {
    static constexpr u32 kWarpGroups =
        (kTokens <= WS_FEW_TOKENS ? WS_FEW_STAGE_GROUPS : WS_MANY_STAGE_GROUPS) >> 4 * (kWidth - 1) & 15;
    static constexpr u32 kGroups = kWarpGroups * WS_BLOCK_SLICES;
    static constexpr u32 kGroupCodeBytes = kWidth * WS_GROUP_BYTES_PER_BIT;
    static constexpr u32 kGroupActivationBytes = kTokens * WS_GROUP * sizeof(__half);
    static constexpr u32 kTileBytes = kGroups * kGroupCodeBytes;
    static constexpr u32 kActivationBytes = kGroups * kGroupActivationBytes;
    static constexpr u32 kBytes = WS_BLOCK_TILES * kTileBytes + kActivationBytes;
    static constexpr u32 kCount = kSharedBytes<kTokens> / kBytes < 8 ? kSharedBytes<kTokens> / kBytes : 8;
    static_assert(kCount >= 4, "with one stage in use and one arriving, two more must be in flight");
};

// One thread's share of a stream that kThreads threads copy, kGroups per stage, 16 bytes each per instruction.
// Past the end of the stream it writes zeros, so a short last stage needs no other handling.
template <u32 kThreads, u32 kGroups, u32 kGroupBytes>
struct Copier {
    static constexpr u32 kBytes = kGroups * kGroupBytes;
    // The middle of the next stage, since the copy instruction reaches only 2 KB either way from its address.
    WsPointer source;
    u32 target, first_byte;
    // The group of a stage that each of this thread's copies belongs to.
    int group[(kBytes - 1) / (16 * kThreads) + 1];

    // A thread that is not `wanted` writes only zeros.
    __device__ __forceinline__ Copier(WsPointer stream, u32 shared, u32 thread, bool wanted)
        : source(settled(stream + 16 * thread + kBytes / 2)), target(shared + 16 * thread), first_byte(16 * thread) {
#pragma unroll
        for (u32 at = 0; at < kBytes; at += 16 * kThreads) {
            group[at / (16 * kThreads)] = wanted ? (first_byte + at) / kGroupBytes : INT_MAX;
        }
    }

    __device__ __forceinline__ void copy_stage(u32 stage_offset, int groups_left) {
#pragma unroll
        for (u32 at = 0; at < kBytes; at += 16 * kThreads) {
            if (at + 16 * kThreads <= kBytes || at + first_byte < kBytes) {
                copy_async(target + stage_offset + at, source + at - kBytes / 2, group[at / (16 * kThreads)] < groups_left);
            }
        }
        source += kBytes;
    }
};

// Adds the products of the groups from `first` up to `end`, all in `segment`. Shared memory is free on return.
template <Codebook kCodebook, u32 kWidth, u32 kTokens>
__device__ __forceinline__ void accumulate(const WsCall &call, const WsSegment &segment, u32 first, u32 end,
                                           const Place<kTokens> &place, char *shared, Sums<kTokens> &sums) {
    using S = Stage<kWidth, kTokens>;
    const WsLayer &layer = call.layer;
    const u32 shared_address = u32(__cvta_generic_to_shared(shared));
    const u32 tile_offset = place.tile_in_block * S::kTileBytes, activation_offset = WS_BLOCK_TILES * S::kTileBytes;

    Copier<kWarp * WS_BLOCK_SLICES, S::kGroups, S::kGroupCodeBytes> codes(
        layer.codes + u64(place.tile) * layer.tile_bytes + segment.first_byte +
            (first - segment.first_group) * S::kGroupCodeBytes,
        shared_address + tile_offset, place.slice * kWarp + place.lane, place.tile < layer.tiles);
    // Two threads copy a token's group, and a thread always meets the same token. Absent tokens become zeros.
    static_assert(WS_BLOCK_THREADS % (2 * kTokens) == 0, "a pass of the block covers whole groups");
    Copier<WS_BLOCK_THREADS, S::kGroups, S::kGroupActivationBytes> activations(
        call.activations + (u64(blockIdx.x) * layer.groups + first) * S::kGroupActivationBytes,
        shared_address + activation_offset, threadIdx.x, threadIdx.x / 2 % kTokens < place.tokens);
    int unfetched = int(end - first);
    const auto fetch = [&](u32 stage_offset) {
        codes.copy_stage(stage_offset, unfetched);
        activations.copy_stage(stage_offset, unfetched);
        commit_copies();
        unfetched -= S::kGroups;
    };

#pragma unroll 1
    for (u32 stage = 0; stage < S::kCount - 1; ++stage) fetch(stage * S::kBytes);

    const char *my_codes = shared + settled(tile_offset + place.slice * S::kGroupCodeBytes);
    const char *my_activations = 
        shared + settled<u32>(activation_offset + place.slice * S::kGroupActivationBytes + place.lane * sizeof(uint2));
    u32 current = 0, vacant = (S::kCount - 1) * S::kBytes;
#pragma unroll 1
    while (unfetched > -int((S::kCount - 1) * S::kGroups)) {
        // One barrier publishes the stage that has arrived and frees the one that every warp has just finished.
        wait_for_copies<S::kCount - 2>();
        __syncthreads();
        fetch(vacant);
#pragma unroll
        for (u32 group = 0; group < S::kGroups; group += WS_BLOCK_SLICES) {
            Weights weights;
            decode<kCodebook, kWidth>(my_codes + current + group * S::kGroupCodeBytes, place.lane, weights);
            const auto *tokens = reinterpret_cast<const uint2 *>(my_activations + current + group * S::kGroupActivationBytes);
#pragma unroll
            for (u32 eight = 0; eight < kTokens / 8; ++eight) {
                const uint2 x = tokens[eight * kWarp];
#pragma unroll
                for (u32 row = 0; row < 8; row += 2) {
                    mma(sums[eight][row / 2], {weights[row][0], weights[row + 1][0], weights[row][1], weights[row + 1][1]}, x);
                }
            }
        }
        vacant = current;
        current = current == (S::kCount - 1) * S::kBytes ? 0 : current + S::kBytes;
    }
    wait_for_copies<0>();
    __syncthreads();
}

}  // namespace ws

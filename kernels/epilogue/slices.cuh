// Adds up the sums of a block's slices in shared memory, in a fixed order.
//
// A job's patches are numbered by their tokens and then by tile, and warp w takes those that are w modulo the warps.
// A set has no more tiles than the block has warps, so all of a warp's patches are of one tile.

#pragma once

#include "ptx/floats.cuh"
#include "epilogue/fragment.cuh"
#include "work/layers.cuh"

namespace ws {

template <typename V>
struct Slices {
    using P = std::conditional_t<V::kTokens == 8, SmallPatch, LargePatch>;
    static constexpr u32 kPatchQuads = P::kQuads * kWarp, kEightQuads = WS_EIGHT_BYTES / sizeof(float4);
    // Sums pass through shared memory this many tokens at a time. For few tokens a warp's take its own ring's place,
    // so it need not wait for the others.
    static constexpr u32 kPassTokens = V::kGathers ? V::kTokens : 32;
    static constexpr u32 kTileQuads = (V::kGathers ? WS_FEW_TOKENS : kPassTokens) / 8 * kEightQuads;
    static_assert(!V::kGathers || V::kTiles * kTileQuads * sizeof(float4) == V::kRingBytes, "they replace the ring");
    static_assert(V::kWarps * V::kTiles * kTileQuads * sizeof(float4) <= V::kNoteAt, "the sums fit");

    const typename V::Call &call;
    const Job &job;
    Place<V> place;
    char *shared;

    __device__ __forceinline__ Slices(const typename V::Call &call, const Job &job, char *shared)
        : call(call), job(job), place(call), shared(shared) {}

    __device__ __forceinline__ u32 tile() const { return place.warp & (1 << call.set_shift) - 1; }

    // The number of patches that hold the tokens below `end`.
    __device__ __forceinline__ u32 patches_before(u32 end) const {
        return (min(end, job.tokens) + P::kWarpTokens - 1) / P::kWarpTokens << call.set_shift;
    }

    // This lane's first token. It has nothing to do if that is past the job's.
    __device__ __forceinline__ u32 token_of(u32 patch) const {
        return (patch >> call.set_shift) * P::kWarpTokens + P::first_token(place.lane);
    }

    // The sums of one tile of one slice.
    __device__ __forceinline__ float4 *spilled(u32 tile_of_slices) const {
        return reinterpret_cast<float4 *>(shared) + tile_of_slices * kTileQuads;
    }

    __device__ __forceinline__ void spill(const typename V::Sums &sums, u32 first) const {
#pragma unroll
        for (u32 tile = 0; tile < V::kTiles; ++tile) {
#pragma unroll
            for (u32 eight = 0; eight < kPassTokens / 8; ++eight) {
                float4 *patches = spilled(place.warp * V::kTiles + tile) + eight * kEightQuads;
                P::spill(sums[tile][first / 8 + eight], place.lane, job.tokens, patches);
            }
        }
    }

    // Calls `action` with each of this warp's patches of a pass, added over the slices and at its true scale.
    template <typename Action>
    __device__ __forceinline__ void add_slices(u32 first, Action action) const {
        const u32 start = first / P::kWarpTokens << call.set_shift, end = patches_before(first + kPassTokens);
#pragma unroll 1
        for (u32 index = start + place.warp; index < end; index += V::kWarps) {
            const u32 in_pass = (index - start) >> call.set_shift;
            const float4 *terms = spilled(tile()) + in_pass * kPatchQuads + P::slot(in_pass, place.lane);
            float down[P::kTokens];
#pragma unroll
            for (u32 token = 0; token < P::kTokens; ++token) {
                down[token] = reinterpret_cast<const Scale *>(shared + V::kLargestAt)[token_of(index) + token].down();
            }

            P patch;
#pragma unroll
            for (u32 quad = 0; quad < P::kQuads; ++quad) patch.set(quad, terms[quad * kWarp]);
            // Each doubling of the slices is one batch of loads.
#pragma unroll
            for (u32 batch = 1; batch < V::kWarps; batch *= 2) {
                if (batch >= place.slices) break;
#pragma unroll
                for (u32 slice = batch; slice < 2 * batch; ++slice) {
                    const float4 *term = terms + (slice * kTileQuads << call.set_shift);
#pragma unroll
                    for (u32 quad = 0; quad < P::kQuads; ++quad) patch.add(quad, term[quad * kWarp]);
                }
            }
#pragma unroll
            for (u32 at = 0; at < P::kRows * P::kTokens; ++at) patch.values[at] *= down[at % P::kTokens];
            action(index, patch);
        }
    }
};

}  // namespace ws

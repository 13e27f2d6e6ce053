// A job for many tokens, whose activations the prologue has laid out. The warps of a slice copy them together, beside
// their own codes.

#pragma once

#include "prefetch.cuh"

namespace ws {

// A slice's ring of activations, which its warps fill together.
template <typename V>
class Activations {
    static constexpr u32 kStepBytes = V::kTokens * kStepRowBytes;
    // The smallest set is that whose slices fill the buffer, and there a warp has most to copy.
    static constexpr u32 kLeastSet = V::kWarps * WS_RING_SLOTS * kStepBytes / (2 * WS_MANY_ACTIVATIONS);
    static constexpr u32 kMostCopies = kStepBytes / (kLeastSet * kWarpCopyBytes);
    static_assert(V::kActivationsAt + 2 * WS_MANY_ACTIVATIONS <= V::kLargestAt, "the buffer fits");

public:
    __device__ __forceinline__ Activations(const WsCall &call, const Job &job, const Place &place, char *shared)
        : stride(place.slices * kStepBytes) {
        // Each warp takes one run of a step's bytes, or nothing if there are more warps than copies.
        const u32 run = max(kStepBytes >> call.set_shift, kWarpCopyBytes), start = place.tile_in_set * run;
        copies = start < kStepBytes ? run / kWarpCopyBytes : 0;
        const u64 step = u64(job.first_token / V::kTokens) * job.part.layer.step_count + job.first_step + place.slice;
        source = job.part.activations + step * kStepBytes + start + 16 * place.lane;
        const char *ring = shared + V::kActivationsAt + place.slice * WS_RING_SLOTS * kStepBytes;
        target = settled(u32(__cvta_generic_to_shared(ring)) + start + 16 * place.lane);
        mine = ring + place.lane * sizeof(uint2);
    }

    // Starts the copy of the slice's next step, if it has one.
    __device__ __forceinline__ void copy(u32 slot, bool exists) {
#pragma unroll
        for (u32 index = 0; index < kMostCopies; ++index) {
            const u32 at = index * kWarpCopyBytes;
            copy_async_if(target + slot * kStepBytes + at, source + at, exists && index < copies);
        }
        source += stride;
    }

    __device__ __forceinline__ void load(u32 slot, u32 group, Tokens<V> &x) const {
        const uint2 *fragments = reinterpret_cast<const uint2 *>(mine + slot * kStepBytes + group * kStepBytes / 2);
#pragma unroll
        for (u32 eight = 0; eight < V::kTokens / 8; ++eight) x[eight] = fragments[eight * kWarp];
    }

private:
    WsPointer source;
    const char *mine;
    u32 target, stride, copies;
};

template <typename Codebook, typename V>
__device__ __forceinline__ void accumulate_many(const WsCall &call, const Job &job, const Place &place, char *shared,
                                                typename V::Sums &sums, bool is_first) {
    Ring<V> ring(job, place, shared);
    if (is_first) prefetch_codes<1>(job, place);
    const bool overlaps = kCanOverlap && call.overlaps;
#pragma unroll
    for (u32 slot = 0; slot < kStepsAhead; ++slot) {
        if (overlaps) ring.fill(slot);
    }
    wait_for_earlier_kernel();

    const u32 first = job.first_step + place.slice;
    Activations<V> activations(call, job, place, shared);
    const bool has_token = place.thread < job.tokens;
    const u32 largest = has_token ? global<const u32>(job.part.largest)[job.first_token + place.thread] : 0;
#pragma unroll
    for (u32 slot = 0; slot < kStepsAhead; ++slot) {
        activations.copy(slot, first + slot * place.slices < job.end_step);
        if (!overlaps) ring.fill(slot);
        commit_copies();
    }
    if (has_token) reinterpret_cast<u32 *>(shared + V::kLargestAt)[place.thread] = largest;

    // The products run one group behind, so that the tensor cores have work while a step is fetched and decoded.
    Weights weights = {};
    Tokens<V> x = {};
    // Every slice goes round as often as the first. The steps that it lacks have no width.
#pragma unroll 1
    for (u32 step = job.first_step; step < job.end_step; step += place.slices) {
        // One barrier publishes the step that has arrived and frees the one that every warp has just finished.
        wait_for_copies<kStepsAhead - 1>();
        __syncthreads();

        const auto fetch = [&] {
            activations.copy(ring.slot(), step + place.slice + kStepsAhead * place.slices < job.end_step);
            ring.advance();
            commit_copies();
        };
        const auto work = [&](auto width) {
            const StepCodes<Codebook, decltype(width)::value> codes(ring.next_codes(), place.lane);
            const u32 slot = (ring.slot() + 1) % WS_RING_SLOTS;
#pragma unroll
            for (u32 group = 0; group < codes.kGroups; ++group) {
                multiply<V>(weights, x, sums);
                codes.decode(group, weights);
                activations.load(slot, group, x);
            }
            fetch();
        };
        with_width(ring.next_width(), work, fetch);
    }
    multiply<V>(weights, x, sums);
    wait_for_copies<0>();
}

}  // namespace ws

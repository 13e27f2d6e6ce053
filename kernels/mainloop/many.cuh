// A job for many tokens, whose activations the prologue has laid out. The warps of a slice copy them together, beside
// their own codes.

#pragma once

#include "epilogue/split_k.cuh"
#include "mainloop/prefetch.cuh"

namespace ws {

// A slice's ring of activations, which its warps fill together.
template <typename V>
class Activations {
    static constexpr u32 kStepBytes = V::kTokens * kStepRowBytes;
    // The smallest set is that whose slices fill the buffer, and there a warp has most to copy.
    static constexpr u32 kLeastSet = V::kWarps * WS_ACTIVATION_SLOTS * kStepBytes / (2 * WS_MANY_ACTIVATIONS);
    static constexpr u32 kMostCopies = kStepBytes / (kLeastSet * kWarpCopyBytes);
    static_assert(V::kActivationsAt + 2 * WS_MANY_ACTIVATIONS <= V::kNoteAt, "the buffer fits");

public:
    __device__ __forceinline__ Activations(const WsCall &call, const Job &job, const Place<V> &place, char *shared)
        : stride(place.slices * kStepBytes) {
        // Each warp takes one run of a step's bytes, or nothing if there are more warps than copies.
        const u32 run = max(kStepBytes >> call.set_shift, kWarpCopyBytes), start = place.tile_in_set * run;
        copies = start < kStepBytes ? run / kWarpCopyBytes : 0;
        const u64 step = u64(job.first_token / V::kTokens) * job.part.layer.step_count + job.first_step + place.slice;
        source = job.part.activations + step * kStepBytes + start + 16 * place.lane;
        const char *ring = shared + V::kActivationsAt + place.slice * WS_ACTIVATION_SLOTS * kStepBytes;
        target = settled(u32(__cvta_generic_to_shared(ring)) + start + 16 * place.lane);
        mine = ring + place.lane * sizeof(uint2);
    }

    // Starts the copy of the slice's next step, if it has one.
    __device__ __forceinline__ void copy(u32 turn, bool exists) {
#pragma unroll
        for (u32 index = 0; index < kMostCopies; ++index) {
            const u32 at = index * kWarpCopyBytes;
            copy_async_if(target + turn % WS_ACTIVATION_SLOTS * kStepBytes + at, source + at, exists && index < copies);
        }
        source += stride;
    }

    __device__ __forceinline__ void load(u32 turn, u32 group, Tokens<V> &x) const {
        const uint2 *fragments =
            reinterpret_cast<const uint2 *>(mine + turn % WS_ACTIVATION_SLOTS * kStepBytes + group * kStepBytes / 2);
#pragma unroll
        for (u32 eight = 0; eight < V::kTokens / 8; ++eight) x[eight] = fragments[eight * kWarp];
    }

private:
    WsPointer source;
    const char *mine;
    u32 target, stride, copies;
};

// Where the halves of the block are different slices they do not wait for each other, so one multiplies while the other
// is at its barrier.
template <typename V>
__device__ __forceinline__ void sync_slice(const WsCall &call, const Place<V> &place) {
    constexpr u32 kHalf = V::kWarps / 2;
    if (1u << call.set_shift > kHalf) V::barrier().sync();
    else Barrier<kHalf>{1 + place.warp / kHalf}.sync();
}

template <typename Codebook, typename V>
__device__ __forceinline__ void accumulate_many(const WsCall &call, const Job &job, const Place<V> &place, char *shared,
                                                typename V::Sums &sums) {
    if (kCanOverlap && call.overlaps) prefetch_codes<2>(job, place);
    wait_for_earlier_kernel(call.overlaps);
    Ring<V> ring(job, place, shared);

    const u32 first = job.first_step + place.slice;
    Activations<V> activations(call, job, place, shared);
    const bool has_token = place.thread < job.tokens;
    const u32 largest = has_token ? global<const u32>(job.part.largest)[job.first_token + place.thread] : 0;
#pragma unroll
    for (u32 slot = 0; slot < kStepsAhead; ++slot) {
        activations.copy(slot, first + slot * place.slices < job.end_step);
        ring.fill(slot);
        commit_copies();
    }
    if (place.thread < V::kTokens) reinterpret_cast<u32 *>(shared + V::kLargestAt)[place.thread] = largest;
    announce(call, job, place);

    // The products run one group behind, so that the tensor cores have work while a step is fetched and decoded.
    Weights weights = {};
    Tokens<V> x = {};
    // Every slice goes round as often as the first. The steps that it lacks have no width.
#pragma unroll 1
    for (u32 step = job.first_step, turn = 0; step < job.end_step; step += place.slices, ++turn) {
        // The tensor cores idle at a barrier, so each publishes two steps. The slots that are refilled before the
        // next were free by this one.
        static_assert(WS_ACTIVATION_SLOTS >= kStepsAhead + 2, "a slot is not refilled while a warp may read it");
        if (turn % 2 == 0) wait_for_copies<kStepsAhead - 2>(), sync_slice(call, place);
        else __syncwarp();

        const auto fetch = [&] {
            activations.copy(turn + kStepsAhead, step + place.slice + kStepsAhead * place.slices < job.end_step);
            ring.advance();
            commit_copies();
        };
        const auto work = [&](auto width) {
            constexpr u32 kWidth = decltype(width)::value;
            Words<kWidth> words;
            load_step(ring.next_codes(), place.lane, words);
            StepWeights<kWidth> decoded;
            Codebook::decode(words, place.lane, decoded);
#pragma unroll
            for (u32 group = 0; group < kGroups<kWidth>; ++group) {
                Tokens<V> loaded;
                activations.load(turn, group, loaded);
                if (group + 1 == kGroups<kWidth>) fetch();
                multiply<V>(weights, x, sums[0]);
                memcpy(weights, decoded[group], sizeof(weights));
                memcpy(x, loaded, sizeof(x));
            }
        };
        with_width(ring.next_width(), work, fetch);
    }
    multiply<V>(weights, x, sums[0]);
    wait_for_copies<0>();
}

}  // namespace ws

// A job for few tokens, whose activations arrive in chunks from the block's own gathering warps.

#pragma once

#include "activations/chunks.cuh"
#include "epilogue/split_k.cuh"
#include "mainloop/prefetch.cuh"

namespace ws {

// The scales of the tokens that a lane has sums of: two of each eight.
template <typename V>
class Scales {
public:
    // Brings the sums of earlier chunks to the scales of a new one, which seldom differ.
    __device__ __forceinline__ void update(const uint2 *published, bool has_sums, typename V::Sums &sums) {
        uint2 before[V::kTokens / 8];
        bool differs = false;
#pragma unroll
        for (u32 eight = 0; eight < V::kTokens / 8; ++eight) {
            before[eight] = now[eight];
            now[eight] = published[4 * eight];
            differs |= now[eight].x != before[eight].x | now[eight].y != before[eight].y;
        }
        if (!__any_sync(kAllLanes, differs) || !has_sums) return;

#pragma unroll
        for (u32 eight = 0; eight < V::kTokens / 8; ++eight) {
            const float even = Scale{before[eight].x}.down() * Scale{now[eight].x}.up();
            const float odd = Scale{before[eight].y}.down() * Scale{now[eight].y}.up();
#pragma unroll
            for (u32 index = 0; index < 16 * V::kTiles; ++index) {
                sums[index / 16][eight][index / 4 % 4][index % 4] *= index % 2 ? odd : even;
            }
        }
    }

    // Leaves them for the epilogue. Every warp has the same.
    __device__ __forceinline__ void store(char *shared, u32 thread) const {
#pragma unroll
        for (u32 eight = 0; eight < V::kTokens / 8; ++eight) {
            if (thread < 4) reinterpret_cast<uint2 *>(shared + V::kLargestAt)[4 * eight + thread] = now[eight];
        }
    }

private:
    uint2 now[V::kTokens / 8] = {};
};

// Adds the products of the ring's next step. `tokens` is this lane's place in its activations.
template <typename Codebook, typename V>
__device__ __forceinline__ void take_step(Ring<V> &ring, const char *tokens, u32 lane, typename V::Sums &sums) {
    wait_for_copies<kStepsAhead - 1>();
    __syncwarp();
    const auto fetch = [&] { ring.advance(), commit_copies(); };
    const auto work = [&](auto width) {
        constexpr u32 kWidth = decltype(width)::value;
        Words<kWidth> words[V::kTiles];
#pragma unroll
        for (u32 tile = 0; tile < V::kTiles; ++tile) {
            load_step(ring.next_codes() + tile * WS_SLOT_BYTES, lane, words[tile]);
        }
        Tokens<V> x[2];
#pragma unroll
        for (u32 eight = 0; eight < V::kTokens / 8; ++eight) {
            const uint4 both = *reinterpret_cast<const uint4 *>(tokens + 8 * eight * Chunks<V>::kTokenBytes);
            x[0][eight] = {both.x, both.y}, x[1][eight] = {both.z, both.w};
        }

#pragma unroll
        for (u32 tile = 0; tile < V::kTiles; ++tile) {
            StepWeights<kWidth> weights;
            Codebook::decode(words[tile], lane, weights);
#pragma unroll
            for (u32 group = 0; group < kGroups<kWidth>; ++group) multiply<V>(weights[group], x[group], sums[tile]);
        }
        // The compiler moves this up among the products, where its trips through the memory queue cost nothing.
        fetch();
    };
    with_width(ring.next_width(), work, fetch);
}

// `buffer` is that of the block's next chunk.
template <typename Codebook, typename V>
__device__ __forceinline__ void accumulate_few(const typename V::Call &call, const Job &job, const Place<V> &place,
                                               char *shared, typename V::Sums &sums, u32 &buffer) {
    using C = Chunks<V>;
    if constexpr (!V::kRouted) wait_for_earlier_kernel(call.overlaps);
    Ring<V> ring(job, place, shared);
    // An expert's tables come from DRAM, and must be asked for first.
    if constexpr (V::kRouted) prefetch_codes<1>(job, place);
#pragma unroll
    for (u32 slot = 0; slot < kStepsAhead; ++slot) ring.fill(slot), commit_copies();
    if constexpr (!V::kRouted) {
        if (place.thread == kMeetingThread<V>) Meeting(call, job).begin();
    }

    const u32 last_row = rows_of<V>(call) - 1;
    const u32 tokens_at = settled((place.lane / 4 & last_row) * C::kTokenBytes + place.lane % 4 * 16);
    const u32 scales_at = settled<u32>(C::kScalesAt + (place.lane % 4 * 2 & last_row) * sizeof(Scale));
    const u32 stride = uniform(place.slices * C::kStepBytes);
    Scales<V> scales;
#pragma unroll 1
    for (u32 first = job.first_step; first < job.end_step; first += C::kSteps) {
        C::full(buffer, place.warp / C::kTeamWarps).sync();
        const char *chunk = C::at(shared, buffer);
        scales.update(reinterpret_cast<const uint2 *>(chunk + scales_at), first != job.first_step, sums);

        // In the experts' kernel, which has two of these loops, one more shuffle makes ptxas take both for divergent.
        const u32 bytes = min(C::kSteps, job.end_step - first) * C::kStepBytes;
        const u32 end = V::kRouted ? bytes : uniform(bytes);
#pragma unroll 1
        for (u32 at = place.slice * C::kStepBytes; at < end; at += stride) {
            take_step<Codebook>(ring, chunk + tokens_at + at, place.lane, sums);
        }
        C::empty(buffer).arrive();
        buffer = C::after(buffer);
    }
    scales.store(shared, place.thread);
    wait_for_copies<0>();
    __syncwarp();
}

}  // namespace ws

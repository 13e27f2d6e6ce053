// A job for few tokens, with no launch before it. While the first codes travel, the block gathers the activations of
// its own steps, a chunk at a time, and scales each token by the largest value that it has met so far.

#pragma once

#include "gather.cuh"
#include "prefetch.cuh"

namespace ws {

// Up to a bufferful of a job's steps. Each warp gathers a few of the tokens, so the fewer there are, the longer it is.
template <typename V>
class Chunk {
    static constexpr u32 kRows = V::kTokens > 8 ? 4 : 1, kPairs = V::kTokens > 8 ? 4 : 8;
    static_assert(V::kThreads * 2 * kPairs * kRows <= WS_FEW_ACTIVATIONS, "one pass of the block fits the buffer");
    static constexpr u32 kStepPairs = WS_STEP_COLUMNS / 2;
    static_assert(V::kActivationsAt + 2 * WS_FEW_ACTIVATIONS + V::kTokens * kStepRowBytes <= V::kLargestAt, "it fits");

public:
    // Asks for the chunk's columns.
    __device__ __forceinline__ Chunk(const Job &job, const Place &place, u32 first_step)
        : warps(warps_of(job)),
          first_row((place.warp << team_shift(job)) / V::kWarps * kRows),
          first_pair((place.warp & warps - 1) * kWarp),
          gather(job.part.layer, first_step * kStepPairs + first_pair, first_row < job.tokens ? job.end_step * kStepPairs : 0,
                 warps * kWarp, place.lane) {}

    static __device__ __forceinline__ u32 steps(const Job &job) { return warps_of(job) * kWarp * kPairs / kStepPairs; }

    // With one step more than a chunk, neighbouring tokens are in different banks.
    static __device__ __forceinline__ u32 token_bytes(const Job &job) { return (steps(job) + 1) * kStepRowBytes; }

    __device__ __forceinline__ void load_tokens(const WsCall &call) { gather.load_tokens(call, first_row); }

    // Puts the chunk in the buffer. The barrier also shows that every warp has finished with the chunk before.
    __device__ __forceinline__ void publish(const WsCall &call, const Job &job, u32 lane, char *shared) {
        u32 *largest = reinterpret_cast<u32 *>(shared + V::kLargestAt) + first_row;
        u32 magnitudes[kRows];
        gather.weigh(call.x_type, magnitudes);
        u32 mine = magnitudes[0];
#pragma unroll
        for (u32 row = 1; row < kRows; ++row) mine = lane == row ? magnitudes[row] : mine;
        if (lane < kRows) atomicMax(largest + lane, mine);
        __syncthreads();

        float up[kRows];
#pragma unroll
        for (u32 row = 0; row < kRows; ++row) up[row] = Scale{largest[row]}.up();
        u32 *pairs = reinterpret_cast<u32 *>(shared + V::kActivationsAt + first_row * token_bytes(job)) + first_pair + lane;
        gather.round(up, [&](u32 row, u32 pair, u32 bits) {
            pairs[row * token_bytes(job) / sizeof(u32) + pair * warps * kWarp] = bits;
        });
    }

private:
    // The warps form two to this power of teams, each with kRows tokens.
    static __device__ __forceinline__ u32 team_shift(const Job &job) {
        return V::kTokens > 8 ? 2 : (job.tokens > 1) + (job.tokens > 2) + (job.tokens > 4);
    }

    static __device__ __forceinline__ u32 warps_of(const Job &job) { return V::kWarps >> team_shift(job); }

    u32 warps, first_row, first_pair;
    Gather<kPairs, kRows> gather;
};

// The scales of the tokens that a lane has sums of.
template <typename V>
class Scales {
public:
    // Brings the sums of earlier chunks, if there are any, to the scale of the one just published.
    __device__ __forceinline__ void update(const char *shared, u32 lane, bool has_sums, typename V::Sums &sums) {
        const u32 *largest = reinterpret_cast<const u32 *>(shared + V::kLargestAt) + lane % 4 * 2;
#pragma unroll
        for (u32 index = 0; index < V::kTokens / 4; ++index) {
            const u32 eight = index / 2, second = index % 2;
            const Scale before = scales[index];
            scales[index] = {largest[8 * eight + second]};
            if (!has_sums) continue;
            const float ratio = before.down() * scales[index].up();
#pragma unroll
            for (u32 pair = 0; pair < 4; ++pair) sums[eight][pair][second] *= ratio, sums[eight][pair][2 + second] *= ratio;
        }
    }

private:
    Scale scales[V::kTokens / 4] = {};
};

template <typename Codebook, typename V>
__device__ __forceinline__ void accumulate_few(const WsCall &call, const Job &job, const Place &place, char *shared,
                                               typename V::Sums &sums, bool is_first) {
    Chunk<V> opening(job, place, job.first_step);
    Ring<V> ring(job, place, shared);
    if (is_first) prefetch_codes<1>(job, place);
    const auto fill_ring = [&] {
#pragma unroll
        for (u32 slot = 0; slot < kStepsAhead; ++slot) ring.fill(slot), commit_copies();
    };
    if (place.thread < V::kTokens) reinterpret_cast<u32 *>(shared + V::kLargestAt)[place.thread] = 0;
    __syncthreads();

    // Codes go first if there is time to spare. Otherwise the activations must not queue behind them.
    const bool overlaps = kCanOverlap && call.overlaps;
    if (overlaps) fill_ring();
    wait_for_earlier_kernel();
    opening.load_tokens(call);
    if (!overlaps) fill_ring();
    opening.publish(call, job, place.lane, shared);

    Scales<V> scales;
    scales.update(shared, place.lane, false, sums);
#pragma unroll 1
    for (u32 first = job.first_step;;) {
        // Absent tokens repeat the last one.
        const char *fragments[V::kTokens / 8];
#pragma unroll
        for (u32 eight = 0; eight < V::kTokens / 8; ++eight) {
            const u32 token = min(8 * eight + place.lane / 4, job.tokens - 1);
            fragments[eight] = shared + V::kActivationsAt + settled(token * Chunk<V>::token_bytes(job) + place.lane % 4 * 16);
        }
        const u32 steps = min(Chunk<V>::steps(job), job.end_step - first);
        __syncthreads();

#pragma unroll 1
        for (u32 at = place.slice * kStepRowBytes; at < steps * kStepRowBytes; at += place.slices * kStepRowBytes) {
            wait_for_copies<kStepsAhead - 1>();
            __syncwarp();
            const u32 step_width = ring.next_width();
            const char *slot = ring.next_codes();
            ring.advance();
            commit_copies();
            with_width(step_width, [&](auto width) {
                const StepCodes<Codebook, decltype(width)::value> codes(slot, place.lane);
                Tokens<V> x[2];
#pragma unroll
                for (u32 eight = 0; eight < V::kTokens / 8; ++eight) {
                    const uint4 both = *reinterpret_cast<const uint4 *>(fragments[eight] + at);
                    x[0][eight] = {both.x, both.y}, x[1][eight] = {both.z, both.w};
                }
#pragma unroll
                for (u32 group = 0; group < codes.kGroups; ++group) {
                    Weights weights;
                    codes.decode(group, weights);
                    multiply<V>(weights, x[group], sums);
                }
            });
        }

        first += steps;
        if (first == job.end_step) break;
        const Place anew(call.set_shift, V::kWarps);
        Chunk<V> chunk(job, anew, first);
        chunk.load_tokens(call);
        chunk.publish(call, job, anew.lane, shared);
        scales.update(shared, anew.lane, true, sums);
    }
    wait_for_copies<0>();
    __syncwarp();
}

}  // namespace ws

// The main loop: streams a warp's steps through shared memory into the tensor cores.
//
// Each warp has its own ring, with equal slots for all widths, so it neither drains at a change of width nor waits
// for another warp's codes.

#pragma once

#include "decode/step.cuh"
#include "layer.cuh"
#include "work/layers.cuh"

namespace ws {

// One slot is being read, and the others are on their way.
constexpr u32 kStepsAhead = WS_RING_SLOTS - 1;
// What a warp copies with one instruction.
constexpr u32 kWarpCopyBytes = 16 * kWarp;

// A lane's activations for one group: its four columns of one token in each eight.
template <typename V>
using Tokens = uint2[V::kTokens / 8];

template <typename V>
__device__ __forceinline__ void multiply(const Weights &w, const Tokens<V> &x, typename V::TileSums &sums) {
#pragma unroll
    for (u32 row = 0; row < 8; row += 2) {
#pragma unroll
        for (u32 eight = 0; eight < V::kTokens / 8; ++eight) {
            mma(sums[eight][row / 2], {w[row][0], w[row + 1][0], w[row][1], w[row + 1][1]}, x[eight]);
        }
    }
}

// A set that passes the last tile repeats it, and those sums are dropped.
__device__ __forceinline__ WsPointer codes_of(const Job &job, u32 tile_in_set) {
    return codes_of(job.part.layer, min(job.first_tile + tile_in_set, job.part.layer.tiles - 1));
}

// A warp's codes for one job, on their way through its ring.
template <typename V>
class Ring {
public:
    // Asks for the descriptions of the first steps.
    __device__ __forceinline__ Ring(const Job &job, const Place<V> &place, char *shared)
        : table(global<const uint2>(uniform(job.part.layer.steps))),
          next(job.first_step + place.slice),
          end(job.end_step),
          stride(uniform(place.slices)),
          lane_byte(16 * place.lane),
          slots(shared + place.warp * V::kRingBytes) {
#pragma unroll
        for (u32 slot = 0; slot < kStepsAhead; ++slot) first[slot] = describe();
        coming = describe();
#pragma unroll
        for (u32 tile = 0; tile < V::kTiles; ++tile) {
            sources[tile] = settled(codes_of(job, place.tile_in_set + tile) + lane_byte);
        }
    }

    // Starts the copy of one of the first kStepsAhead steps. They go in order.
    __device__ __forceinline__ void fill(u32 slot) { copy(first[slot], slot * V::kSlotBytes); }

    // Moves on to the next step, and starts the copy of a further one into the slot of the last.
    __device__ __forceinline__ void advance() {
        const uint2 step = coming;
        coming = describe();
        copy(step, current);
        current = (current + V::kSlotBytes) % V::kRingBytes;
    }

    // The step that `advance` moves on to.
    __device__ __forceinline__ u32 next_width() const { return widths >> (32 - 4 * kStepsAhead) & 15; }

    __device__ __forceinline__ const char *next_codes() const {
        return slots + (current + V::kSlotBytes) % V::kRingBytes;
    }

private:
    // The next WsStep of this warp, or an empty one after its last.
    __device__ __forceinline__ uint2 describe() {
        const uint2 step = next < end ? table[next] : uint2{};
        next += stride;
        return step;
    }

    // The rest of the slot becomes zeros, so a narrow step with one group needs no other handling.
    __device__ __forceinline__ void copy(uint2 step, u32 slot_start) {
        const u32 target = u32(__cvta_generic_to_shared(slots)) + lane_byte + slot_start;
#pragma unroll
        for (u32 at = 0; at < WS_SLOT_BYTES; at += kWarpCopyBytes) {
            const bool wanted = at + lane_byte + 15 < step.y;
#pragma unroll
            for (u32 tile = 0; tile < V::kTiles; ++tile) {
                copy_async(target + tile * WS_SLOT_BYTES + at, sources[tile] + step.x + at, wanted);
            }
        }
        widths = __funnelshift_r(widths, step.y, 4);
    }

    const uint2 *table;
    WsPointer sources[V::kTiles];
    u32 next, end, stride, lane_byte;
    char *slots;
    uint2 first[kStepsAhead], coming;
    u32 current = kStepsAhead * V::kSlotBytes;
    // A nibble for each slot, the newest on top.
    u32 widths = 0;
};

}  // namespace ws

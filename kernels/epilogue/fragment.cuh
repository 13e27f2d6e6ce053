// A patch is what one warp finishes at a time: the sums of one tile for a few tokens.

#pragma once

#include "ptx/common.cuh"

namespace ws {

// A lane's sums: kLaneRows consecutive rows of kLaneTokens consecutive tokens, by row.
template <u32 kLaneRows, u32 kLaneTokens>
struct Patch {
    static constexpr u32 kRows = kLaneRows, kTokens = kLaneTokens, kQuads = kRows * kTokens / 4;
    float values[kRows * kTokens];

    __device__ __forceinline__ float &at(u32 row, u32 token) { return values[row * kTokens + token]; }

    __device__ __forceinline__ float4 quad(u32 index) const {
        return {values[4 * index], values[4 * index + 1], values[4 * index + 2], values[4 * index + 3]};
    }

    __device__ __forceinline__ void set(u32 index, float4 four) {
        values[4 * index] = four.x, values[4 * index + 1] = four.y;
        values[4 * index + 2] = four.z, values[4 * index + 3] = four.w;
    }

    __device__ __forceinline__ void add(u32 index, float4 four) {
        const float4 before = quad(index);
        set(index, {before.x + four.x, before.y + four.y, before.z + four.z, before.w + four.w});
    }
};

// Eight tokens, just as mma leaves them. That takes the fewest instructions in all.
struct LargePatch : Patch<8, 2> {
    static constexpr u32 kWarpTokens = 8;
    // From a lane to the one with the next rows.
    static constexpr u32 kRowLanes = 4;

    static __device__ __forceinline__ u32 first_token(u32 lane) { return lane % 4 * 2; }

    // A lane's place in shared memory, among each 32 quads of a patch.
    static __device__ __forceinline__ u32 slot(u32, u32 lane) { return lane; }

    // Writes the sums of eight tokens to shared memory.
    static __device__ __forceinline__ void spill(const float (&sums)[4][4], u32 lane, u32, float4 *patches) {
#pragma unroll
        for (u32 pair = 0; pair < 4; ++pair) {
            patches[pair * kWarp + lane] = {sums[pair][0], sums[pair][1], sums[pair][2], sums[pair][3]};
        }
    }
};

// Two tokens, a half of the warp for each. With few tokens, that spreads the work over the most warps.
struct SmallPatch : Patch<4, 1> {
    static constexpr u32 kWarpTokens = 2;
    static constexpr u32 kRowLanes = 1;

    static __device__ __forceinline__ u32 first_token(u32 lane) { return lane / 16; }

    // The XOR keeps the four patches of a spill in different banks.
    static __device__ __forceinline__ u32 slot(u32 patch, u32 lane) { return lane ^ (patch & 1) ^ (patch & 2) << 1; }

    // A patch's second token is written even if it is past the call's `tokens`.
    static __device__ __forceinline__ void spill(const float (&sums)[4][4], u32 lane, u32 tokens, float4 *patches) {
        const u32 patch = lane % 4;
        if (patch * kWarpTokens >= tokens) return;
#pragma unroll
        for (u32 half = 0; half < 2; ++half) {
            float4 *mine = patches + patch * kWarp + slot(patch, lane / 4 * 2 + half);
            const float(&low)[4] = sums[2 * half], (&high)[4] = sums[2 * half + 1];
            mine[0] = {low[0], low[2], high[0], high[2]};
            mine[16] = {low[1], low[3], high[1], high[3]};
        }
    }
};

}  // namespace ws

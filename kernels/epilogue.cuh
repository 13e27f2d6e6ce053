// From a block's sums to outputs: adds the slices and the splits in a fixed order, then unrotates and scales.

#pragma once

#include "pipeline.cuh"
#include "rotation.cuh"

namespace ws {

constexpr u32 kBlockOutputs = WS_BLOCK_TILES * WS_TILE;
// The padding spreads the tokens of one store over the banks.
constexpr u32 kTokenStride = kBlockOutputs + 4;
// In the last step a warp takes one token, and a lane every 32nd output of the block.
constexpr u32 kLaneOutputs = kBlockOutputs / kWarp;

// Where a position's total is kept. A lane stores four positions at a time and later loads one; with the halves of
// each eight apart like this, neither has a bank conflict.
__device__ __forceinline__ u32 slot_of(u32 position) {
    const u32 half = position / 4 % 2;
    return position / WS_TILE * WS_TILE + 32 * half + (position % WS_TILE / 8 * 4 + position % 4 ^ 16 * half);
}

// Leaves the block's totals in shared memory, by token and then by position.
template <u32 kTokens>
__device__ __forceinline__ void add_slices(const Place<kTokens> &place, const Sums<kTokens> &sums, float *totals) {
    static_assert(kTokens * kTokenStride * sizeof(float) <= kSharedBytes<kTokens>, "the totals reuse the pipeline");
    float *mine = totals + place.lane % 4 * 2 * kTokenStride;
    const u32 first_position = place.tile_in_block * WS_TILE + place.lane / 4 * 8;
#pragma unroll
    for (u32 slice = 0; slice < WS_BLOCK_SLICES; ++slice) {
        if (place.slice == slice) {
#pragma unroll
            for (u32 index = 0; index < kTokens / 2; ++index) {
                const u32 eight = index / 4, token = index / 2 % 2, pair = index % 2 * 2;
                auto &total = *reinterpret_cast<float4 *>(mine + (8 * eight + token) * kTokenStride + slot_of(first_position + 2 * pair));
                const float4 before = slice == 0 ? float4{} : total;
                total = {before.x + sums[eight][pair][token], before.y + sums[eight][pair][2 + token],
                         before.z + sums[eight][pair + 1][token], before.w + sums[eight][pair + 1][2 + token]};
            }
        }
        __syncthreads();
    }
}

// Whether every other split of these outputs has already stored its partial sums. Only an integer counter is
// atomic: the block that happens to be last adds the partials in the order of the splits, so the bits never vary.
__device__ __forceinline__ bool arrives_last(const WsCall &call) {
    __threadfence();
    __syncthreads();
    bool last = false;
    if (threadIdx.x == 0) {
        __threadfence();
        last = atomicAdd(global<u32>(call.arrivals) + blockIdx.x * gridDim.y + blockIdx.y, 1) == gridDim.z - 1;
        __threadfence();
    }
    return __syncthreads_or(last);
}

__device__ __forceinline__ void store_token(const WsCall &call, u32 token, u32 lane, float (&values)[kLaneOutputs]) {
    const WsLayer &layer = call.layer;
    const WsToken info = global<const WsToken>(call.token_info)[token];
#pragma unroll
    for (u32 i = 0; i < kLaneOutputs; i += 2) {
        values[i] -= info.offset, values[i + 1] -= info.offset;
        hadamard(lane, values[i], values[i + 1]);
    }
#pragma unroll
    for (u32 i = 0; i < kLaneOutputs; ++i) {
        // Positions before a slice's first output wrap around to large numbers.
        const u32 output = blockIdx.y * kBlockOutputs + i * kWarp + lane - layer.first_row;
        if (output < layer.out_features) {
            const float bias = call.bias ? global<const float>(call.bias)[output] : 0.0f;
            const float value = fmaf(values[i] * global<const float>(layer.factors)[output], info.scale, bias);
            store_float(call.y, call.y_type, token * call.y_stride + output, value);
        }
    }
}

template <u32 kTokens>
__device__ __forceinline__ void epilogue(const WsCall &call, const Place<kTokens> &place, const Sums<kTokens> &sums,
                                         float *totals) {
    add_slices(place, sums, totals);
    constexpr u32 kWarps = WS_BLOCK_THREADS / kWarp;
    const u32 warp = threadIdx.x / kWarp, splits = gridDim.z, positions = call.layer.tiles * WS_TILE;
    const u32 first_position = blockIdx.y * kBlockOutputs + place.lane;
    const auto exists = [&](u32 i) { return first_position + i * kWarp < positions; };
    const auto total = [&](u32 token, u32 i) { return totals[token * kTokenStride + slot_of(i * kWarp + place.lane)]; };
    const auto partials = [&](u32 split, u32 token) {
        return global<float>(call.partials) + (u64(split) * call.tokens + place.first_token + token) * positions + first_position;
    };

    // Partial sums go through L2, the one cache that all blocks share.
    if (splits > 1) {
        for (u32 token = warp; token < place.tokens; token += kWarps) {
#pragma unroll
            for (u32 i = 0; i < kLaneOutputs; ++i) {
                if (exists(i)) __stcg(partials(blockIdx.z, token) + i * kWarp, total(token, i));
            }
        }
        if (!arrives_last(call)) return;
    }
    for (u32 token = warp; token < place.tokens; token += kWarps) {
        float values[kLaneOutputs];
#pragma unroll
        for (u32 i = 0; i < kLaneOutputs; ++i) values[i] = splits > 1 ? 0.0f : total(token, i);
        // Several splits' loads are issued before the first is used, or each would cost a trip to L2.
        constexpr u32 kTogether = 8;
        for (u32 first = 0; splits > 1 && first < splits; first += kTogether) {
            float loaded[kTogether][kLaneOutputs];
#pragma unroll
            for (u32 index = 0; index < kTogether * kLaneOutputs; ++index) {
                const u32 split = index / kLaneOutputs, i = index % kLaneOutputs;
                loaded[split][i] = first + split < splits && exists(i) ? __ldcg(partials(first + split, token) + i * kWarp) : 0.0f;
            }
#pragma unroll
            for (u32 index = 0; index < kTogether * kLaneOutputs; ++index) {
                values[index % kLaneOutputs] += loaded[index / kLaneOutputs][index % kLaneOutputs];
            }
        }
        store_token(call, place.first_token + token, place.lane, values);
    }
}

}  // namespace ws

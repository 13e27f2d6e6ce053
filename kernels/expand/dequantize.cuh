// Expands a layer to dense weights, or looks rows up in it. A block takes one tile and a strip of consecutive
// channels, so that its stores are coalesced although the columns are stored by width.

#pragma once

#include "decode/step.cuh"
#include "ptx/floats.cuh"
#include "layer.cuh"
#include "epilogue/rotation.cuh"

namespace ws {

// Each channel's positions, before the rotation. The padding puts neighbouring channels in different banks.
using Strip = float4[WS_STRIP][WS_TILE / 4 + 1];

// Adds those of a lane's four columns of a group that have a bit in `wanted`.
__device__ __forceinline__ void add_group(const Weights &weights, uint4 four, u32 wanted, u32 lane, Strip &strip) {
    const u32 columns[4] = {four.x, four.y, four.z, four.w};
#pragma unroll
    for (u32 index = 0; index < 4; ++index) {
        if (!(wanted >> index & 1)) continue;
        const float alpha = alpha_of(columns[index]);
        const auto level = [&](u32 row) { return low_of(weights[row][index / 2] >> 16 * (index % 2)); };
#pragma unroll
        for (u32 row = 0; row < 8; row += 4) {
            float4 &total = strip[channel_of(columns[index]) % WS_STRIP][row / 4 * 8 + lane / 4];
            total = {fmaf(alpha, level(row), total.x), fmaf(alpha, level(row + 1), total.y),
                     fmaf(alpha, level(row + 2), total.z), fmaf(alpha, level(row + 3), total.w)};
        }
    }
}

template <typename Codebook>
__device__ __forceinline__ void add_piece(const WsLayer &layer, WsPointer codes, WsPiece piece, Strip &strip) {
    const u32 lane = threadIdx.x % kWarp, quarter = lane % 4;
    const uint4 *table = global<const uint4>(layer.columns) + piece.step_index * 8 + 2 * quarter;
    const uint4 columns[2] = {table[0], table[1]};
    Weights weights[2] = {};
    with_width(piece.step.bytes_and_width % 16, [&](auto width) {
        constexpr u32 kWidth = decltype(width)::value;
        // A step with one group reads it twice.
        const u32 second = piece.step.bytes_and_width - kWidth - kWidth * WS_GROUP_BYTES_PER_BIT;
        Words<kWidth> words;
        load_step(global<const char>(codes + piece.step.first_byte), lane, words, second);
        Codebook::decode(words, lane, reinterpret_cast<StepWeights<kWidth> &>(weights));
    });
#pragma unroll
    for (u32 group = 0; group < 2; ++group) {
        add_group(weights[group], columns[group], piece.columns >> WS_GROUP * group + 4 * quarter, lane, strip);
    }
}

// Gives each thread of the block one channel of a tile, rotated but without the row factors.
template <typename Codebook>
__device__ __forceinline__ void expand(const WsLayer &layer, u32 tile, u32 strip_index, float (&values)[WS_TILE]) {
    __shared__ Strip strip;
    const u32 *bounds = global<const u32>(layer.strips) + strip_index * layer.copies;
    const u32 warp = uniform(threadIdx.x / kWarp);
#pragma unroll
    for (u32 quad = 0; quad < WS_TILE / 4; ++quad) strip[threadIdx.x][quad] = {};
    __syncthreads();

    // The copies of one channel add to the same place, so they take turns.
    for (u32 copy = 0; copy < layer.copies; ++copy) {
        for (u32 piece = bounds[copy] + warp; piece < bounds[copy + 1]; piece += WS_STRIP / kWarp) {
            add_piece<Codebook>(layer, codes_of(layer, tile), global<const WsPiece>(layer.pieces)[piece], strip);
        }
        __syncthreads();
    }

#pragma unroll
    for (u32 quad = 0; quad < WS_TILE / 4; ++quad) {
        const float4 four = strip[threadIdx.x][quad % 2 * 8 + quad / 2];
        values[4 * quad] = four.x, values[4 * quad + 1] = four.y;
        values[4 * quad + 2] = four.z, values[4 * quad + 3] = four.w;
    }
    hadamard(values);
}

// The grid is tiles by strips.
template <typename Codebook>
__device__ __forceinline__ void dequantize(const WsExpand &call) {
    __shared__ float factors[WS_TILE];
    const WsLayer &layer = call.layer;
    if (threadIdx.x < WS_TILE) {
        factors[threadIdx.x] = global<const float>(layer.factors)[blockIdx.x * WS_TILE + threadIdx.x];
    }
    float values[WS_TILE];
    expand<Codebook>(layer, blockIdx.x, blockIdx.y, values);

    const u32 channel = blockIdx.y * WS_STRIP + threadIdx.x;
    if (channel >= layer.in_features) return;
    with_type(call.dense_type, [&](auto zero) {
        using Float = decltype(zero);
        // Positions before a slice's first output wrap around to large numbers.
        const u32 first = blockIdx.x * WS_TILE - layer.first_row;
        Float *column = global<Float>(call.dense) + static_cast<long long>(int(first)) * layer.in_features + channel;
#pragma unroll
        for (u32 row = 0; row < WS_TILE; ++row) {
            if (first + row < layer.out_features) column[row * layer.in_features] = Float(values[row] * factors[row]);
        }
    });
}

// The grid is ids by strips. An id that is no output gives zeros.
template <typename Codebook>
__device__ __forceinline__ void lookup(const WsExpand &call) {
    const WsLayer &layer = call.layer;
    const u64 id = global<const u64>(call.ids)[blockIdx.x];
    float value = 0.0f;
    if (id < layer.out_features) {
        const u32 position = u32(id) + layer.first_row;
        float values[WS_TILE];
        expand<Codebook>(layer, position / WS_TILE, blockIdx.y, values);
#pragma unroll
        for (u32 row = 0; row < WS_TILE; ++row) value = row == position % WS_TILE ? values[row] : value;
        value *= global<const float>(layer.factors)[position];
    }

    const u32 channel = blockIdx.y * WS_STRIP + threadIdx.x;
    const u64 index = u64(blockIdx.x) * layer.in_features + channel;
    if (channel < layer.in_features) store_float(call.dense + index * size_of(call.dense_type), call.dense_type, value);
}

}  // namespace ws

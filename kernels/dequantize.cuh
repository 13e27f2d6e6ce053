// Expands a layer to a dense matrix. A block takes one tile and a strip of consecutive channels, so that its
// stores are coalesced although the columns are stored by width.

#pragma once

#include "column.cuh"
#include "decode.cuh"
#include "rotation.cuh"

namespace ws {

// The odd stride lets a warp read along either axis without bank conflicts.
using Strip = float[WS_STRIP][WS_TILE + 1];

// Adds to the strip the columns of one group that lie in it and are the given copy of their channel.
template <Codebook kCodebook, u32 kWidth>
__device__ __forceinline__ void add_group(const WsLayer &layer, const WsSegment &segment, u32 group, u32 copy,
                                          Strip &strip) {
    const u32 lane = threadIdx.x % kWarp;
    const char *codes = global<const char>(layer.codes) + u64(blockIdx.x) * layer.tile_bytes + segment.first_byte;
    Weights weights;
    decode<kCodebook, kWidth>(codes + (group - segment.first_group) * kWidth * WS_GROUP_BYTES_PER_BIT, lane, weights);
#pragma unroll
    for (u32 index = 0; index < 4; ++index) {
        const Column column = load_column(layer, group * WS_GROUP + lane % 4 * 4 + index);
        if (column.alpha == 0.0f || column.copy != copy || column.channel / WS_STRIP != blockIdx.y) continue;
#pragma unroll
        for (u32 row = 0; row < 8; ++row) {
            const float value = __half2float(__ushort_as_half(weights[row][index / 2] >> 16 * (index % 2) & 0xffff));
            strip[column.channel % WS_STRIP][lane / 4 * 8 + row] += column.alpha * (value - column.offset);
        }
    }
}

template <Codebook kCodebook>
__device__ __forceinline__ void dequantize(const WsExpand &call) {
    __shared__ Strip strip;
    constexpr u32 kWarps = WS_STRIP_THREADS / kWarp;
    const WsLayer &layer = call.layer;
    const u32 lane = threadIdx.x % kWarp, warp = threadIdx.x / kWarp;
    for (u32 channel = warp; channel < WS_STRIP; channel += kWarps) strip[channel][lane] = strip[channel][lane + kWarp] = 0;
    __syncthreads();

    // The copies of one channel add to the same place, so they take turns.
    const u32 *bounds = global<const u32>(layer.strips) + blockIdx.y * WS_MAX_WIDTH;
    for (u32 copy = 0; copy < layer.copies; ++copy) {
        for (u32 index = 0; index < layer.segment_count; ++index) {
            const WsSegment &segment = layer.segments[index];
            const u32 first = bounds[index], end = bounds[WS_MAX_WIDTH + index];
            for (u32 group = first / WS_GROUP + (warp + 3 * index) % kWarps; first < end && group * WS_GROUP < end; group += kWarps) {
                with_width(segment.width, [&](auto width) {
                    add_group<kCodebook, decltype(width)::value>(layer, segment, group, copy, strip);
                });
            }
        }
        __syncthreads();
    }

    for (u32 channel = warp; channel < WS_STRIP; channel += kWarps) {
        float low = strip[channel][lane], high = strip[channel][lane + kWarp];
        hadamard(lane, low, high);
        strip[channel][lane] = low, strip[channel][lane + kWarp] = high;
    }
    __syncthreads();

    for (u32 position = warp; position < WS_TILE; position += kWarps) {
        const u32 output = blockIdx.x * WS_TILE + position - layer.first_row;
        if (output >= layer.out_features) continue;
        const float factor = global<const float>(layer.factors)[output];
        for (u32 channel = blockIdx.y * WS_STRIP + lane; channel < min(layer.in_features, (blockIdx.y + 1) * WS_STRIP); channel += kWarp) {
            store_float(call.dense, call.dense_type, u64(output) * layer.in_features + channel,
                        factor * strip[channel % WS_STRIP][position]);
        }
    }
}

}  // namespace ws

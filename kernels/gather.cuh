// From the caller's activations to the order of a layer's columns, with the alphas applied. The main loop then has
// no scales at all.

#pragma once

#include "floats.cuh"
#include "layer.cuh"

namespace ws {

// A thread's share of a stretch of columns: up to kPairs pairs, `stride` pairs apart, of kRows tokens. Each stage
// issues all of its loads before it uses one, so the whole costs two trips to memory.
template <u32 kPairs, u32 kRows>
class Gather {
public:
    // `warp_pair` is the first pair of the warp's first lane.
    __device__ __forceinline__ Gather(const WsLayer &layer, u32 warp_pair, u32 end_pair, u32 stride, u32 lane)
        : left(int(end_pair - warp_pair)), stride(stride) {
        const WsPointer first = element(layer.columns, warp_pair + lane, sizeof(uint2));
#pragma unroll
        for (u32 pair = 0; pair < kPairs; ++pair) {
            columns[pair] = {kNoColumn, kNoColumn};
            load_if(columns[pair], element(first, stride, pair * sizeof(uint2)), int(pair * stride + lane) < left);
        }
    }

    // Loads the bits of tokens from `first` on. Any past the call's last repeat it. These are plain loads, since the
    // kernel before may have overlapped this one.
    __device__ __forceinline__ void load_tokens(const WsCall &call, u32 first) {
        if (call.x_type == WS_F32) load<u32>(call, first);
        else load<u16>(call, first);
    }

    // Applies the alphas, and gives the largest magnitude that the warp has of each token.
    __device__ __forceinline__ void weigh(u32 type, u32 (&magnitudes)[kRows]) {
        float largest[kRows] = {};
        if (type == WS_BF16) weigh(largest, [](u32 bits) { return __uint_as_float(bits << 16); });
        else if (type == WS_F16) weigh(largest, [](u32 bits) { return low_of(bits); });
        else weigh(largest, [](u32 bits) { return __uint_as_float(bits); });
#pragma unroll
        for (u32 row = 0; row < kRows; ++row) {
            magnitudes[row] = __reduce_max_sync(kAllLanes, __float_as_uint(largest[row]));
        }
    }

    // Calls `store` with each row, pair and its f16s. Lanes past the end, in a warp that is not, have zeros.
    template <typename Store>
    __device__ __forceinline__ void round(const float (&up)[kRows], Store store) const {
        for_pairs([&](u32 pair) {
#pragma unroll
            for (u32 row = 0; row < kRows; ++row) {
                store(row, pair, pack(WS_F16, values[pair][row].x * up[row], values[pair][row].y * up[row]));
            }
        });
    }

private:
    // The pairs that any lane of the warp has.
    template <u32 kPair = 0, typename Action>
    __device__ __forceinline__ void for_pairs(Action action) const {
        if constexpr (kPair < kPairs) {
            if (int(kPair * stride) >= left) return;
            action(kPair);
            for_pairs<kPair + 1>(action);
        }
    }

    template <typename Bits>
    __device__ __forceinline__ void load(const WsCall &call, u32 first) {
        WsPointer tokens[kRows];
#pragma unroll
        for (u32 row = 0; row < kRows; ++row) {
            tokens[row] = call.x + min(per_lane(first) + row, call.tokens - 1) * call.x_row_bytes;
        }
        const auto bits = [&](u32 row, u32 column) {
            return __uint_as_float(*global<const Bits>(element(tokens[row], channel_of(column), call.x_size)));
        };
        for_pairs([&](u32 pair) {
#pragma unroll
            for (u32 row = 0; row < kRows; ++row) {
                values[pair][row] = {bits(row, columns[pair].x), bits(row, columns[pair].y)};
            }
        });
    }

    template <typename Widen>
    __device__ __forceinline__ void weigh(float (&largest)[kRows], Widen widen) {
        for_pairs([&](u32 pair) {
            const float2 alphas = {alpha_of(columns[pair].x), alpha_of(columns[pair].y)};
#pragma unroll
            for (u32 row = 0; row < kRows; ++row) {
                float2 &value = values[pair][row];
                value = {widen(__float_as_uint(value.x)) * alphas.x, widen(__float_as_uint(value.y)) * alphas.y};
                largest[row] = max_or_nan(largest[row], max_or_nan(fabsf(value.x), fabsf(value.y)));
            }
        });
    }

    int left;
    u32 stride;
    uint2 columns[kPairs];
    // Left undefined, the pairs that are skipped would hold their registers throughout the kernel.
    float2 values[kPairs][kRows] = {};
};

}  // namespace ws

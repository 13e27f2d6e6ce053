// From the caller's activations to the order of a layer's columns, with the alphas applied. The main loop then has
// no scales at all.

#pragma once

#include "ptx/floats.cuh"
#include "layer.cuh"

namespace ws {

// A lane's share of a stretch of a layer's columns: kPairs pairs, `stride` pairs apart.
template <u32 kPairs>
struct Columns {
    uint2 pairs[kPairs];

    __device__ __forceinline__ Columns(WsPointer table, u32 first_pair, u32 end_pair, u32 stride) {
        const WsPointer first = table + first_pair * sizeof(uint2);
#pragma unroll
        for (u32 pair = 0; pair < kPairs; ++pair) {
            pairs[pair] = {kNoColumn, kNoColumn};
            load_if(pairs[pair], first + pair * stride * sizeof(uint2), first_pair + pair * stride < end_pair);
        }
    }
};

// Where a token's activations are. Any past the call's last repeat it.
__device__ __forceinline__ WsPointer input_of(const WsCall &call, u32 token) {
    return call.x + min(token, call.tokens - 1) * call.x_row_bytes;
}

// The values of kRows tokens at those columns. All loads are issued before one is used.
template <u32 kPairs, u32 kRows>
class Gather {
public:
    // Takes the tokens from `first` on. Only `pairs` of the pairs are wanted.
    // These are plain loads, since the kernel before may have overlapped this one.
    template <typename Call>
    __device__ __forceinline__ Gather(const Call &call, const Columns<kPairs> &columns, u32 first, u32 pairs = kPairs)
        : pairs(pairs) {
        if (call.x_type == WS_F32) load<u32>(call, columns, first);
        else load<u16>(call, columns, first);
    }

    // Applies the alphas, and gives the largest magnitude that the warp has of each token.
    __device__ __forceinline__ void weigh(u32 type, const Columns<kPairs> &columns, u32 (&magnitudes)[kRows]) {
        float largest[kRows] = {};
        if (type == WS_BF16) weigh(columns, largest, [](u32 bits) { return __uint_as_float(bits << 16); });
        else if (type == WS_F16) weigh(columns, largest, [](u32 bits) { return low_of(bits); });
        else weigh(columns, largest, [](u32 bits) { return __uint_as_float(bits); });
#pragma unroll
        for (u32 row = 0; row < kRows; ++row) {
            magnitudes[row] = __reduce_max_sync(kAllLanes, __float_as_uint(largest[row]));
        }
    }

    // Calls `store` with each row, each pair and its f16s.
    template <typename Store>
    __device__ __forceinline__ void round(const Scale (&scales)[kRows], Store store) const {
        up_to<kPairs>(pairs, [&](u32 pair) {
#pragma unroll
            for (u32 row = 0; row < kRows; ++row) {
                const float up = scales[row].up();
                store(row, pair, pack(WS_F16, values[pair][row].x * up, values[pair][row].y * up));
            }
        });
    }

private:
    template <typename Bits, typename Call>
    __device__ __forceinline__ void load(const Call &call, const Columns<kPairs> &columns, u32 first) {
        // Were the sizes known to be equal, the rows would share one product and each take two additions.
        WsPointer tokens[kRows];
        u32 sizes[kRows];
#pragma unroll
        for (u32 row = 0; row < kRows; ++row) {
            tokens[row] = settled(input_of(call, per_lane(first) + row));
            sizes[row] = settled(call.x_size + row * threadIdx.y);
        }
        const auto bits = [&](u32 row, u32 column) {
            return __uint_as_float(*global<const Bits>(element(tokens[row], channel_of(column), sizes[row])));
        };
        up_to<kPairs>(pairs, [&](u32 pair) {
#pragma unroll
            for (u32 row = 0; row < kRows; ++row) {
                values[pair][row] = {bits(row, columns.pairs[pair].x), bits(row, columns.pairs[pair].y)};
            }
        });
    }

    template <typename Widen>
    __device__ __forceinline__ void weigh(const Columns<kPairs> &columns, float (&largest)[kRows], Widen widen) {
        up_to<kPairs>(pairs, [&](u32 pair) {
            const float2 alphas = {alpha_of(columns.pairs[pair].x), alpha_of(columns.pairs[pair].y)};
#pragma unroll
            for (u32 row = 0; row < kRows; ++row) {
                float2 &value = values[pair][row];
                value = {widen(__float_as_uint(value.x)) * alphas.x, widen(__float_as_uint(value.y)) * alphas.y};
                largest[row] = max_or_nan(largest[row], max_or_nan(fabsf(value.x), fabsf(value.y)));
            }
        });
    }

    u32 pairs;
    float2 values[kPairs][kRows] = {};
};

}  // namespace ws

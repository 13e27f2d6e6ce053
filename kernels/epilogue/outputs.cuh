// From finished sums to outputs: unrotates, scales, adds the bias and stores.

#pragma once

#include "ptx/floats.cuh"
#include "epilogue/fragment.cuh"
#include "epilogue/rotation.cuh"
#include "work/layers.cuh"

namespace ws {

// The row of y that one of a job's tokens goes to, from the job's first.
__device__ __forceinline__ u32 output_row(const WsCall &, u32 token) { return token; }

// A lane's outputs of a tile. Their factors are asked for at once, and travel while the sums are added.
template <typename P, typename Call = WsCall>
class Outputs {
    static constexpr u32 kRows = P::kRows, kTokens = P::kTokens;

public:
    __device__ __forceinline__ Outputs(const Call &call, const Job &job, u32 tile_in_set, u32 lane)
        : call(call), lane(lane), outputs(job.part.layer.out_features) {
        const WsLayer &layer = job.part.layer;
        const u32 position = (job.first_tile + tile_in_set) * WS_TILE + lane / P::kRowLanes * kRows % WS_TILE;
        const float4 *table = global<const float4>(layer.factors) + min(position, layer.tiles * WS_TILE - kRows) / 4;
#pragma unroll
        for (u32 quad = 0; quad < kRows / 4; ++quad) factors.set(quad, table[quad]);

        // Positions before a slice's first output wrap around to large numbers.
        first = position - layer.first_row;
        const long long output = static_cast<long long>(job.part.first_output) + int(first);
        if (call.bias) {
            const float *bias = global<const float>(call.bias) + output;
#pragma unroll
            for (u32 row = 0; row < kRows; ++row) biases[row] = first + row < outputs ? bias[row] : 0.0f;
        }
        start = call.y + job.first_token * call.y_row_bytes + output * call.y_size;
        const bool is_aligned = (u32(start | call.y_row_bytes) & min(kRows * call.y_size, 16u) - 1) == 0;
        is_whole = is_aligned && first < outputs && first + kRows - 1 < outputs;
    }

    // Stores the lane's tokens from `token` on, if they are below `end`. The whole warp calls this together.
    __device__ __forceinline__ void store(P &patch, u32 token, u32 end) const {
        float rows[kTokens][kRows];
#pragma unroll
        for (u32 second = 0; second < kTokens; ++second) {
#pragma unroll
            for (u32 row = 0; row < kRows; ++row) rows[second][row] = patch.at(row, second);
            hadamard_across<P::kRowLanes>(lane, rows[second]);
#pragma unroll
            for (u32 row = 0; row < kRows; ++row) {
                rows[second][row] = fmaf(rows[second][row], factors.values[row], biases[row]);
            }
        }

#pragma unroll
        for (u32 second = 0; second < kTokens; ++second) {
            const WsPointer address = start + output_row(call, token + second) * call.y_row_bytes;
            if (token + second >= end) continue;
            if (is_whole) store_floats(address, call.y_type, rows[second]);
            else store_apart(address, rows[second]);
        }
    }

private:
    // For the ends of a layer, and for rows that are not aligned. It is rare, so it is kept short.
    __device__ __forceinline__ void store_apart(WsPointer address, float (&values)[kRows]) const {
#pragma unroll 1
        for (u32 row = 0; row < kRows; ++row) {
            if (first + row < outputs) store_float(address + row * call.y_size, call.y_type, values[0]);
#pragma unroll
            for (u32 index = 0; index < kRows - 1; ++index) values[index] = values[index + 1];
        }
    }

    const Call &call;
    u32 lane, outputs, first;
    WsPointer start;
    Patch<kRows, 1> factors;
    float biases[kRows] = {};
    bool is_whole;
};

}  // namespace ws

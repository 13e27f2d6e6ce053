// From a job's sums to outputs: adds the slices and then the blocks, both in a fixed order, unrotates and scales.
//
// No block waits for another. Each leaves its partial sums in L2 and counts itself, and the one that happens to be
// last adds them all. Only that integer count is atomic, so the bits never vary.

#pragma once

#include "floats.cuh"
#include "rotation.cuh"
#include "schedule.cuh"

namespace ws {

// Four consecutive positions of a tile. A thread keeps to one of these, and goes through the tokens.
constexpr u32 kTileQuads = WS_TILE / 4;

__device__ __forceinline__ void add(float4 &total, float4 term) {
    total = {total.x + term.x, total.y + term.y, total.z + term.z, total.w + term.w};
}

// A thread's four outputs. Their factors are asked for at once, and travel while its sums are added.
class Outputs {
public:
    __device__ __forceinline__ Outputs(const WsCall &call, const Job &job, u32 quad) : call(call), quad(quad) {
        const WsLayer &layer = job.part.layer;
        const u32 position = job.first_tile * WS_TILE + 4 * quad;
        factors = global<const float4>(layer.factors)[min(position / 4, layer.tiles * kTileQuads - 1)];

        // Positions before a slice's first output wrap around to large numbers.
        const u32 first = position - layer.first_row;
        const long long output = static_cast<long long>(job.part.first_output) + int(first);
#pragma unroll
        for (u32 index = 0; index < 4; ++index) {
            exists[index] = first + index < layer.out_features;
            biases[index] = call.bias && exists[index] ? global<const float>(call.bias)[output + index] : 0.0f;
        }
        start = call.y + job.first_token * call.y_row_bytes + output * call.y_size;
    }

    // The whole warp must call this together.
    __device__ __forceinline__ void store(u32 token, bool wanted, float4 total) const {
        float v[4] = {total.x, total.y, total.z, total.w};
        hadamard_across(quad, v);
        v[0] = fmaf(v[0], factors.x, biases[0]), v[1] = fmaf(v[1], factors.y, biases[1]);
        v[2] = fmaf(v[2], factors.z, biases[2]), v[3] = fmaf(v[3], factors.w, biases[3]);
        if (!wanted) return;

        const u32 size = call.y_size;
        const WsPointer address = start + token * call.y_row_bytes;
        if (exists[0] && exists[3] && (u32(address) & 4 * size - 1) == 0) {
            return store_floats(address, call.y_type, {v[0], v[1], v[2], v[3]});
        }
#pragma unroll
        for (u32 index = 0; index < 4; ++index) {
            if (exists[index]) store_float(address + index * size, call.y_type, v[index]);
        }
    }

private:
    const WsCall &call;
    u32 quad;
    WsPointer start;
    float4 factors;
    float biases[4];
    bool exists[4];
};

template <typename V>
class Epilogue {
    // Sums pass through shared memory this many tokens at a time. For few tokens, a warp's take its own ring's place.
    static constexpr u32 kPassTokens = V::kGathers ? V::kTokens : 32;
    static constexpr u32 kWarpQuads = (V::kGathers ? WS_FEW_TOKENS : kPassTokens) * kTileQuads;
    static_assert(!V::kGathers || kWarpQuads * sizeof(float4) == V::kRingBytes, "the sums replace the ring");
    static_assert(V::kWarps * kWarpQuads * sizeof(float4) <= V::kLargestAt, "the sums fit");

public:
    __device__ __forceinline__ Epilogue(const WsCall &call, const Job &job, char *shared)
        : call(call),
          job(job),
          place(call.set_shift, V::kWarps),
          totals(reinterpret_cast<float4 *>(shared)),
          largest(reinterpret_cast<const u32 *>(shared + V::kLargestAt)),
          set_quads(kTileQuads << call.set_shift),
          quad(place.thread & set_quads - 1),
          my_token(place.thread / kTileQuads >> call.set_shift),
          warp_token(2 * place.warp >> call.set_shift),
          token_stride(2 * place.slices),
          first_block(divide(job.item_start, call.share)),
          blocks(divide(job.item_end - 1, call.share) - first_block + 1) {}

    __device__ __forceinline__ void run(const typename V::Sums &sums) const {
#pragma unroll
        for (u32 first = 0; first < V::kTokens; first += kPassTokens) {
            if (first > 0 && first >= job.tokens) break;
            if (!V::kGathers) __syncthreads();
            spill(sums, first);
            __syncthreads();

            const u32 count = min(kPassTokens, job.tokens - first);
            if (warp_token >= count) continue;
            if (blocks == 1) finish(first, count);
            else leave(first, count);
        }
        if (blocks == 1) return;

        __syncthreads();
        const bool is_last = place.thread == V::kThreads - 1 && count_block();
        const Outputs outputs(call, job, quad);
        if (uniform(u32(__syncthreads_or(is_last))) && warp_token < job.tokens) join(outputs);
    }

private:
    // Where a quad of a token is among a warp's sums. The XOR keeps stores and loads free of bank conflicts.
    static __device__ __forceinline__ u32 slot_of(u32 token, u32 quad_in_tile) {
        return token * kTileQuads + (quad_in_tile ^ (token >> 1 & 1) ^ (token & 4));
    }

    __device__ __forceinline__ void spill(const typename V::Sums &sums, u32 first) const {
        const u32 lane_token = place.lane % 4 * 2;
#pragma unroll
        for (u32 half = 0; half < 2; ++half) {
            float4 *mine = totals + place.warp * kWarpQuads + slot_of(lane_token, place.lane / 4 * 2 + half);
#pragma unroll
            for (u32 index = 0; index < kPassTokens / 4; ++index) {
                const u32 eight = first / 8 + index / 2, second = index % 2, token = index / 2 * 8 + second;
                const float(&low)[4] = sums[eight][2 * half], (&high)[4] = sums[eight][2 * half + 1];
                const float4 four = {low[second], low[2 + second], high[second], high[2 + second]};
                if (first + token + lane_token < job.tokens) mine[token * kTileQuads] = four;
            }
        }
    }

    // This thread's quad of a token of the pass, over all slices and at its true scale.
    __device__ __forceinline__ float4 add_slices(u32 first, u32 token) const {
        const float4 *term = totals + quad / kTileQuads * kWarpQuads + slot_of(token, quad % kTileQuads);
        const u32 stride = kWarpQuads << call.set_shift;
        const float down = Scale{largest[first + token]}.down();
        float4 total = term[0];
        // Each doubling of the slices is one batch of loads.
#pragma unroll
        for (u32 batch = 1; batch < V::kWarps; batch *= 2) {
            if (batch >= place.slices) break;
#pragma unroll
            for (u32 slice = batch; slice < 2 * batch; ++slice) add(total, term[slice * stride]);
        }
        return {total.x * down, total.y * down, total.z * down, total.w * down};
    }

    // Stores the outputs of a pass, for an item that is all this block's.
    __device__ __forceinline__ void finish(u32 first, u32 count) const {
        const Outputs outputs(call, job, quad);
#pragma unroll 1
        for (u32 turn = 0; turn + warp_token < count; turn += token_stride) {
            const u32 token = min(turn + my_token, count - 1);
            outputs.store(first + token, turn + my_token < count, add_slices(first, token));
        }
    }

    // Leaves the sums of a pass in L2.
    __device__ __forceinline__ void leave(u32 first, u32 count) const {
        float4 *room = global<float4>(room_of(blockIdx.x, blockIdx.x == first_block));
#pragma unroll 1
        for (u32 token = my_token; token < count; token += token_stride) {
            __stcg(room + (first + token) * set_quads, add_slices(first, token));
        }
    }

    __device__ __forceinline__ u32 room_bytes() const {
        return min(V::kTokens, call.tokens) * set_quads * u32(sizeof(float4));
    }

    // A block has two rooms: for a job that goes on from the block before it, and for one that begins an item.
    __device__ __forceinline__ WsPointer room_of(u32 block, bool begins) const {
        return call.partials + ((2 * block + begins) * room_bytes() + quad * u32(sizeof(float4)));
    }

    // Whether every other block of the item has already left its sums.
    __device__ __forceinline__ bool count_block() const {
        return count_around(call.counters + first_block * sizeof(u32), blocks - 1) == blocks - 1;
    }

    // Adds the sums of all the item's blocks. Many loads go out before one is used, or each would cost a trip to L2.
    __device__ __forceinline__ void join(const Outputs &outputs) const {
        constexpr u32 kTokensAtOnce = V::kTokens == 8 ? 1 : V::kGathers ? 2 : 4;
        constexpr u32 kBlocksAtOnce = V::kTokens == 8 ? 8 : 6;
        const u32 token_bytes = set_quads * sizeof(float4);
#pragma unroll 1
        for (u32 turn = 0; turn + warp_token < job.tokens; turn += kTokensAtOnce * token_stride) {
            float4 sums[kTokensAtOnce] = {};
#pragma unroll 1
            for (u32 first = 0; first < blocks; first += kBlocksAtOnce) {
                float4 terms[kTokensAtOnce][kBlocksAtOnce] = {};
#pragma unroll
                for (u32 index = 0; index < kTokensAtOnce; ++index) {
                    const u32 token = turn + index * token_stride + my_token;
                    const u32 wanted = token < job.tokens ? blocks - first : 0;
                    const WsPointer start = room_of(first_block + first, false) + token * token_bytes;
#pragma unroll
                    for (u32 block = 0; block < kBlocksAtOnce; ++block) {
                        const u32 room = block == 0 ? first == 0 : 2 * block;
                        load_from_l2(terms[index][block], element(start, room, room_bytes()), block < wanted);
                    }
                }
#pragma unroll
                for (u32 index = 0; index < kTokensAtOnce; ++index) {
#pragma unroll
                    for (u32 block = 0; block < kBlocksAtOnce; ++block) add(sums[index], terms[index][block]);
                }
            }
#pragma unroll
            for (u32 index = 0; index < kTokensAtOnce; ++index) {
                const u32 first = turn + index * token_stride, token = first + my_token;
                if (first + warp_token < job.tokens) outputs.store(token, token < job.tokens, sums[index]);
            }
        }
    }

    const WsCall &call;
    const Job &job;
    Place place;
    float4 *totals;
    const u32 *largest;
    // A thread starts at `my_token`, and its warp's first lane at `warp_token`.
    u32 set_quads, quad, my_token, warp_token, token_stride;
    // The blocks that share the job's item.
    u32 first_block, blocks;
};

}  // namespace ws

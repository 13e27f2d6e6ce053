// The matmul for few tokens, on a layer and on tokens that the routes choose.
//
// Experts are small and their number is known only here, so there is no schedule: each block has one job, and the GPU
// hands the blocks out. An SM holds up to three, so that one streams codes while another starts or ends.

#pragma once

#include "mainloop/few.cuh"
#include "epilogue/outputs.cuh"
#include "epilogue/slices.cuh"
#include "work/routes.cuh"

namespace ws {

// What the block has found out about its job. In shared memory it takes no registers from the main loop.
struct Assignment {
    WsExpertLayer layer;
    WsGroup group;
};

// A group's rows of x, as `Gather` takes them.
struct GroupInput {
    const WsRoutedCall &call;
    const WsGroup &group;
    u32 x_type, x_size;
};

__device__ __forceinline__ WsPointer input_of(const GroupInput &input, u32 token) {
    const u32 pair = input.group.pairs[min(token, input.group.count - 1)];
    return input.call.x + divide(pair, input.call.row_pairs) * input.call.x_row_bytes;
}

// Its rows of y, as `Outputs` takes them.
struct GroupOutput {
    static constexpr u32 y_type = WS_F32, y_size = sizeof(float);
    const WsGroup &group;
    WsPointer bias, y;
    u64 y_row_bytes;
};

__device__ __forceinline__ u32 output_row(const GroupOutput &output, u32 token) {
    return output.group.pairs[min(token, output.group.count - 1)];
}

// One warp finds the group while another fetches the layer.
__device__ __forceinline__ void assign(const WsRoutedCall &call, u32 group, u32 expert, u32 layer, Assignment &own) {
    constexpr u32 kWords = sizeof(WsExpertLayer) / sizeof(u64);
    constexpr u32 kPointers = 1 + offsetof(WsLayer, head_tiles) / sizeof(u64);
    const u32 lane = threadIdx.x % kWarp, warp = uniform(threadIdx.x / kWarp);
    if (warp == 0 && !call.routes.groups) find_group(call.routes, group, expert, lane, own.group);
    if (warp == 0 && call.routes.groups) {
        const WsGroup &listed = global<const WsGroup>(call.routes.groups)[group];
        if (lane < listed.count) own.group.pairs[lane] = listed.pairs[lane];
        if (lane == 0) own.group.count = listed.count;
    }
    if (warp == 1 && lane < kWords) {
        const u64 word = global<const u64>(call.image)[(expert * call.expert_layers + layer) * kWords + lane];
        reinterpret_cast<u64 *>(&own.layer)[lane] = lane < kPointers && word ? call.image + word : word;
    }
    __syncthreads();
}

// As `gather_rows`, for as many tokens as the group has. The warps take them in turn, and lane t keeps t's scale.
template <typename V>
__device__ __forceinline__ void gather_group(const WsRoutedCall &call, const Job &job, const WsGroup &group,
                                             char *shared) {
    using C = Chunks<V>;
    constexpr u32 kStepPairs = WS_STEP_COLUMNS / 2, kPairs = C::kSteps * kStepPairs / kWarp, kRows = V::kTokens / 8;
    constexpr u32 kThreads = V::kGatherWarps * kWarp;
    const u32 lane = threadIdx.x % kWarp, warp = uniform(threadIdx.x / kWarp);
    const WsPointer table = job.part.layer.columns;
    const auto columns_at = [&](u32 step) {
        return Columns<kPairs>(table, step * kStepPairs + lane, job.end_step * kStepPairs, kWarp);
    };
    auto coming = columns_at(job.first_step);
    prefetch_job_tables(job, 1 << call.set_shift, kThreads);

    // The rows that no token fills are zeros.
    if (threadIdx.x * sizeof(uint4) % C::kStepBytes / C::kTokenBytes / kRows * kRows >= job.tokens) {
        constexpr u32 kQuads = C::kScalesAt / sizeof(uint4);
#pragma unroll
        for (u32 at = 0; at < C::kBuffers * kQuads; at += kThreads) {
            reinterpret_cast<uint4 *>(C::at(shared, at / kQuads))[at % kQuads + threadIdx.x] = {};
        }
    }

    const GroupInput input = {call, group, call.x_type, call.x_size};
    u32 buffer = 0, published = 0, largest = 0;
#pragma unroll 1
    for (u32 step = job.first_step; step < job.end_step; step += C::kSteps, buffer = C::after(buffer)) {
        const auto columns = coming;
        coming = columns_at(step + C::kSteps);
        if (published++ >= C::kBuffers) C::empty(buffer).sync();
        char *chunk = C::at(shared, buffer), *mine = chunk + lane / kStepPairs * C::kStepBytes + lane % kStepPairs * 4;
#pragma unroll 1
        for (u32 first = warp * kRows; first < job.tokens; first += V::kGatherWarps * kRows) {
            Gather<kPairs, kRows> gather(input, columns, first);
            u32 magnitudes[kRows];
            gather.weigh(call.x_type, columns, magnitudes);
            Scale scales[kRows];
#pragma unroll
            for (u32 row = 0; row < kRows; ++row) {
                scales[row] = {__shfl_sync(kAllLanes, largest, first + row)};
                scales[row].admit(magnitudes[row]);
                largest = lane == first + row ? scales[row].largest : largest;
            }
            gather.round(scales, [&](u32 row, u32 pair, u32 bits) {
                const u32 at = pair * (kWarp / kStepPairs) * C::kStepBytes + (first + row) * C::kTokenBytes;
                *reinterpret_cast<u32 *>(mine + at) = bits;
            });
        }
        const bool is_own = lane < V::kTokens && lane / kRows % V::kGatherWarps == warp;
        if (is_own) reinterpret_cast<u32 *>(chunk + C::kScalesAt)[lane] = largest;
        C::full(buffer, 0).arrive();
    }
    C::drain(buffer, published);
}

// `number` loses its last digit in this base, which is returned.
__device__ __forceinline__ u32 take_digit(u32 &number, const WsDivisor &base) {
    const u32 whole = number;
    number = divide(whole, base);
    return whole - number * base.value;
}

// A block's place in the grid.
struct Block {
    u32 group, split, set, layer;

    // It is read anew, since the main loop has no registers to hold it in.
    __device__ __forceinline__ explicit Block(const WsRoutedCall &call)
        : group(block_index()),
          split(take_digit(group, call.splits)),
          set(take_digit(group, call.sets)),
          layer(call.first_layer + take_digit(group, call.layers)) {}

    __device__ __forceinline__ Job job(const WsRoutedCall &call, const Assignment &own) const {
        const WsPart &part = own.layer.part;
        const auto step_at = [&](u32 index) { return uniform(divide(index * part.layer.step_count, call.splits)); };
        return {part, set << call.set_shift, 0, uniform(own.group.count), step_at(split), step_at(split + 1)};
    }
};

template <typename Codebook, typename V>
__device__ __forceinline__ void multiply_group(const WsRoutedCall &call, const Assignment &own, char *shared) {
    const Place<V> place(call);
    typename V::Sums sums = {};
    u32 buffer = 0;
    accumulate_few<Codebook, V>(call, Block(call).job(call, own), place, shared, sums, buffer);

    const Block block(call);
    const Job job = block.job(call, own);
    using P = typename Slices<V>::P;
    const Slices<V> slices(call, job, shared);
    slices.spill(sums, 0);
    const WsPointer y = call.y + u64(block.split) * call.routes.pairs * call.y_row_bytes;
    const GroupOutput output = {own.group, block.split == 0 ? own.layer.bias : 0, y, call.y_row_bytes};
    const Outputs<P, GroupOutput> outputs(output, job, slices.tile(), slices.place.lane);
    V::barrier().sync();
    slices.add_slices(0, [&](u32 index, P &patch) { outputs.store(patch, slices.token_of(index), job.tokens); });
}

template <typename Codebook>
__device__ __forceinline__ void routed_matmul(const WsRoutedCall &call) {
    using Small = Variant<8, true>;
    using Large = Variant<kGroupPairs, true>;
    static_assert(Small::kNoteAt == Large::kNoteAt && Large::kNoteAt + sizeof(Assignment) <= Large::kLargestAt,
                  "it fits");
    extern __shared__ __align__(128) char shared[];
    const Block block(call);
    const u32 group = block.group;
    wait_for_earlier_kernel(call.routes.overlaps);

    const WsRoutes &routes = call.routes;
    const u32 expert =
        uniform(routes.groups ? global<const WsGroup>(routes.groups)[group].expert : expert_of(routes, group));
    if (expert == kNoExpert) return;
    Assignment &own = *reinterpret_cast<Assignment *>(shared + Large::kNoteAt);
    assign(call, group, expert, block.layer, own);

    // Votes tell the compiler that the lanes agree.
    const u32 tokens = per_lane(own.group.count);
    if (__all_sync(kAllLanes, tokens == 0)) return;
    const auto is_large = [&] { return __any_sync(kAllLanes, tokens > Small::kTokens); };
    if (__any_sync(kAllLanes, threadIdx.x < WS_EXPERT_GATHER_WARPS * kWarp)) {
        if (is_large()) return gather_group<Large>(call, block.job(call, own), own.group, shared);
        return gather_group<Small>(call, block.job(call, own), own.group, shared);
    }
    if (is_large()) return multiply_group<Codebook, Large>(call, own, shared);
    multiply_group<Codebook, Small>(call, own, shared);
}

}  // namespace ws

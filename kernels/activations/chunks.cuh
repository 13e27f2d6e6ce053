// For few tokens there is no launch before the matmul. Four more warps gather the activations of the block's own
// steps, a chunk at a time, and keep a few chunks ahead of the warps that multiply.
//
// Each token has one warp, which so knows its largest value without a barrier. A token's scale starts anew with each
// job, and falls only when a chunk needs more room.

#pragma once

#include "activations/gather.cuh"
#include "work/layers.cuh"

namespace ws {

// The buffers that chunks pass through, in turn.
template <typename V>
struct Chunks {
    static constexpr u32 kBuffers = V::kRouted ? 2 : 3;
    static constexpr u32 kSteps = WS_CHUNK_VALUES / (V::kTokens * WS_STEP_COLUMNS);
    // With one step more, neighbouring tokens are in different banks. Experts have no room for that, and keep a step's
    // tokens together instead. The tokens' scales follow their values.
    static constexpr u32 kTokenBytes = V::kRouted ? kStepRowBytes : (kSteps + 1) * kStepRowBytes;
    static constexpr u32 kStepBytes = V::kRouted ? V::kTokens * kStepRowBytes : kStepRowBytes;
    static constexpr u32 kScalesAt = V::kRouted ? kSteps * kStepBytes : V::kTokens * kTokenBytes;
    static constexpr u32 kBytes = kScalesAt + 128;
    static_assert(V::kActivationsAt + kBuffers * kBytes <= V::kNoteAt, "the buffers fit");

    // Warps wait for a full buffer in teams of one from each scheduler. If all waited together, each scheduler would
    // run dry at every chunk.
    static constexpr u32 kTeamWarps = 4, kTeams = V::kWarps / kTeamWarps;
    static_assert(1 + kBuffers * (kTeams + 1) <= 16, "a block has 16 barriers");

    static __device__ __forceinline__ char *at(char *shared, u32 buffer) {
        return shared + V::kActivationsAt + buffer * kBytes;
    }

    static __device__ __forceinline__ u32 after(u32 buffer) { return buffer == kBuffers - 1 ? 0 : buffer + 1; }

    template <u32 kWarps, u32 kFirst>
    using Gate = std::conditional_t<kBuffers * kTeams == 2, EitherBarrier<kWarps, kFirst>, Barrier<kWarps>>;

    static __device__ __forceinline__ Gate<kTeamWarps + V::kGatherWarps, 1 + kBuffers> full(u32 buffer, u32 team) {
        return {1 + kBuffers + buffer * kTeams + team};
    }

    static __device__ __forceinline__ Gate<V::kWarps + V::kGatherWarps, 1> empty(u32 buffer) { return {1 + buffer}; }

    // Leaves no barrier half full, after so many chunks. `buffer` is that of the next.
    static __device__ __forceinline__ void drain(u32 buffer, u32 published) {
#pragma unroll 1
        for (u32 left = kBuffers; left > 0; --left, buffer = after(buffer)) {
            if (left <= published) empty(buffer).sync();
        }
    }
};

// All of the block's chunks, for this warp's kRows tokens.
template <typename V, u32 kRows>
__device__ __forceinline__ void gather_rows(const WsCall &call, char *shared) {
    using C = Chunks<V>;
    constexpr u32 kStepPairs = WS_STEP_COLUMNS / 2, kPairs = C::kSteps * kStepPairs / kWarp;
    const u32 lane = threadIdx.x % kWarp, first_row = uniform(threadIdx.x / kWarp) * kRows;
    u32 buffer = 0, published = 0;

#pragma unroll 1
    for (u32 unit = share_start(call); unit < share_end(call);) {
        const Job job = job_at<V>(call, unit);
        unit = job.item_end;
        const WsPointer table = uniform(job.part.layer.columns);
        const auto columns_at = [&](u32 step) {
            return Columns<kPairs>(table, step * kStepPairs + lane, job.end_step * kStepPairs, kWarp);
        };
        wait_for_earlier_kernel(call.overlaps);
        auto coming = columns_at(job.first_step);

        Scale scales[kRows] = {};
#pragma unroll 1
        for (u32 step = job.first_step; step < job.end_step; step += C::kSteps) {
            const auto columns = coming;
            Gather<kPairs, kRows> gather(call, columns, first_row);
            coming = columns_at(step + C::kSteps);
            u32 magnitudes[kRows];
            gather.weigh(call.x_type, columns, magnitudes);

            if (published++ >= C::kBuffers) C::empty(buffer).sync();
            char *chunk = C::at(shared, buffer);
#pragma unroll
            for (u32 row = 0; row < kRows; ++row) {
                scales[row].admit(magnitudes[row]);
                if (lane == 0) reinterpret_cast<Scale *>(chunk + C::kScalesAt)[first_row + row] = scales[row];
            }
            gather.round(scales, [&](u32 row, u32 pair, u32 bits) {
                reinterpret_cast<u32 *>(chunk + (first_row + row) * C::kTokenBytes)[pair * kWarp + lane] = bits;
            });
#pragma unroll
            for (u32 team = 0; team < C::kTeams; ++team) C::full(buffer, team).arrive();
            buffer = C::after(buffer);
        }
    }
    C::drain(buffer, published);
}

// Up to four tokens leave the upper half of a buffer unwritten.
template <typename V>
__device__ __forceinline__ u32 rows_of(const typename V::Call &call) {
    if constexpr (V::kTokens == 8 && !V::kRouted) return call.tokens <= WS_GATHER_WARPS ? WS_GATHER_WARPS : V::kTokens;
    else return V::kTokens;
}

template <typename V>
__device__ __forceinline__ void gather_chunks(const WsCall &call, char *shared) {
    if constexpr (V::kTokens == 8) {
        if (rows_of<V>(call) == WS_GATHER_WARPS) return gather_rows<V, 1>(call, shared);
    }
    gather_rows<V, V::kTokens / WS_GATHER_WARPS>(call, shared);
}

}  // namespace ws

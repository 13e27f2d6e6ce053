// From a job's sums to outputs: adds the slices in shared memory and then the blocks in L2, both in a fixed order.
//
// A job's patches are numbered by their tokens and then by tile, and warp w takes those that are w modulo the warps.
// So all of a warp's patches are of one tile.

#pragma once

#include <type_traits>

#include "meeting.cuh"
#include "outputs.cuh"

namespace ws {

template <typename V>
class Epilogue {
    using P = std::conditional_t<V::kTokens == 8, SmallPatch, LargePatch>;
    static constexpr u32 kPatchQuads = P::kQuads * kWarp, kEightQuads = WS_EIGHT_BYTES / sizeof(float4);
    // Sums pass through shared memory this many tokens at a time. For few tokens a warp's take its own ring's place,
    // so it need not wait for the others.
    static constexpr u32 kPassTokens = V::kGathers ? V::kTokens : 32;
    static constexpr u32 kTileQuads = (V::kGathers ? WS_FEW_TOKENS : kPassTokens) / 8 * kEightQuads;
    static_assert(!V::kGathers || V::kTiles * kTileQuads * sizeof(float4) == V::kRingBytes, "they replace the ring");
    static_assert(V::kWarps * V::kTiles * kTileQuads * sizeof(float4) <= V::kNoteAt, "the sums fit");
    static_assert(V::kWarps % WS_MAX_SET == 0, "a warp keeps to one tile");

public:
    __device__ __forceinline__ Epilogue(const WsCall &call, const Job &job, char *shared)
        : call(call), job(job), place(call), shared(shared), meeting(call, job) {}

    __device__ __forceinline__ void run(const typename V::Sums &sums, bool is_last_job) const {
        const bool speaks = place.thread == kMeetingThread<V>;
        u32 peeked = 0;
#pragma unroll
        for (u32 first = 0; first < V::kTokens; first += kPassTokens) {
            if (first > 0 && first >= job.tokens) break;
            if (!V::kGathers) V::barrier().sync();
            spill(sums, first);
            V::barrier().sync();

            if (first == 0 && speaks) peeked = meeting.peek(is_last_job);
            if (meeting.blocks == 1) finish(first);
            else leave(first);
        }
        if (meeting.blocks == 1) return;

        Duty *note = reinterpret_cast<Duty *>(shared + V::kNoteAt);
        V::barrier().sync();
        if (speaks) *note = meeting.arrive(peeked);
        const Outputs<P> outputs(call, job, tile(), place.lane);
        V::barrier().sync();
        const Duty duty = {uniform(note->rank), uniform(note->helpers)};
        if (duty.helpers == 0) return;

        const u32 before_going = speaks ? meeting.go(duty) : 0;
        join(outputs, duty);
        if (speaks) meeting.tidy(duty, before_going);
    }

private:
    __device__ __forceinline__ u32 tile() const { return place.warp & (1 << call.set_shift) - 1; }

    // The number of patches that hold the tokens below `end`.
    __device__ __forceinline__ u32 patches_before(u32 end) const {
        return (min(end, job.tokens) + P::kWarpTokens - 1) / P::kWarpTokens << call.set_shift;
    }

    // This lane's first token. It has nothing to do if that is past the job's.
    __device__ __forceinline__ u32 token_of(u32 patch) const {
        return (patch >> call.set_shift) * P::kWarpTokens + P::first_token(place.lane);
    }

    // The sums of one tile of one slice.
    __device__ __forceinline__ float4 *spilled(u32 tile_of_slices) const {
        return reinterpret_cast<float4 *>(shared) + tile_of_slices * kTileQuads;
    }

    __device__ __forceinline__ void spill(const typename V::Sums &sums, u32 first) const {
#pragma unroll
        for (u32 tile = 0; tile < V::kTiles; ++tile) {
#pragma unroll
            for (u32 eight = 0; eight < kPassTokens / 8; ++eight) {
                float4 *patches = spilled(place.warp * V::kTiles + tile) + eight * kEightQuads;
                P::spill(sums[tile][first / 8 + eight], place.lane, job.tokens, patches);
            }
        }
    }

    // Calls `action` with each of this warp's patches of a pass, added over the slices and at its true scale.
    template <typename Action>
    __device__ __forceinline__ void add_slices(u32 first, Action action) const {
        const u32 start = first / P::kWarpTokens << call.set_shift, end = patches_before(first + kPassTokens);
#pragma unroll 1
        for (u32 index = start + place.warp; index < end; index += V::kWarps) {
            const u32 in_pass = (index - start) >> call.set_shift;
            const float4 *terms = spilled(tile()) + in_pass * kPatchQuads + P::slot(in_pass, place.lane);
            float down[P::kTokens];
#pragma unroll
            for (u32 token = 0; token < P::kTokens; ++token) {
                down[token] = reinterpret_cast<const Scale *>(shared + V::kLargestAt)[token_of(index) + token].down();
            }

            P patch;
#pragma unroll
            for (u32 quad = 0; quad < P::kQuads; ++quad) patch.set(quad, terms[quad * kWarp]);
            // Each doubling of the slices is one batch of loads.
#pragma unroll
            for (u32 batch = 1; batch < V::kWarps; batch *= 2) {
                if (batch >= place.slices) break;
#pragma unroll
                for (u32 slice = batch; slice < 2 * batch; ++slice) {
                    const float4 *term = terms + (slice * kTileQuads << call.set_shift);
#pragma unroll
                    for (u32 quad = 0; quad < P::kQuads; ++quad) patch.add(quad, term[quad * kWarp]);
                }
            }
#pragma unroll
            for (u32 at = 0; at < P::kRows * P::kTokens; ++at) patch.values[at] *= down[at % P::kTokens];
            action(index, patch);
        }
    }

    // Stores the outputs of a pass, for an item that is all this block's.
    __device__ __forceinline__ void finish(u32 first) const {
        const Outputs<P> outputs(call, job, tile(), place.lane);
        add_slices(first, [&](u32 index, P &patch) { outputs.store(patch, token_of(index), job.tokens); });
    }

    // Leaves the sums of a pass in L2.
    __device__ __forceinline__ void leave(u32 first) const {
        float4 *room = global<float4>(room_of(blockIdx.x, blockIdx.x == meeting.first_block));
        add_slices(first, [&](u32 index, P &patch) {
            if (token_of(index) >= job.tokens) return;
#pragma unroll
            for (u32 quad = 0; quad < P::kQuads; ++quad) {
                __stcg(room + index * kPatchQuads + quad * kWarp, patch.quad(quad));
            }
        });
    }

    // A block has two rooms: for a job that goes on from the block before it, and for one that begins an item.
    __device__ __forceinline__ WsPointer room_of(u32 block, bool begins) const {
        return call.partials + ((2 * block + begins) * call.room_bytes + place.lane * u32(sizeof(float4)));
    }

    // Adds the sums of all the item's blocks, for this block's run of the patches.
    __device__ __forceinline__ void join(const Outputs<P> &outputs, Duty duty) const {
        // This rounds up. The half keeps the quotient far from whole numbers, so an approximate division serves.
        const u32 patches = patches_before(V::kTokens), each = u32(__fdividef(patches - 0.5f, duty.helpers)) + 1;
        const u32 start = duty.rank * each, end = min(start + each, patches);
#pragma unroll 1
        for (u32 index = start + (place.warp - start) % V::kWarps; index < end; index += V::kWarps) {
            const WsPointer rooms = room_of(meeting.first_block, false) + index * kPatchQuads * u32(sizeof(float4));
            const u32 blocks = token_of(index) < job.tokens ? meeting.blocks : 0;
            constexpr u32 kFew = P::kQuads == 1 ? 6 : V::kGathers ? 3 : 4, kMany = P::kQuads == 1 ? 14 : 7;
            P patch = {};
            if (meeting.blocks <= kFew) {
                add_blocks<kFew>(rooms, 0, blocks, patch);
            } else {
#pragma unroll 1
                for (u32 first = 0; first < meeting.blocks; first += kMany) {
                    add_blocks<kMany>(rooms, first, blocks, patch);
                }
            }
            outputs.store(patch, token_of(index), job.tokens);
        }
    }

    // Many loads go out before one is used, or each would cost a trip to L2.
    template <u32 kCount>
    __device__ __forceinline__ void add_blocks(WsPointer rooms, u32 first, u32 end, P &patch) const {
        float4 terms[kCount][P::kQuads] = {};
#pragma unroll
        for (u32 block = 0; block < kCount; ++block) {
            const WsPointer room = element(rooms, block == 0 && first == 0 ? 1 : 2 * (first + block), call.room_bytes);
#pragma unroll
            for (u32 quad = 0; quad < P::kQuads; ++quad) {
                load_from_l2(terms[block][quad], room + quad * kWarp * sizeof(float4), first + block < end);
            }
        }
#pragma unroll
        for (u32 block = 0; block < kCount; ++block) {
            // Where warps gather too, there are no registers to spare for the branch.
            if (!V::kGathers && first + block >= meeting.blocks) break;
#pragma unroll
            for (u32 quad = 0; quad < P::kQuads; ++quad) patch.add(quad, terms[block][quad]);
        }
    }

    const WsCall &call;
    const Job &job;
    Place<V> place;
    char *shared;
    Meeting meeting;
};

}  // namespace ws

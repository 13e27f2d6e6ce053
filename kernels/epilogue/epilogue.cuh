// From a job's sums to outputs: adds the slices in shared memory and then the blocks in L2, both in a fixed order.

#pragma once

#include "epilogue/split_k.cuh"
#include "epilogue/outputs.cuh"
#include "epilogue/slices.cuh"

namespace ws {

template <typename V>
class Epilogue : Slices<V> {
    using S = Slices<V>;
    using typename S::P;
    using S::add_slices, S::patches_before, S::spill, S::tile, S::token_of;
    using S::call, S::job, S::place, S::shared, S::kPassTokens, S::kPatchQuads;
    static_assert(V::kWarps % WS_MAX_SET == 0, "a warp keeps to one tile");

public:
    __device__ __forceinline__ Epilogue(const WsCall &call, const Job &job, char *shared)
        : S(call, job, shared), meeting(call, job) {}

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

    Meeting meeting;
};

}  // namespace ws

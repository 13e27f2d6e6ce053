// How the blocks that share an item find out who adds their sums up. They meet at one counter, which ends as zero.
//
// At the least, the last block to arrive adds everything. But a block with no further job may stay to take a share,
// if it has seen that all the others have begun to run. So it waits only for blocks that are running, and that
// will arrive without waiting themselves. Who adds a sum does not change its order, so the bits never vary.

#pragma once

#include "work/layers.cuh"

namespace ws {

// How many blocks do the adding, and this one's number among them. For a block that does none, there are none.
struct Duty {
    u32 rank, helpers;
};

// The thread that speaks for its block. It is the last to have outputs to store.
template <typename V>
constexpr u32 kMeetingThread = V::kWarps * kWarp - 1;

class Meeting {
    // The counter has a byte for each of these.
    static constexpr u32 kBegun = 1, kArrived = 1 << 8, kStaying = 1 << 16, kGone = 1 << 24;
    static_assert(WS_MAX_SHARERS < 256, "a count fits its byte");

public:
    u32 first_block, blocks;

    __device__ __forceinline__ Meeting(const WsCall &call, const Job &job)
        : first_block(divide(job.item_start, call.share)),
          blocks(divide(job.item_end - 1, call.share) - first_block + 1),
          counter(call.counters + first_block * sizeof(u32)),
          may_stay(call.cooperates && blocks > 1) {}

    // One thread makes each of these calls, in this order.
    __device__ __forceinline__ void begin() const {
        if (may_stay) count(counter, kBegun);
    }

    // Well before `arrive`, so that the load has time to travel.
    __device__ __forceinline__ u32 peek(bool is_last_job) const { return may_stay && is_last_job ? look(counter) : 0; }

    // After the block has left its sums.
    __device__ __forceinline__ Duty arrive(u32 peeked) const {
        const bool stays = field(peeked, kBegun) == blocks;
        const u32 mine = kArrived + (stays ? kStaying : 0), before = count_and_publish(counter, mine);
        u32 now = before + mine;
        while (stays && field(now, kArrived) != blocks) now = look_and_acquire(counter);

        if (stays) return {field(before, kStaying), field(now, kStaying)};
        return {0, field(now, kArrived) == blocks && field(now, kStaying) == 0};
    }

    // For a block that has a duty, and so has finished with the counter. Again the answer is for the next call.
    __device__ __forceinline__ u32 go(Duty duty) const { return duty.helpers > 1 ? count_and_look(counter, kGone) : 0; }

    // The last one to go leaves the counter as it was found.
    __device__ __forceinline__ void tidy(Duty duty, u32 before_going) const {
        if (field(before_going, kGone) == duty.helpers - 1) clear(counter);
    }

private:
    static __device__ __forceinline__ u32 field(u32 word, u32 unit) { return word / unit % 256; }

    WsPointer counter;
    bool may_stay;
};

// Calls `begin` for the only jobs that a block can share, its first and its last, during the first. A short last job
// would otherwise begin too late for the others to stay. With few tokens that costs less than this does.
template <typename V>
__device__ __forceinline__ void announce(const WsCall &call, const Job &job, const Place<V> &place) {
    if (!call.cooperates || place.warp != kMeetingThread<V> / kWarp || job.item_start > share_start(call)) return;
    const bool speaks = place.thread == kMeetingThread<V>;
    if (speaks) Meeting(call, job).begin();
    if (job.item_end >= share_end(call)) return;
    const Job last = job_at<V>(call, share_end(call) - 1);
    if (speaks) Meeting(call, last).begin();
}

}  // namespace ws

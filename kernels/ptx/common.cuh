// Wrappers for single PTX instructions.

#pragma once

#include "abi.h"

namespace ws {

using u16 = unsigned short;
using u32 = unsigned;
using u64 = unsigned long long;

constexpr u32 kWarp = 32;
constexpr u32 kAllLanes = 0xffffffff;
#if __CUDA_ARCH__ >= 900
constexpr bool kCanOverlap = true;
#else
constexpr bool kCanOverlap = false;
#endif

// Hides how a value was made, so that the compiler keeps it in a register and does not redo the sum in a loop.
template <typename T>
__device__ __forceinline__ T settled(T value) {
    if constexpr (sizeof(T) == 8) asm("" : "+l"(value));
    else asm("" : "+r"(value));
    return value;
}

// Tells the compiler that an address from the host is in global memory, so that it needs no generic access. If it
// can trace the integer back, nvcc 13.0 may never finish.
template <typename T>
__device__ __forceinline__ T *global(WsPointer address) {
    return static_cast<T *>(__cvta_global_to_generic(settled(address)));
}

// The bits of `a` where kMask is set and of `b` elsewhere. Left to itself, the compiler takes two instructions.
template <u32 kMask>
__device__ __forceinline__ u32 select(u32 a, u32 b) {
    u32 result;
    asm("lop3.b32 %0, %1, %2, %3, 0xe4;" : "=r"(result) : "r"(a), "r"(b), "n"(kMask));
    return result;
}

__device__ __forceinline__ u32 xor3(u32 a, u32 b, u32 c) {
    u32 result;
    asm("lop3.b32 %0, %1, %2, %3, 0x96;" : "=r"(result) : "r"(a), "r"(b), "r"(c));
    return result;
}

// A mask that stays where it is written. The compiler would repeat a plain one after each shift of its result.
template <u32 kMask>
__device__ __forceinline__ u32 keep(u32 word) {
    return select<kMask>(word, 0);
}

// threadIdx.x, read anew. The compiler would work out all that follows from it once, and hold that in registers.
__device__ __forceinline__ u32 thread_index() {
    u32 index;
    asm volatile("mov.u32 %0, %%tid.x;" : "=r"(index));
    return index;
}

__device__ __forceinline__ u32 block_index() {
    u32 index;
    asm volatile("mov.u32 %0, %%ctaid.x;" : "=r"(index));
    return index;
}

// Tells the compiler that all lanes agree on a value, and so on every branch that follows from it.
__device__ __forceinline__ u32 uniform(u32 value) { return __shfl_sync(kAllLanes, value, 0); }

__device__ __forceinline__ u64 uniform(u64 value) { return __shfl_sync(kAllLanes, value, 0); }

// The reverse: blocks are one row, which the compiler does not know. It keeps a chain of dependent steps off the
// uniform datapath, where each takes twice as long, and keeps a sum from being taken apart.
template <typename T>
__device__ __forceinline__ T per_lane(T value) {
    return value ^ threadIdx.y;
}

// One multiplication, if `size` is no constant. Otherwise it would be two additions on the busy logic pipe.
__device__ __forceinline__ WsPointer element(WsPointer base, u32 index, u32 size) { return base + u64(index) * size; }

// a * b + c on pairs of f16.
__device__ __forceinline__ u32 fma_pairs(u32 a, u32 b, u32 c) {
    u32 result;
    asm("fma.rn.f16x2 %0, %1, %2, %3;" : "=r"(result) : "r"(a), "r"(b), "r"(c));
    return result;
}

// Unlike fmaxf, this passes a NaN on.
__device__ __forceinline__ float max_or_nan(float a, float b) {
    float result;
    asm("max.NaN.f32 %0, %1, %2;" : "=f"(result) : "f"(a), "f"(b));
    return result;
}

// Two to a power, within 2 ulp. Below -126 it is zero.
__device__ __forceinline__ float exp2_or_zero(float power) {
    float result;
    asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(result) : "f"(power));
    return result;
}

// Copies 16 bytes to shared memory without passing through registers or L1, or writes zeros if not `wanted`.
// There is no cache-policy hint: that form is reported to fault on sm_120.
__device__ __forceinline__ void copy_async(u32 shared, WsPointer source, bool wanted) {
    asm volatile("{ .reg .pred ignore; setp.eq.u32 ignore, %2, 0; cp.async.cg.shared.global [%0], [%1], 16, ignore; }"
                 :
                 : "r"(shared), "l"(source), "r"(u32(wanted))
                 : "memory");
}

// The same, but it does nothing if not `wanted`.
__device__ __forceinline__ void copy_async_if(u32 shared, WsPointer source, bool wanted) {
    asm volatile("{ .reg .pred copy; setp.ne.u32 copy, %2, 0; @copy cp.async.cg.shared.global [%0], [%1], 16; }"
                 :
                 : "r"(shared), "l"(source), "r"(u32(wanted))
                 : "memory");
}

__device__ __forceinline__ void commit_copies() { asm volatile("cp.async.commit_group;" ::: "memory"); }

// Waits until at most kPending of this thread's committed groups are unfinished.
template <u32 kPending>
__device__ __forceinline__ void wait_for_copies() {
    asm volatile("cp.async.wait_group %0;" ::"n"(kPending) : "memory");
}

// Calls `action` with 0, 1 and so on, below both limits. Each is a constant there, and so can index registers.
template <u32 kLimit, u32 kIndex = 0, typename Action>
__device__ __forceinline__ void up_to(u32 limit, Action action) {
    if constexpr (kIndex < kLimit) {
        if (kIndex >= limit) return;
        action(kIndex);
        up_to<kLimit, kIndex + 1>(limit, action);
    }
}

// A predicate, unlike a branch, lets several loads go out together.
__device__ __forceinline__ void load_if(uint2 &value, WsPointer address, bool wanted) {
    asm volatile("{ .reg .pred load; setp.ne.u32 load, %3, 0; @load ld.global.v2.u32 {%0, %1}, [%2]; }"
                 : "+r"(value.x), "+r"(value.y)
                 : "l"(address), "r"(u32(wanted)));
}

__device__ __forceinline__ void load_if(float &value, WsPointer address, bool wanted) {
    asm volatile("{ .reg .pred load; setp.ne.u32 load, %2, 0; @load ld.global.f32 %0, [%1]; }"
                 : "+f"(value)
                 : "l"(address), "r"(u32(wanted))
                 : "memory");
}

// The same past L1, which other blocks' stores do not reach.
__device__ __forceinline__ void load_from_l2(float4 &value, WsPointer address, bool wanted) {
    asm volatile("{ .reg .pred load; setp.ne.u32 load, %5, 0; @load ld.global.cg.v4.f32 {%0, %1, %2, %3}, [%4]; }"
                 : "+f"(value.x), "+f"(value.y), "+f"(value.z), "+f"(value.w)
                 : "l"(address), "r"(u32(wanted))
                 : "memory");
}

// Starts the 64 bytes around an address on their way to L2.
__device__ __forceinline__ void prefetch(WsPointer address) { asm volatile("prefetch.global.L2 [%0];" ::"l"(address)); }

// A barrier for kWarps of a block's warps. Those that only `arrive` do not wait, but their writes are seen.
template <u32 kWarps>
struct Barrier {
    u32 number;

    __device__ __forceinline__ void arrive() const {
        asm volatile("bar.arrive %0, %1;" ::"r"(number), "n"(kWarps * kWarp) : "memory");
    }

    __device__ __forceinline__ void sync() const {
        asm volatile("bar.sync %0, %1;" ::"r"(number), "n"(kWarps * kWarp) : "memory");
    }
};

// The same, as one of two whose numbers the compiler knows. Otherwise a block would reserve all 16, and some GPUs could
// not hold two.
template <u32 kWarps, u32 kFirst>
struct EitherBarrier {
    u32 number;

    __device__ __forceinline__ void arrive() const {
        if (number == kFirst) asm volatile("bar.arrive %0, %1;" ::"n"(kFirst), "n"(kWarps * kWarp) : "memory");
        else asm volatile("bar.arrive %0, %1;" ::"n"(kFirst + 1), "n"(kWarps * kWarp) : "memory");
    }

    __device__ __forceinline__ void sync() const {
        if (number == kFirst) asm volatile("bar.sync %0, %1;" ::"n"(kFirst), "n"(kWarps * kWarp) : "memory");
        else asm volatile("bar.sync %0, %1;" ::"n"(kFirst + 1), "n"(kWarps * kWarp) : "memory");
    }
};

// Atomic accesses to a counter that blocks share.
__device__ __forceinline__ void count(WsPointer counter, u32 step) {
    asm volatile("red.relaxed.gpu.global.add.u32 [%0], %1;" ::"l"(counter), "r"(step) : "memory");
}

__device__ __forceinline__ u32 count_and_look(WsPointer counter, u32 step) {
    u32 before;
    asm volatile("atom.relaxed.gpu.global.add.u32 %0, [%1], %2;" : "=r"(before) : "l"(counter), "r"(step) : "memory");
    return before;
}

// Also publishes the writes that came before it, and sees those that earlier such counts published.
__device__ __forceinline__ u32 count_and_publish(WsPointer counter, u32 step) {
    u32 before;
    asm volatile("atom.acq_rel.gpu.global.add.u32 %0, [%1], %2;" : "=r"(before) : "l"(counter), "r"(step) : "memory");
    return before;
}

__device__ __forceinline__ u32 look(WsPointer counter) {
    u32 value;
    asm volatile("ld.relaxed.gpu.global.u32 %0, [%1];" : "=r"(value) : "l"(counter) : "memory");
    return value;
}

__device__ __forceinline__ u32 look_and_acquire(WsPointer counter) {
    u32 value;
    asm volatile("ld.acquire.gpu.global.u32 %0, [%1];" : "=r"(value) : "l"(counter) : "memory");
    return value;
}

__device__ __forceinline__ void clear(WsPointer counter) {
    asm volatile("st.relaxed.gpu.global.u32 [%0], 0;" ::"l"(counter) : "memory");
}

// On sm_90 and later a kernel may start while the one before it runs, and until here may only prefetch: that one
// may even be writing the weights. The next is let in only after the wait, so that only neighbours overlap.
__device__ __forceinline__ void wait_for_earlier_kernel(bool overlaps) {
    if (kCanOverlap && overlaps) asm volatile("griddepcontrol.wait; griddepcontrol.launch_dependents;" ::: "memory");
}

// sums (16 outputs by 8 tokens) += weights (16 by 16) * activations (16 by 8).
__device__ __forceinline__ void mma(float (&sums)[4], const u32 (&weights)[4], uint2 activations) {
    asm("mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, "
        "{%0, %1, %2, %3};"
        : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
        : "r"(weights[0]), "r"(weights[1]), "r"(weights[2]), "r"(weights[3]), "r"(activations.x), "r"(activations.y));
}

}  // namespace ws

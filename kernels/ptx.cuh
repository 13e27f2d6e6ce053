// Wrappers for single PTX instructions, and loads and stores of a type named at run time.

#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include "abi.h"

namespace ws {

using u32 = unsigned;
using u64 = unsigned long long;

constexpr u32 kWarp = 32;
constexpr u32 kAllLanes = 0xffffffff;

// Tells the compiler that an address from the host is in global memory, so that it needs no generic access.
template <typename T>
__device__ __forceinline__ T *global(WsPointer address) {
    return static_cast<T *>(__cvta_global_to_generic(address));
}

// The bits of `a` where kMask is set and of `b` elsewhere. Left to itself, the compiler takes two instructions.
template <u32 kMask>
__device__ __forceinline__ u32 select(u32 a, u32 b) {
    u32 result;
    asm("lop3.b32 %0, %1, %2, %3, 0xe4;" : "=r"(result) : "r"(a), "r"(b), "n"(kMask));
    return result;
}

// A mask that stays where it is written. The compiler would repeat a plain one after each shift of its result.
template <u32 kMask>
__device__ __forceinline__ u32 keep(u32 word) {
    return select<kMask>(word, 0);
}

// Hides how a value was made, so that the compiler keeps it in a register and does not redo the sum in a loop.
template <typename T>
__device__ __forceinline__ T settled(T value) {
    if constexpr (sizeof(T) == 8) asm("" : "+l"(value));
    else asm("" : "+r"(value));
    return value;
}

// Copies 16 bytes to shared memory without passing through registers or L1, or writes zeros if not `wanted`.
// There is no cache-policy hint: that form is reported to fault on sm_120.
__device__ __forceinline__ void copy_async(u32 shared, WsPointer source, bool wanted) {
    asm volatile("{ .reg .pred ignore; setp.eq.u32 ignore, %2, 0; cp.async.cg.shared.global [%0], [%1], 16, ignore; }"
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

// sums (16 outputs by 8 tokens) += weights (16 by 16) * activations (16 by 8).
__device__ __forceinline__ void mma(float (&sums)[4], const u32 (&weights)[4], uint2 activations) {
    asm("mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, "
        "{%0, %1, %2, %3};"
        : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
        : "r"(weights[0]), "r"(weights[1]), "r"(weights[2]), "r"(weights[3]), "r"(activations.x), "r"(activations.y));
}

__device__ __forceinline__ float load_float(WsPointer base, u32 type, u64 index) {
    if (type == WS_F32) return global<const float>(base)[index];
    const unsigned short bits = global<const unsigned short>(base)[index];
    return type == WS_F16 ? __half2float(__ushort_as_half(bits)) : __uint_as_float(u32(bits) << 16);
}

__device__ __forceinline__ void store_float(WsPointer base, u32 type, u64 index, float value) {
    if (type == WS_F32) {
        global<float>(base)[index] = value;
    } else {
        global<unsigned short>(base)[index] =
            type == WS_F16 ? __half_as_ushort(__float2half_rn(value)) : __bfloat16_as_ushort(__float2bfloat16_rn(value));
    }
}

}  // namespace ws

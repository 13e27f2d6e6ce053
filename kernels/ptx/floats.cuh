// Loads and stores of a type named at run time, and the power of two that brings a token into f16's range.

#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include "ptx/common.cuh"

namespace ws {

__device__ __forceinline__ u32 size_of(u32 type) { return type == WS_F32 ? 4 : 2; }

// Calls `action` with a zero of the type, so that the choice is made once for many values.
template <typename Action>
__device__ __forceinline__ void with_type(u32 type, Action action) {
    if (type == WS_BF16) action(__nv_bfloat16{});
    else if (type == WS_F16) action(__half{});
    else action(float{});
}

// Two floats as a pair of f16 or bf16, the first in the low half.
__device__ __forceinline__ u32 pack(u32 type, float low, float high) {
    u32 pair;
    if (type == WS_F16) asm("cvt.rn.f16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
    else asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
    return pair;
}

__device__ __forceinline__ float low_of(u32 pair) { return __half2float(__ushort_as_half(u16(pair))); }

__device__ __forceinline__ void store_float(WsPointer address, u32 type, float value) {
    if (type == WS_F32) *global<float>(address) = value;
    else *global<u16>(address) = u16(pack(type, value, 0.0f));
}

// Stores four or eight values, in as few instructions as their alignment to 16 bytes, or to all of them, allows.
template <u32 kCount>
__device__ __forceinline__ void store_floats(WsPointer address, u32 type, const float (&v)[kCount]) {
    const auto store_halves = [&](u32 half_type) {
        const auto pair = [&](u32 index) { return pack(half_type, v[2 * index], v[2 * index + 1]); };
        if constexpr (kCount == 4) *global<uint2>(address) = {pair(0), pair(1)};
        else *global<uint4>(address) = {pair(0), pair(1), pair(2), pair(3)};
    };
    if (type == WS_BF16) return store_halves(WS_BF16);
    if (type == WS_F16) return store_halves(WS_F16);
#pragma unroll
    for (u32 at = 0; at < kCount; at += 4) global<float4>(address)[at / 4] = {v[at], v[at + 1], v[at + 2], v[at + 3]};
}

// Scales a token so that its largest value lands in [2^14, 2^15). That is why one f16 mma path can serve f16, bf16
// and f32 activations of any magnitude. Magnitudes are given by their bits, which compare as they do, with NaN on top.
struct Scale {
    static constexpr u32 kInfinity = 0x7f800000;
    u32 largest;

    // Makes room for a magnitude, with enough to spare that later ones seldom need more. f16 has the range for that.
    __device__ __forceinline__ void admit(u32 magnitude) {
        constexpr u32 kSpareOctaves = 5;
        if (magnitude > largest) largest = max(magnitude, min(magnitude + (kSpareOctaves << 23), kInfinity - 1));
    }

    // Both powers of two stay normal floats.
    __device__ __forceinline__ u32 exponent() const { return max(largest >> 23, 15u) - 14; }

    __device__ __forceinline__ float up() const { return __uint_as_float((254 - exponent()) << 23); }

    // As in a dense product, a NaN or an infinity spoils the token, even in a channel without codes.
    __device__ __forceinline__ float down() const {
        return __uint_as_float(largest < kInfinity ? exponent() << 23 : 0x7fc00000);
    }
};

}  // namespace ws

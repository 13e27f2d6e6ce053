// What the codebooks share: a lane's words of a group, and the fields of bits in them.
//
// Lane 4g + q holds positions 8g .. 8g + 7 of the tile (its "rows") and columns 4q .. 4q + 3 of the group:
// 32 weights in as many words as the width has bits. src/cuda/pack.rs puts them there.
//
// Most of the work is on four registers, a to d, of eight nibbles. A stored field of 4 bits is those registers. A
// narrower one shares each nibble of its words among them, and one of 3 bits is a 2 and then a 1:
//
//     4 bits   a3 a2 a1 a0 | b3 b2 b1 b0 | c3 c2 c1 c0 | d3 d2 d1 d0      (one nibble of each word)
//     2 bits   b1 b0 a1 a0 | d1 d0 c1 c0
//     1 bit    d0 c0 b0 a0

#pragma once

#include "ptx/common.cuh"

namespace ws {

// For each row, the f16 pair of columns 0 and 1, then that of columns 2 and 3. Every magnitude is below 2^-10, and
// the repacking folds that unit into the alphas.
using Weights = u32[8][2];

template <u32 kWidth>
constexpr u32 kGroups = kWidth <= WS_NARROW_WIDTH ? 2 : 1;

// A lane's share of one step of one tile, before and after decoding.
template <u32 kWidth>
using Words = u32[kGroups<kWidth>][kWidth];
template <u32 kWidth>
using StepWeights = Weights[kGroups<kWidth>];

// A group is stored as runs of 4, 2 and 1 words per lane, so that every load is as wide as it can be and a warp's
// loads are contiguous: coalesced in global memory, and free of bank conflicts in shared memory.
template <u32 kWidth>
__device__ __forceinline__ void load_group(const char *group, u32 lane, u32 (&words)[kWidth]) {
    constexpr u32 kQuads = kWidth / 4 * 4, kPairs = kWidth / 2 * 2;
#pragma unroll
    for (u32 first = 0; first != kQuads; first += 4) {
        const uint4 quad = reinterpret_cast<const uint4 *>(group + first * WS_GROUP_BYTES_PER_BIT)[lane];
        words[first] = quad.x, words[first + 1] = quad.y, words[first + 2] = quad.z, words[first + 3] = quad.w;
    }
    if constexpr (kPairs > kQuads) {
        const uint2 pair = reinterpret_cast<const uint2 *>(group + kQuads * WS_GROUP_BYTES_PER_BIT)[lane];
        words[kQuads] = pair.x, words[kQuads + 1] = pair.y;
    }
    if constexpr (kWidth > kPairs) {
        words[kPairs] = reinterpret_cast<const u32 *>(group + kPairs * WS_GROUP_BYTES_PER_BIT)[lane];
    }
}

__device__ __forceinline__ u32 shift_up(u32 word, int bits) { return bits >= 0 ? word << bits : word >> -bits; }

// Nibble register `j` of a stored field, with the field starting at bit `at` of each nibble and junk around it.
template <u32 kBits, int kAt>
__device__ __forceinline__ u32 nibbles(const u32 *field, int j) {
    if constexpr (kBits == 4) return field[j];
    else if constexpr (kBits == 1) return shift_up(field[0], kAt - j);
    else if constexpr (kBits == 2) return shift_up(field[j / 2], kAt - 2 * (j % 2));
    else return select<(0x33333333u << kAt)>(nibbles<2, kAt>(field, j), nibbles<1, kAt + 2>(field + 2, j));
}

// The same 16 bits in both halves of a word.
__host__ __device__ constexpr u32 twice(u32 half) { return half * 0x00010001u; }

}  // namespace ws

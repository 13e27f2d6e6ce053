// Turns one lane's words of a group into the f16 pairs that mma takes.
//
// Lane 4g + q holds positions 8g .. 8g + 7 of the tile (its "rows") and columns 4q .. 4q + 3 of the group:
// 32 weights in as many words as the width has bits. src/cuda/repack.rs puts them there.
//
// No weight is converted by arithmetic. Its bits are moved into an f16 whose upper exponent bits are zero, and
// the tensor cores take such subnormals at full speed. The prologue folds the power of two into the alphas.
//
// Most of the work is on four registers of eight nibbles. A stored field of 4 bits is those registers; one of
// 2 bits interleaves two of them in a word, one of 1 bit all four, and one of 3 bits is a 2 and a 1.

#pragma once

#include "ptx.cuh"

namespace ws {

enum class Codebook { kInt, kTrellis };

// For each row, columns 0 and 1, then columns 2 and 3.
using Weights = u32[8][2];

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

__device__ __forceinline__ u32 rotate_down(u32 word, int bits) { return __funnelshift_r(word, word, bits); }

// Nibble register `j` of a stored field, with the field starting at bit kAt of each nibble and junk around it.
template <u32 kBits, int kAt>
__device__ __forceinline__ u32 nibbles(const u32 *field, int j) {
    if constexpr (kBits == 4) return field[j];
    else if constexpr (kBits == 1) return shift_up(field[0], kAt - j);
    else if constexpr (kBits == 2) return shift_up(field[j / 2], kAt - 2 * (j % 2));
    else return select<(0x33333333u << kAt)>(nibbles<2, kAt>(field, j), nibbles<1, kAt + 2>(field + 2, j));
}

// Nibble n of register j is row 2j + n / 2 % 2 and column 2 * (n % 2) + n / 4. Up to 4 bits, odd nibbles stay where
// they are, sixteen times too large, which saves their shifts. The codes' offset is removed in the epilogue.
template <u32 kWidth>
__device__ __forceinline__ void decode_int(const u32 (&words)[kWidth], Weights &weights) {
    constexpr u32 kMask = ((1u << kWidth) - 1) * 0x00010001u;
#pragma unroll
    for (int j = 0; j < 4; ++j) {
        u32 even, odd, odd_mask;
        if constexpr (kWidth <= 4) {
            even = odd = nibbles<kWidth, 0>(words, j), odd_mask = kMask << 4;
        } else {
            const u32 high = nibbles<kWidth - 4, 0>(words + 4, j);
            even = select<0x0f0f0f0f>(words[j], high << 4), odd = select<0x0f0f0f0f>(words[j] >> 4, high);
            odd_mask = kMask;
        }
        weights[2 * j][0] = even & kMask, weights[2 * j][1] = odd & odd_mask;
        weights[2 * j + 1][0] = even >> 8 & kMask, weights[2 * j + 1][1] = odd >> 8 & odd_mask;
    }
}

// The last kBits of a magnitude, left-aligned in a nibble and followed by the mid-rise half bit where it fits.
// `subsets` is the field of its two lowest bits, and `stored` that of the bits above them.
template <u32 kBits>
__device__ __forceinline__ u32 magnitude_tail(const u32 *stored, const u32 *subsets, int j) {
    if constexpr (kBits == 1) return select<0x88888888>(nibbles<2, 3>(subsets, j), 0x44444444);
    else if constexpr (kBits == 2) return select<0xcccccccc>(nibbles<2, 2>(subsets, j), 0x22222222);
    else if constexpr (kBits == 4) return select<0xcccccccc>(nibbles<2, 2>(stored, j), nibbles<2, 0>(subsets, j));
    else return select<0x88888888>(nibbles<1, 3>(stored, j), select<0x66666666>(nibbles<2, 1>(subsets, j), 0x11111111));
}

// Word 0 is the path bits and word 1 the signs, both with bit 4 * row + column. The magnitude's bits above its two
// lowest follow. Nibble n of register j is row 4 * (j / 2) + n % 4 and column 2 * (j % 2) + n / 4.
template <u32 kWidth>
__device__ __forceinline__ void decode_trellis(const u32 (&words)[kWidth], u32 lane, Weights &weights) {
    // The taps are three rows on, one row on and two rows back, around the tile.
    const u32 path = words[0];
    const u32 next = __shfl_sync(kAllLanes, path, lane + 4), previous = __shfl_sync(kAllLanes, path, lane + 28);
    const u32 derived =
        __funnelshift_r(path, next, 12) ^ __funnelshift_r(path, next, 4) ^ __funnelshift_l(previous, path, 8);

    // A magnitude's two low bits are the subset XOR the sign. At one bit, the derived bit is the sign itself.
    u32 signs = ~derived;
    if constexpr (kWidth > 1) signs = words[1];
    const u32 bit0 = path ^ signs, bit1 = derived ^ signs;
    const u32 even = select<0x55555555>(bit0, bit1 << 1), odd = select<0x55555555>(bit0 >> 1, bit1);
    // An f16 pair is two columns of one row, so the halves of a register become columns.
    const u32 subsets[2] = {__byte_perm(even, odd, 0x5410), __byte_perm(even, odd, 0x7632)};
    const u32 sign_pairs[2] = {__byte_perm(signs << 1, signs, 0x5410), __byte_perm(signs << 1, signs, 0x7632)};

#pragma unroll
    for (int j = 0; j < 4; ++j) {
        // The low nibble of the f16's high byte, and the high nibble of its low byte.
        u32 high, low = 0;
        if constexpr (kWidth == 1) {
            high = select<0x44444444>(nibbles<2, 2>(subsets, j), 0x22222222);
        } else if constexpr (kWidth == 4) {
            // The exponent words are stored rotated up by two bits, which lines them up with the subsets of both
            // columns. The second column's nibbles then sit two bits high, and the rotation below absorbs that.
            const u32 exponents = words[2 + j / 2];
            high = j % 2 ? select<0xcccccccc>(subsets[j / 2], exponents) : select<0xcccccccc>(exponents, subsets[j / 2]);
        } else if constexpr (kWidth < 4) {
            high = magnitude_tail<kWidth>(words + 2, subsets, j);
        } else {
            low = magnitude_tail<kWidth - 4>(words + 2, subsets, j);
            if constexpr (kWidth > 5) high = words[kWidth - 4 + j];
            else high = select<0xeeeeeeee>(nibbles<3, 1>(words + 2, j), nibbles<2, -1>(subsets, j));
        }
        const u32 sign = keep<0x88888888>(nibbles<2, 2>(sign_pairs, j));
#pragma unroll
        for (int parity = 0; parity < 2; ++parity) {
            const int at = 4 * parity + (kWidth == 4 ? 2 * (j % 2) : 0);
            const u32 high_bytes = select<0x0f0f0f0f>(at ? rotate_down(high, at) : high, sign << 4 * (1 - parity));
            u32 low_bytes = kWidth == 4 ? 0x80808080 : 0;
            if constexpr (kWidth > 4) low_bytes = select<0xf0f0f0f0>(low << 4 * (1 - parity), kWidth == 8 ? 0x08080808 : 0);
            weights[4 * (j / 2) + parity][j % 2] = __byte_perm(high_bytes, low_bytes, 0x2604);
            weights[4 * (j / 2) + parity + 2][j % 2] = __byte_perm(high_bytes, low_bytes, 0x3715);
        }
    }
}

// The whole warp must call this together.
template <Codebook kCodebook, u32 kWidth>
__device__ __forceinline__ void decode(const char *group, u32 lane, Weights &weights) {
    u32 words[kWidth];
    load_group(group, lane, words);
    if constexpr (kCodebook == Codebook::kInt) decode_int(words, weights);
    else decode_trellis(words, lane, weights);
}

template <u32 kValue>
struct Width {
    static constexpr u32 value = kValue;
};

// Calls `action` with a width known at run time, as a type.
template <u32 kFirst = 1, typename Action>
__device__ __forceinline__ void with_width(u32 width, Action action) {
    if constexpr (kFirst == WS_MAX_WIDTH) action(Width<kFirst>{});
    else if (width == kFirst) action(Width<kFirst>{});
    else with_width<kFirst + 1>(width, action);
}

}  // namespace ws

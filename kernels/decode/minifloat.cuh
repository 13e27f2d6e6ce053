// What `trellis` and `window` share. Their sorted levels are minifloats, so no weight is converted by arithmetic: the
// bits are moved into an f16 whose upper exponent bits are zero, and the tensor cores take its subnormals at full
// speed.
//
//     bit        15    14 13 12   11 10   9 8   7 ...
//     4 bits     sign   0  0  0    e  e   d u   1          d and u are the subset's bits, XOR the sign.
//     3 bits     sign   0  0  0    e  d   u 1              The last 1 is the half step of a mid-rise level.
//
// A lane's word 0 is the path bits and word 1 the signs. Their bytes are columns 0, 2, 1 and 3, with a bit for each
// row. The path is stored as many rows ahead as its first tap. The magnitude's bits above the subset follow, as fields
// in which nibble n of register j is in byte n / 2, and is row 4 * (n % 2) + 2 * (j % 2) + j / 2.

#pragma once

#include "decode/fields.cuh"

namespace ws {

// The path bits around a lane's rows, for taps of kAhead rows and up to eight less.
template <int kAhead>
struct Path {
    // For each pair of columns, a half for each: the lane before's eight bits, and then this lane's.
    u32 pairs[2];
    u32 own, before;

    __device__ __forceinline__ Path(u32 word, u32 lane) : own(word), before(__shfl_sync(kAllLanes, word, lane + 28)) {
        pairs[0] = __byte_perm(before, own, 0x6240), pairs[1] = __byte_perm(before, own, 0x7351);
    }

    // The plane of the bits kTap rows on.
    template <int kTap>
    __device__ __forceinline__ u32 at() const {
        constexpr int kShift = kAhead - kTap;
        if constexpr (kShift == 0) return own;
        else return __byte_perm(pairs[0] << kShift, pairs[1] << kShift, 0x7351);
    }
};

// The f16 pair of two levels of this width, whose signs and magnitudes are in place in `bits`.
template <u32 kWidth>
__device__ __forceinline__ u32 minifloats(u32 bits) {
    constexpr u32 kHalfStep = kWidth == 1 ? 0x0200 : 0x0800 >> kWidth;
    constexpr u32 kKept = 0x8000 | (2 * kHalfStep << kWidth) - 2 * kHalfStep;
    return select<twice(kKept)>(bits, twice(kHalfStep));
}

// Two f16 pairs, of the even bytes and of the odd. Each byte has its magnitude at the top of the low nibble of
// `magnitudes`, and its sign at the top of `signs`. A shift up is a multiplication, and spares the logic pipe.
template <u32 kWidth>
__device__ __forceinline__ uint2 halves(u32 magnitudes, u32 signs) {
    const u32 bytes = select<0x0f0f0f0f>(magnitudes, signs);
    return {minifloats<kWidth>(bytes << 8), minifloats<kWidth>(bytes)};
}

// The two f16 pairs of the even or the odd nibbles of register j. `sign` has a sign at the top of each nibble.
template <u32 kWidth>
__device__ __forceinline__ uint2 narrow_levels(const u32 *stored, const u32 *subsets, u32 sign, int j, int parity) {
    u32 magnitudes;
    if constexpr (kWidth <= 2) magnitudes = shift_up(subsets[j / 2], 2 - 2 * (j % 2) - 4 * parity);
    else if constexpr (kWidth == 3)
        magnitudes = select<0x88888888>(nibbles<1, 3>(stored, j), nibbles<2, 1>(subsets, j));
    else magnitudes = select<0xcccccccc>(nibbles<2, 2>(stored, j), nibbles<2, 0>(subsets, j));
    return halves<kWidth>(kWidth <= 2 ? magnitudes : magnitudes >> 4 * parity, sign << 4 * (1 - parity));
}

// The last kBits of a magnitude, at the top of a nibble and followed by the half step where it fits.
template <u32 kBits>
__device__ __forceinline__ u32 tail(const u32 *stored, const u32 *subsets, int j) {
    if constexpr (kBits == 1) return select<0x88888888>(nibbles<2, 3>(subsets, j), 0x44444444);
    else if constexpr (kBits == 2) return select<0xcccccccc>(nibbles<2, 2>(subsets, j), 0x22222222);
    else if constexpr (kBits == 4) return select<0xcccccccc>(nibbles<2, 2>(stored, j), nibbles<2, 0>(subsets, j));
    else return select<0x88888888>(nibbles<1, 3>(stored, j), select<0x66666666>(nibbles<2, 1>(subsets, j), 0x11111111));
}

// As `narrow_levels`, for magnitudes that reach into the f16's low byte.
template <u32 kWidth>
__device__ __forceinline__ uint2 wide_levels(const u32 *stored, const u32 *subsets, u32 sign, int j, int parity) {
    u32 high;
    if constexpr (kWidth > 5) high = stored[kWidth - 6 + j];
    else high = select<0xeeeeeeee>(nibbles<3, 1>(stored, j), nibbles<2, -1>(subsets, j));
    const u32 low = tail<kWidth - 4>(stored, subsets, j);
    const u32 high_bytes = select<0x0f0f0f0f>(high >> 4 * parity, keep<0x88888888>(sign) << 4 * (1 - parity));
    const u32 low_bytes = select<0xf0f0f0f0>(low << 4 * (1 - parity), kWidth == 8 ? 0x08080808 : 0);
    return {__byte_perm(high_bytes, low_bytes, 0x2604), __byte_perm(high_bytes, low_bytes, 0x3715)};
}

// A group's sorted levels, given the planes of its path bits and of its derived bits.
template <u32 kWidth>
__device__ __forceinline__ void sorted_levels(const u32 (&words)[kWidth], u32 path, u32 derived, Weights &weights) {
    // At one bit, the derived bit is the sign itself.
    u32 signs = ~derived;
    if constexpr (kWidth > 1) signs = words[1];
    const u32 bit0 = path ^ signs, bit1 = derived ^ signs;
    const u32 subsets[2] = {select<0x55555555>(bit0, bit1 << 1), select<0x55555555>(bit0 >> 1, bit1)};

#pragma unroll
    for (int j = 0; j < 4; ++j) {
#pragma unroll
        for (int parity = 0; parity < 2; ++parity) {
            const int first_row = 2 * (j % 2) + j / 2, row = first_row + 4 * parity;
            const u32 sign = signs << (3 - first_row);
            uint2 pairs;
            if constexpr (kWidth <= 4) pairs = narrow_levels<kWidth>(words + 2, subsets, sign, j, parity);
            else pairs = wide_levels<kWidth>(words + 2, subsets, sign, j, parity);
            weights[row][0] = pairs.x, weights[row][1] = pairs.y;
        }
    }
}

}  // namespace ws

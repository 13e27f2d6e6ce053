// The `trellis` codebook. Its levels are minifloats, so no weight is converted by arithmetic: the bits are moved into
// an f16 whose upper exponent bits are zero, and the tensor cores take its subnormals at full speed.
//
//     bit        15    14 13 12   11 10   9 8   7 ...
//     4 bits     sign   0  0  0    e  e   d u   1          d and u are the subset's bits, XOR the sign.
//     3 bits     sign   0  0  0    e  d   u 1              The last 1 is the half step of a mid-rise level.
//
// A lane's word 0 is the path bits and word 1 the signs, both with bit 4 * row + column. The path is stored three
// rows ahead. The magnitude's bits above the subset follow, as fields in which nibble n of register j is row
// 4 * (j / 2) + n % 4 and column 2 * (j % 2) + n / 4.

#pragma once

#include "fields.cuh"

namespace ws {

struct Trellis {
    template <u32 kWidth>
    static __device__ __forceinline__ void decode(const u32 (&words)[kWidth], u32 lane, Weights &weights) {
        // The taps are three rows on, one row on and two rows back, around the tile.
        const u32 ahead = words[0], behind = __shfl_sync(kAllLanes, ahead, lane + 28);
        const u32 path = __funnelshift_l(behind, ahead, 12);
        const u32 derived = ahead ^ __funnelshift_l(behind, ahead, 8) ^ __funnelshift_l(behind, ahead, 20);

        // At one bit, the derived bit is the sign itself.
        u32 signs = ~derived;
        if constexpr (kWidth > 1) signs = words[1];
        const u32 bit0 = path ^ signs, bit1 = derived ^ signs;
        const u32 even = select<0x55555555>(bit0, bit1 << 1), odd = select<0x55555555>(bit0 >> 1, bit1);
        // An f16 pair is two columns of one row, so the halves of a register become columns.
        const u32 subsets[2] = {__byte_perm(even, odd, 0x5410), __byte_perm(even, odd, 0x7632)};
        const u32 sign_pairs[2] = {__byte_perm(signs << 1, signs, 0x5410), __byte_perm(signs << 1, signs, 0x7632)};

#pragma unroll
        for (int j = 0; j < 4; ++j) {
#pragma unroll
            for (int parity = 0; parity < 2; ++parity) {
                const u32 sign = nibbles<2, 2>(sign_pairs, j);
                const int row = 4 * (j / 2) + parity;
                uint2 pairs;
                if constexpr (kWidth <= 4) pairs = narrow<kWidth>(words + 2, subsets, sign, j, parity);
                else pairs = wide<kWidth>(words + 2, subsets, sign, j, parity);
                weights[row][j % 2] = pairs.x, weights[row + 2][j % 2] = pairs.y;
            }
        }
    }

    // The two f16 pairs of the even or the odd nibbles of register j. `sign` has a sign at the top of each nibble.
    // Shifts go up where they can: those are multiplications, and leave the logic pipe free.
    template <u32 kWidth>
    static __device__ __forceinline__ uint2 narrow(const u32 *stored, const u32 *subsets, u32 sign, int j, int parity) {
        // A magnitude at the top of each byte's low nibble.
        u32 high;
        if constexpr (kWidth <= 2) {
            high = shift_up(subsets[j / 2], 2 - 2 * (j % 2) - 4 * parity);
        } else if constexpr (kWidth == 3) {
            high = select<0x88888888>(nibbles<1, 3>(stored, j), nibbles<2, 1>(subsets, j)) >> 4 * parity;
        } else {
            // The exponent words are stored rotated up by two bits, which lines them up with the subsets of both
            // columns. The second column's nibbles then sit two bits high, and the rotation absorbs that.
            const u32 exponents = stored[j / 2], subset = subsets[j / 2];
            high = j % 2 ? select<0xcccccccc>(subset, exponents) : select<0xcccccccc>(exponents, subset);
            high = __funnelshift_r(high, high, 4 * parity + 2 * (j % 2));
        }
        constexpr u32 kHalfStep = kWidth == 1 ? 0x0200 : 0x0800 >> kWidth;
        constexpr u32 kKept = 0x8000 | (2 * kHalfStep << kWidth) - 2 * kHalfStep;
        const u32 bytes = select<0x0f0f0f0f>(high, sign << 4 * (1 - parity));
        return {select<twice(kKept)>(bytes << 8, twice(kHalfStep)), select<twice(kKept)>(bytes, twice(kHalfStep))};
    }

    // As `narrow`, for magnitudes that reach into the f16's low byte.
    template <u32 kWidth>
    static __device__ __forceinline__ uint2 wide(const u32 *stored, const u32 *subsets, u32 sign, int j, int parity) {
        u32 high;
        if constexpr (kWidth > 5) high = stored[kWidth - 6 + j];
        else high = select<0xeeeeeeee>(nibbles<3, 1>(stored, j), nibbles<2, -1>(subsets, j));
        const u32 low = tail<kWidth - 4>(stored, subsets, j);
        const u32 high_bytes = select<0x0f0f0f0f>(high >> 4 * parity, keep<0x88888888>(sign) << 4 * (1 - parity));
        const u32 low_bytes = select<0xf0f0f0f0>(low << 4 * (1 - parity), kWidth == 8 ? 0x08080808 : 0);
        return {__byte_perm(high_bytes, low_bytes, 0x2604), __byte_perm(high_bytes, low_bytes, 0x3715)};
    }

    // The last kBits of a magnitude, at the top of a nibble and followed by the half step where it fits.
    template <u32 kBits>
    static __device__ __forceinline__ u32 tail(const u32 *stored, const u32 *subsets, int j) {
        if constexpr (kBits == 1) return select<0x88888888>(nibbles<2, 3>(subsets, j), 0x44444444);
        else if constexpr (kBits == 2) return select<0xcccccccc>(nibbles<2, 2>(subsets, j), 0x22222222);
        else if constexpr (kBits == 4) return select<0xcccccccc>(nibbles<2, 2>(stored, j), nibbles<2, 0>(subsets, j));
        else return select<0x88888888>(nibbles<1, 3>(stored, j), select<0x66666666>(nibbles<2, 1>(subsets, j), 0x11111111));
    }
};

}  // namespace ws

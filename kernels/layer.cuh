// Reads the tables of a WsLayer.

#pragma once

#include "ptx/common.cuh"

namespace ws {

// A column that is only padding: channel 0, with an alpha of zero.
constexpr u32 kNoColumn = (1 << WS_ALPHA_BITS) - 1;

__device__ __forceinline__ u32 channel_of(u32 column) { return column >> WS_ALPHA_BITS; }

__device__ __forceinline__ float alpha_of(u32 column) {
    // In the mantissa of 2^23 the code is a float already, with no slow conversion.
    constexpr float kBase = 1 << 23, kPower = -1.0f / WS_ALPHAS_PER_OCTAVE;
    const float code = __uint_as_float(select<kNoColumn>(column, __float_as_uint(kBase)));
    return exp2_or_zero(fmaf(code, kPower, -kBase * kPower));
}

__device__ __forceinline__ WsPointer codes_of(const WsLayer &layer, u32 tile) {
    const bool in_head = tile < layer.head_tiles;
    return (in_head ? layer.head : layer.tail) + u64(in_head ? tile : tile - layer.head_tiles) * layer.tile_bytes;
}

}  // namespace ws

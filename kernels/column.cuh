// The fields of a WsColumn.

#pragma once

#include "ptx.cuh"

namespace ws {

struct Column {
    u32 channel, copy;
    float offset, alpha;
};

__device__ __forceinline__ Column load_column(const WsLayer &layer, u32 index) {
    static_assert(sizeof(WsColumn) == sizeof(uint2), "a column is one 8-byte load");
    const uint2 bits = global<const uint2>(layer.columns)[index];
    return {bits.x % (1u << WS_COPY_SHIFT), bits.x % (1u << WS_OFFSET_SHIFT) >> WS_COPY_SHIFT,
            float(bits.x >> WS_OFFSET_SHIFT) * (1.0f / (1u << WS_OFFSET_BITS)), __uint_as_float(bits.y)};
}

}  // namespace ws

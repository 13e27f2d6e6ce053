// Turns a lane's words of a step into the f16 pairs that mma takes. A codebook is a type with a `decode`, which the
// whole warp calls together.

#pragma once

#include "decode/int.cuh"
#include "decode/trellis.cuh"
#include "decode/window.cuh"

namespace ws {

// A second group, if the width has one, starts `second` bytes after the first.
template <u32 kWidth>
__device__ __forceinline__ void load_step(const char *codes, u32 lane, Words<kWidth> &words,
                                          u32 second = kWidth * WS_GROUP_BYTES_PER_BIT) {
#pragma unroll
    for (u32 group = 0; group < kGroups<kWidth>; ++group) load_group(codes + group * second, lane, words[group]);
}

template <u32 kValue>
struct Width {
    static constexpr u32 value = kValue;
};

struct Nothing {
    __device__ __forceinline__ void operator()() const {}
};

// Calls `action` with a width known at run time, as a type, or `otherwise` for a width of 0. Common widths go first.
template <typename Action, typename Otherwise = Nothing>
__device__ __forceinline__ void with_width(u32 width, Action action, Otherwise otherwise = {}) {
    if (width == 4) action(Width<4>{});
    else if (width < 4) {
        if (width == 3) action(Width<3>{});
        else if (width == 2) action(Width<2>{});
        else if (width == 1) action(Width<1>{});
        else otherwise();
    } else if (width == 5) action(Width<5>{});
    else if (width == 6) action(Width<6>{});
    else if (width == 7) action(Width<7>{});
    else action(Width<8>{});
}

}  // namespace ws

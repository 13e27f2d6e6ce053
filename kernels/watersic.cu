// The entry points. A matmul is ws_prologue and then one ws_matmul variant, named by codebook and tokens per block.

#include "dequantize.cuh"
#include "epilogue.cuh"
#include "prologue.cuh"

namespace ws {

template <Codebook kCodebook, u32 kTokens>
__device__ __forceinline__ void matmul(const WsCall &call) {
    extern __shared__ __align__(128) char shared[];
    const Place<kTokens> place(call);
    Sums<kTokens> sums = {};
#pragma unroll 1
    for (u32 index = 0; index < call.layer.segment_count; ++index) {
        const WsSegment &segment = call.layer.segments[index];
        const u32 first = max(segment.first_group, call.split_groups[blockIdx.z]);
        const u32 end = min(segment.end_group, call.split_groups[blockIdx.z + 1]);
        if (first >= end) continue;
        with_width(segment.width, [&](auto width) {
            accumulate<kCodebook, decltype(width)::value>(call, segment, first, end, place, shared, sums);
        });
    }
    epilogue(call, place, sums, reinterpret_cast<float *>(shared));
}

}  // namespace ws

// __grid_constant__ lets the arrays in the parameters be indexed in place, without a copy in local memory.
#define WS_MATMUL(name, codebook, tokens)                                                                      \
    extern "C" __global__ void                                                                                 \
    __launch_bounds__(WS_BLOCK_THREADS, tokens <= WS_FEW_TOKENS ? WS_FEW_RESIDENT : WS_MANY_RESIDENT)          \
        ws_matmul_##name##_##tokens(const __grid_constant__ WsCall call) {                                     \
        ws::matmul<codebook, tokens>(call);                                                                    \
    }

#define WS_CODEBOOK(name, codebook)                                                                            \
    WS_MATMUL(name, codebook, 8)                                                                               \
    WS_MATMUL(name, codebook, 16)                                                                              \
    WS_MATMUL(name, codebook, 32)                                                                              \
    WS_MATMUL(name, codebook, 64)                                                                              \
    extern "C" __global__ void __launch_bounds__(WS_STRIP_THREADS)                                             \
        ws_dequantize_##name(const __grid_constant__ WsExpand call) {                                          \
        ws::dequantize<codebook>(call);                                                                        \
    }

WS_CODEBOOK(int, ws::Codebook::kInt)
WS_CODEBOOK(trellis, ws::Codebook::kTrellis)

extern "C" __global__ void __launch_bounds__(ws::kPrologueMostThreads) ws_prologue(const __grid_constant__ WsCall call) {
    ws::prologue(call);
}

// The benchmarks' yardstick: reads `count` 16-byte words and leaves the XOR of each warp's share in `checks`.
extern "C" __global__ void __launch_bounds__(WS_BLOCK_THREADS) ws_read(WsPointer data, ws::u64 count, WsPointer checks) {
    const ws::u32 thread = blockIdx.x * blockDim.x + threadIdx.x;
    ws::u32 check = 0;
#pragma unroll 8
    for (ws::u64 index = thread; index < count; index += gridDim.x * blockDim.x) {
        const uint4 word = __ldcg(ws::global<const uint4>(data) + index);
        check ^= word.x ^ word.y ^ word.z ^ word.w;
    }
    check = __reduce_xor_sync(ws::kAllLanes, check);
    if (thread % ws::kWarp == 0) ws::global<ws::u32>(checks)[thread / ws::kWarp] = check;
}

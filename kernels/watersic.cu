// The entry points. A matmul is one ws_matmul variant, named by codebook and tokens per block, after ws_prologue if
// the tokens are many. Experts take ws_experts, ws_activate, ws_experts and ws_combine, after ws_sort_pairs if so.

#include "expand/dequantize.cuh"
#include "epilogue/epilogue.cuh"
#include "epilogue/experts.cuh"
#include "work/experts.cuh"
#include "mainloop/few.cuh"
#include "mainloop/many.cuh"
#include "mainloop/prefetch.cuh"
#include "activations/prologue.cuh"

namespace ws {

template <typename Codebook, typename V>
__device__ __forceinline__ void matmul(const WsCall &call) {
    extern __shared__ __align__(128) char shared[];
    prefetch_tables(call);
    if constexpr (V::kGathers) {
        if (uniform(threadIdx.x / kWarp) < V::kGatherWarps) return gather_chunks<V>(call, shared);
    }

    u32 buffer = 0;
#pragma unroll 1
    for (u32 unit = share_start(call);;) {
        const Place<V> place(call);
        const Job job = job_at<V>(call, unit);
        // With more tokens DRAM has time to spare, and these requests would only delay the first activations.
        if (V::kTokens == 8 && unit == share_start(call)) prefetch_codes<1>(job, place);
        typename V::Sums sums = {};
        if constexpr (V::kGathers) accumulate_few<Codebook, V>(call, job, place, shared, sums, buffer);
        else accumulate_many<Codebook, V>(call, job, place, shared, sums);

        // Between two jobs the ring is empty, and the block would lose its place in DRAM's queue.
        unit = job.item_end;
        if (unit < share_end(call)) prefetch_codes<3>(job_at<V>(call, unit), place);
        Epilogue<V>(call, job, shared).run(sums, unit >= share_end(call));
        if (unit >= share_end(call)) break;
        V::barrier().sync();
    }
}

}  // namespace ws

// __grid_constant__ lets the arrays in the parameters be indexed in place, without a copy in local memory.
#define WS_MATMUL(name, Codebook, tokens)                                                \
    extern "C" __global__ void __launch_bounds__(ws::Variant<tokens>::kThreads, 1)       \
        ws_matmul_##name##_##tokens(const __grid_constant__ WsCall call) {               \
        ws::matmul<Codebook, ws::Variant<tokens>>(call);                                 \
    }

#define WS_EXPAND(name, Codebook, action)                                                \
    extern "C" __global__ void __launch_bounds__(WS_STRIP)                               \
        ws_##action##_##name(const __grid_constant__ WsExpand call) {                    \
        ws::action<Codebook>(call);                                                      \
    }

#define WS_EXPERTS(name, Codebook)                                                       \
    extern "C" __global__ void __launch_bounds__(WS_EXPERT_THREADS, WS_EXPERT_BLOCKS)    \
        ws_experts_##name(const __grid_constant__ WsRoutedCall call) {                   \
        ws::routed_matmul<Codebook>(call);                                               \
    }

#define WS_PLAIN(action, Call)                                                           \
    extern "C" __global__ void __launch_bounds__(WS_PLAIN_THREADS)                       \
        ws_##action(const __grid_constant__ Call call) {                                 \
        ws::action(call);                                                                \
    }

#define WS_CODEBOOK(name, Codebook)                                                      \
    WS_MATMUL(name, Codebook, 8)                                                         \
    WS_MATMUL(name, Codebook, 16)                                                        \
    WS_MATMUL(name, Codebook, 32)                                                        \
    WS_MATMUL(name, Codebook, 64)                                                        \
    WS_EXPERTS(name, Codebook)                                                           \
    WS_EXPAND(name, Codebook, dequantize)                                                \
    WS_EXPAND(name, Codebook, lookup)

WS_CODEBOOK(int, ws::Int)
WS_CODEBOOK(trellis, ws::Trellis)
WS_CODEBOOK(window, ws::Window)

WS_PLAIN(sort_pairs, WsRoutes)
WS_PLAIN(activate, WsFinish)
WS_PLAIN(combine, WsFinish)

extern "C" __global__ void __launch_bounds__(WS_MAX_PROLOGUE_THREADS) ws_prologue(const __grid_constant__ WsCall call) {
    ws::prologue(call);
}

// The benchmarks' yardstick: reads `count` 16-byte words and leaves the XOR of each warp's share in `checks`.
extern "C" __global__ void __launch_bounds__(WS_READ_THREADS) ws_read(WsPointer data, ws::u64 count, WsPointer checks) {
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

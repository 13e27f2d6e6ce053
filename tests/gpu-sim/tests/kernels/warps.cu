// Kernels whose lanes and warps work together.
#include <cuda_pipeline.h>

extern "C" __global__ void collectives(unsigned* out) {
  const unsigned tid = threadIdx.x, half = tid & 16 ? 0xffff0000 : 0xffff;
  if (tid >= 64) return;
  out += 10 * tid;
  out[0] = __shfl_xor_sync(~0u, tid, 5);
  out[1] = __shfl_up_sync(~0u, tid, 3, 8);
  out[2] = __shfl_down_sync(~0u, tid, 3, 16);
  out[3] = __shfl_sync(~0u, tid, 6, 4);
  out[4] = __ballot_sync(half, tid % 2);
  out[5] = __reduce_add_sync(half, tid);
  out[6] = __all_sync(~0u, tid < 40) + 2 * __any_sync(~0u, tid == 40);
  out[7] = __syncthreads_count(tid % 4 == 0);
  out[8] = __syncthreads_and(tid < 64) + 2 * __syncthreads_or(tid == 64);
  for (volatile unsigned spin = 0; spin < tid % 7; spin = spin + 1) {}
  out[9] = __activemask();
}

// Lists the warps of the grid in the order in which they run.
extern "C" __global__ void schedule(unsigned* out) {
  if (threadIdx.x % 32 == 0) out[1 + atomicAdd(out, 1)] = blockIdx.x * blockDim.x / 32 + threadIdx.x / 32;
}

// The traffic of a 4-bit matrix-vector product: 128 threads stream `steps` tiles of 2 KB through four stages.
extern "C" __global__ void stream(const uint4* weights, float* out, int steps) {
  __shared__ uint4 stages[4][128];
  const uint4* mine = weights + blockIdx.x * steps * 128 + threadIdx.x;
  float sum[4] = {};
  for (int step = -3; step < steps; ++step) {
    if (step + 3 < steps) __pipeline_memcpy_async(&stages[(step + 3) % 4][threadIdx.x], mine + (step + 3) * 128, 16);
    __pipeline_commit();
    if (step < 0) continue;
    __pipeline_wait_prior(3);
    __syncthreads();
    const uint4 packed = stages[step % 4][threadIdx.x ^ 32];
    for (const unsigned word : {packed.x, packed.y, packed.z, packed.w}) {
      constexpr unsigned kNibbles = 0x000f000f, kOnes = 0x3c003c00;
      asm("mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 {%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%8}, {%0,%1,%2,%3};"
          : "+f"(sum[0]), "+f"(sum[1]), "+f"(sum[2]), "+f"(sum[3])
          : "r"(word & kNibbles), "r"(word >> 4 & kNibbles), "r"(word >> 8 & kNibbles), "r"(word >> 12 & kNibbles),
            "r"(kOnes));
    }
    __syncthreads();
  }
  out[blockIdx.x * 128 + threadIdx.x] = sum[0] + sum[2];
}

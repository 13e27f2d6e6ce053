// Each kernel has one fault when `bad` is set, and none otherwise.
// `data` holds 1024 zeros; `fresh` 1024 unwritten words.
#include <cuda_pipeline.h>

#define KERNEL(name) extern "C" __global__ void name(int* data, int* fresh, int bad)
#define TID threadIdx.x

extern __shared__ int dynamic[];

__device__ void copy16(int* to, const int* from) {
  __pipeline_memcpy_async(to, from, 16);
  __pipeline_commit();
}

KERNEL(global_overrun) { fresh[1024 - blockDim.x + TID + bad] = 1; }
KERNEL(global_underrun) { fresh[TID] = data[int(TID) - bad]; }
KERNEL(global_misaligned) { fresh[TID] = __ldg(reinterpret_cast<int2*>(data + bad) + TID).y; }
KERNEL(global_unwritten) {
  reinterpret_cast<short*>(fresh)[2 * TID] = 1;
  if (!bad) reinterpret_cast<short*>(fresh)[2 * TID + 1] = 1;
  __syncthreads();
  data[TID] = fresh[TID ^ 1];
}

KERNEL(shared_overrun) {
  __shared__ int first[64], second[64];
  first[TID + bad] = second[TID] = TID;
  __syncthreads();
  data[TID] = first[TID ^ 1] + second[TID ^ 1];
}
KERNEL(dynamic_overrun) { dynamic[256 - blockDim.x + TID + bad] = 1; }
KERNEL(shared_misaligned) { reinterpret_cast<int4*>(dynamic + 2 * bad)[TID] = reinterpret_cast<int4*>(data)[TID]; }
KERNEL(shared_unwritten) {
  if (TID != 5 || !bad) dynamic[TID] = 1;
  __syncthreads();
  data[TID] = dynamic[TID ^ 1];
}
KERNEL(local_overrun) {
  int copy[16];
  for (int i = 0; i < 16; ++i) copy[i] = data[i];
  fresh[TID] = copy[TID % 16 + bad];
}

struct Table {
  int bad, values[7];
};
extern "C" __global__ void param_overrun(int* data, int*, const __grid_constant__ Table table) {
  data[TID] = table.values[TID % 7 + table.bad];
}
extern "C" __global__ void param_misaligned(int* data, int*, const __grid_constant__ Table table) {
  data[TID] = *reinterpret_cast<const int*>(reinterpret_cast<const char*>(table.values) + table.bad);
}

KERNEL(read_after_write) {
  dynamic[TID] = 0;
  __syncthreads();
  dynamic[TID] = 1;
  if (!bad) __syncthreads();
  data[TID] = dynamic[TID ^ 32];
}
KERNEL(write_after_read) {
  dynamic[TID] = 0;
  __syncthreads();
  data[TID] = dynamic[0];
  if (!bad) __syncthreads();
  if (TID == 63) dynamic[0] = 1;
}
KERNEL(write_after_write) { reinterpret_cast<char*>(dynamic)[TID >> bad] = TID; }
KERNEL(lanes_race) {
  dynamic[TID] = 0;
  if (!bad) __syncwarp();
  data[TID] = dynamic[TID ^ 1];
}
KERNEL(half_warps_race) {
  dynamic[TID] = 0;
  __syncwarp(TID & 16 ? 0xffff0000 : 0xffff);
  data[TID] = dynamic[TID ^ (8 << bad)];
}
KERNEL(named_barrier_race) {
  dynamic[TID] = 0;
  __syncthreads();
  if (TID < 32) {
    if (!bad) dynamic[TID] = 1;
    asm volatile("bar.arrive 1, 64;" ::: "memory");
    if (bad) dynamic[TID] = 1;
  } else {
    asm volatile("bar.sync 1, 64;" ::: "memory");
    data[TID] = dynamic[TID - 32];
  }
}

KERNEL(async_before_wait) {
  copy16(dynamic + 4 * TID, data + 4 * TID);
  __pipeline_commit();
  if (bad) __pipeline_wait_prior(2); else __pipeline_wait_prior(1);
  fresh[TID] = dynamic[4 * TID];
}
KERNEL(async_uncommitted) {
  __pipeline_memcpy_async(dynamic + 4 * TID, data + 4 * TID, 16);
  if (!bad) __pipeline_commit();
  __pipeline_wait_prior(0);
  fresh[TID] = dynamic[4 * TID];
}
KERNEL(async_barrier_before_wait) {
  copy16(dynamic + 4 * TID, data + 4 * TID);
  __syncthreads();
  __pipeline_wait_prior(0);
  if (!bad) __syncwarp();
  fresh[TID] = dynamic[4 * (TID ^ 1)];
}
KERNEL(async_over_reads) {
  dynamic[4 * TID] = 0;
  __syncthreads();
  fresh[TID] = dynamic[4 * (TID ^ 1)];
  if (!bad) __syncthreads();
  copy16(dynamic + 4 * TID, data + 4 * TID);
  __pipeline_wait_prior(0);
}
KERNEL(async_source_overrun) {
  const unsigned to = __cvta_generic_to_shared(dynamic + 4 * TID);
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;" ::"r"(to), "l"(data + 1024), "r"(bad));
}

KERNEL(lanes_at_two_barriers) {
  if (TID & bad) asm volatile("bar.sync 0; // one"); else asm volatile("bar.sync 0; // other");
}
KERNEL(warps_at_two_barriers) {
  if (TID / 32 & bad) asm volatile("bar.sync 0; // one"); else asm volatile("bar.sync 0; // other");
}
KERNEL(barrier_never_fills) { asm volatile("bar.sync 1, %0;" ::"r"(64 + 32 * bad)); }
KERNEL(shuffle_misses_lanes) {
  if (TID % 32 < 16) data[TID] = __shfl_xor_sync(bad ? ~0u : 0xffff, TID, 1);
  __syncthreads();
}
KERNEL(endless_wait) {
  if (TID == 32 && !bad) atomicExch(data, 1);
  if (TID == 0) while (atomicAdd(data, 0) == 0) {}
}
KERNEL(traps) { if (bad) __trap(); }

// The kernels below run in several blocks.

KERNEL(blocks_write_one_address) { fresh[TID + (bad ? 0 : 64 * blockIdx.x)] = 1; }
KERNEL(block_writes_what_others_read) {
  fresh[64 * blockIdx.x + TID] = __ldcg(data + TID);
  if (blockIdx.x == 0) data[TID + (bad ? 0 : 64)] = 1;
}
KERNEL(block_scope_atomic) { if (bad) atomicAdd_block(data, 1); else atomicAdd(data, 1); }
KERNEL(write_after_nc_load) { data[64 * blockIdx.x + TID + (bad ? 0 : 512)] = __ldg(data + 64 * blockIdx.x + TID); }

enum Flaw { kNone, kNoRelease, kNoBarrierBefore, kNoAcquire, kNoBarrierAfter, kNonCoherent };

// The last block to finish adds up what all the blocks stored, and resets the counter.
template <bool kAllFence>
__device__ void last_block_reduces(int* data, int* partial, Flaw flaw) {
  __shared__ bool last;
  partial[64 * blockIdx.x + TID] = blockIdx.x + 1;
  if (kAllFence && flaw != kNoRelease) __threadfence();
  if (flaw != kNoBarrierBefore) __syncthreads();
  if (TID == 0) {
    if (!kAllFence && flaw != kNoRelease) __threadfence();
    last = atomicAdd(data, 1) == gridDim.x - 1;
    if (flaw != kNoAcquire && flaw != kNoBarrierAfter) __threadfence();
  }
  __syncthreads();
  if (!last) return;
  if (flaw == kNoBarrierAfter && TID == 0) __threadfence();
  int sum = 0;
  for (int block = 0; block < gridDim.x; ++block) {
    const int* value = partial + 64 * block + TID;
    sum += flaw == kNonCoherent ? __ldg(value) : __ldcg(value);
  }
  data[1 + TID] = sum;
  if (TID == 0) data[0] = 0;
}
KERNEL(reduce_all_fence) { last_block_reduces<true>(data, fresh, Flaw(bad)); }
KERNEL(reduce_one_fences) { last_block_reduces<false>(data, fresh, Flaw(bad)); }

// Each block publishes through a counter of its own, so that order passes from the first to the last only by steps.
KERNEL(relay) {
  if (TID != 0) return;
  const int turn = atomicAdd(data, 1);
  int* flag = data + 1 + turn;
  int seen = turn == 0;
  while (!seen) asm volatile("ld.acquire.gpu.s32 %0, [%1];" : "=r"(seen) : "l"(flag - 1) : "memory");
  if (turn == 0) fresh[0] = 7;
  if (turn == gridDim.x - 1) data[100] = seen * fresh[0];
  if (bad && turn == 1) atomicExch(flag, 1);
  else asm volatile("st.release.gpu.s32 [%0], 1;" ::"l"(flag) : "memory");
}

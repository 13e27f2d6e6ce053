// Requests to L2 that keep DRAM busy where a ring cannot. They change no result, and may come before the wait for an
// earlier kernel.

#pragma once

#include "pipeline.cuh"

namespace ws {

constexpr u32 kPrefetchBytes = 64;
// Few enough to be in the first wave on any GPU.
constexpr u32 kTableBlocks = 48;

// About kRounds * 2 KB for each warp, from where the job's codes probably start. That needs no table.
template <u32 kRounds>
__device__ __forceinline__ void prefetch_codes(const Job &job, const Place &place) {
    const WsPointer codes = codes_of(job, place);
    const u32 step_bytes = job.part.mean_step_bytes, end = job.end_step * step_bytes;
    u32 at = job.first_step * step_bytes + (place.slice * kWarp + place.lane) * kPrefetchBytes;
#pragma unroll
    for (u32 round = 0; round < kRounds; ++round, at += place.slices * kWarp * kPrefetchBytes) {
        if (at < end) prefetch(codes + at);
    }
}

// Any later load from DRAM would queue behind every SM's codes. So the first blocks begin by bringing in the steps,
// columns and factors, with a warp for each layer.
__device__ __forceinline__ void prefetch_tables(const WsCall &call) {
    const u32 index = (blockDim.x - 1 - threadIdx.x) / kWarp, blocks = min(gridDim.x, kTableBlocks);
    if (index >= call.part_count || blockIdx.x >= blocks) return;
    const WsLayer &layer = call.parts[index].layer;
    const u32 bytes = u32(layer.strips) - u32(layer.steps), stride = kPrefetchBytes * kWarp * blocks;
#pragma unroll 1
    for (u32 at = kPrefetchBytes * (blockIdx.x * kWarp + threadIdx.x % kWarp); at < bytes; at += stride) {
        prefetch(layer.steps + at);
    }
}

}  // namespace ws

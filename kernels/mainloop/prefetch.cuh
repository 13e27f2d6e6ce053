// Requests to L2 that keep DRAM busy where a ring cannot. They change no result, and may come before the wait for an
// earlier kernel.

#pragma once

#include "mainloop/ring.cuh"

namespace ws {

constexpr u32 kPrefetchBytes = 64;
// Few enough to be in the first wave on any GPU.
constexpr u32 kTableBlocks = 48;

// About kRounds * 2 KB for each tile of each warp, from where the job's codes probably start. That needs no table.
template <u32 kRounds, typename V>
__device__ __forceinline__ void prefetch_codes(const Job &job, const Place<V> &place) {
    const u32 step_bytes = job.part.mean_step_bytes, end = job.end_step * step_bytes;
    u32 at = job.first_step * step_bytes + (place.slice * kWarp + place.lane) * kPrefetchBytes;
#pragma unroll
    for (u32 round = 0; round < kRounds; ++round, at += place.slices * kWarp * kPrefetchBytes) {
#pragma unroll
        for (u32 tile = 0; tile < V::kTiles; ++tile) {
            if (at < end) prefetch(codes_of(job, place.tile_in_set + tile) + at);
        }
    }
}

// The steps, columns and factors of one job with so many tiles, by the block's first `threads`.
__device__ __forceinline__ void prefetch_job_tables(const Job &job, u32 tiles, u32 threads) {
    constexpr u32 kStepBytes = WS_STEP_COLUMNS * sizeof(u32), kTileBytes = WS_TILE * sizeof(float);
    const WsLayer &layer = job.part.layer;
    const u32 own = threadIdx.x * kPrefetchBytes, factor = job.first_tile * kTileBytes + own;
    if (own < tiles * kTileBytes && factor < layer.tiles * kTileBytes) prefetch(layer.factors + factor);
    const u32 step = job.first_step + own / sizeof(WsStep);
    if (step < job.end_step) prefetch(layer.steps + step * sizeof(WsStep));
#pragma unroll 1
    for (u32 at = job.first_step * kStepBytes + own; at < job.end_step * kStepBytes; at += threads * kPrefetchBytes) {
        prefetch(layer.columns + at);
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

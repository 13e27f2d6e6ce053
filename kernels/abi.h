// What the kernels and the host agree on. bindgen reads this file, so it is plain C with no includes.

#ifndef WATERSIC_ABI_H
#define WATERSIC_ABI_H

// Outputs that share a rotation. One warp computes one tile.
#define WS_TILE 64
// Columns of one width that are stored together: the K of one mma.
#define WS_GROUP 16
// A group takes this many bytes per bit of width, in each tile.
#define WS_GROUP_BYTES_PER_BIT (WS_TILE * WS_GROUP / 8)
#define WS_MAX_WIDTH 8

// A matmul block is this many tiles, each with this many warps that take turns along K.
#define WS_BLOCK_TILES 4
#define WS_BLOCK_SLICES 2
#define WS_BLOCK_THREADS (32 * WS_BLOCK_TILES * WS_BLOCK_SLICES)
// The most blocks that share the K of one set of outputs.
#define WS_MAX_SPLITS 32

// Variants for up to this many tokens are bound by memory; the others by the tensor cores.
#define WS_FEW_TOKENS 16
// Blocks per SM that the registers allow.
#define WS_FEW_RESIDENT 2
#define WS_MANY_RESIDENT 1
// A pipeline of 96 KB fits the 99 KB of sm_86, sm_89 and sm_120. Up to 8 tokens need less room for activations,
// and then two pipelines fit an A100's SM.
#define WS_SHARED_BYTES (96 * 1024)
#define WS_SHARED_BYTES_8 (80 * 1024)
// Groups that a warp takes from one pipeline stage: a hex digit for each width, from 1 in the lowest.
#define WS_FEW_STAGE_GROUPS 0x22224488
#define WS_MANY_STAGE_GROUPS 0x22222222

// The dequantizing kernel expands this many consecutive channels of one tile per block.
#define WS_STRIP 128
#define WS_STRIP_THREADS 256

#define WS_F32 0
#define WS_F16 1
#define WS_BF16 2

// WsColumn::source holds the channel, then which copy of that channel it is, then the offset of its codes.
#define WS_COPY_SHIFT 20
#define WS_OFFSET_SHIFT 24
// One unit of that offset is two to the minus this.
#define WS_OFFSET_BITS 25

typedef unsigned long long WsPointer;

// A column's weight is alpha * (its decoded f16 - its offset). Padding has an alpha of zero.
typedef struct WsColumn {
    unsigned source;
    float alpha;
} WsColumn;

// A run of groups of one width.
typedef struct WsSegment {
    unsigned width;
    unsigned first_group;
    unsigned end_group;
    // Where its codes start within a tile.
    unsigned first_byte;
} WsSegment;

typedef struct WsLayer {
    WsPointer codes;    // by tile, then by group
    WsPointer columns;  // WsColumn[groups * WS_GROUP]
    WsPointer factors;  // float[out_features], applied after the rotation
    WsPointer strips;   // unsigned[strips + 1][WS_MAX_WIDTH]: each segment's first column in each strip
    unsigned tile_bytes;
    unsigned tiles;
    unsigned groups;
    unsigned first_row;
    unsigned out_features;
    unsigned in_features;
    unsigned copies;
    unsigned segment_count;
    WsSegment segments[WS_MAX_WIDTH];
} WsLayer;

// Undoes what the prologue did to a token: its true sums are (sums - offset) * scale.
typedef struct WsToken {
    float offset;
    float scale;
} WsToken;

// One call. The prologue and the matmul take the same parameters.
typedef struct WsCall {
    WsLayer layer;
    WsPointer x;
    WsPointer y;
    WsPointer bias;         // float[out_features], or zero
    WsPointer activations;  // f16[token blocks][groups][block_tokens][WS_GROUP]
    WsPointer token_info;   // WsToken[tokens]
    WsPointer partials;     // float[splits][tokens][tiles * WS_TILE]
    WsPointer arrivals;     // unsigned[arrival_count], one for each set of blocks that share outputs
    unsigned long long x_stride;
    unsigned long long y_stride;
    unsigned x_type;
    unsigned y_type;
    unsigned tokens;
    unsigned block_tokens;
    unsigned arrival_count;
    // Split s takes the groups from split_groups[s] up to split_groups[s + 1].
    unsigned split_groups[WS_MAX_SPLITS + 1];
} WsCall;

typedef struct WsExpand {
    WsLayer layer;
    WsPointer dense;  // [out_features][in_features]
    unsigned dense_type;
} WsExpand;

#endif

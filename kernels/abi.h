// What the kernels and the host agree on. bindgen reads this file, so it is plain C with no includes.
//
// Along N, a layer is cut into tiles. Along K, its columns form groups of one width, and groups form steps: two
// narrow groups or one wide one. Steps are in channel order with their widths mixed, so any run of them costs about
// the same, and reads one stretch of the activations.

#ifndef WATERSIC_ABI_H
#define WATERSIC_ABI_H

// Outputs that share a rotation. One warp computes one tile.
#define WS_TILE 64
// The K of one mma.
#define WS_GROUP 16
// A group takes this many bytes per bit of width, in each tile.
#define WS_GROUP_BYTES_PER_BIT (WS_TILE * WS_GROUP / 8)
#define WS_MAX_WIDTH 8
// Groups of up to this width are narrow.
#define WS_NARROW_WIDTH 4
#define WS_STEP_COLUMNS (2 * WS_GROUP)

// A column is its channel, above the code of its alpha, which is 2^(-code / 32). The largest code is zero.
#define WS_ALPHA_BITS 12
#define WS_ALPHAS_PER_OCTAVE 32

// Each warp streams its codes through a ring of this many slots, a step in each.
#define WS_RING_SLOTS 4
#define WS_SLOT_BYTES (WS_MAX_WIDTH * WS_GROUP_BYTES_PER_BIT)

// Variants for up to this many tokens gather their own activations. The others follow the prologue.
#define WS_FEW_TOKENS 16
#define WS_FEW_WARPS 16
#define WS_MANY_WARPS 8
// Shared memory holds this many activations at a time, for few tokens and for many.
#define WS_FEW_ACTIVATIONS 16384
#define WS_MANY_ACTIVATIONS 32768
// It fits the 99 KB of sm_86, sm_89 and sm_120. Every variant takes the same, so the SM is never reconfigured.
#define WS_SHARED_BYTES (98 * 1024)
// A block works on up to this many tiles at once.
#define WS_MAX_SET 8
// The most layers in one launch.
#define WS_MAX_PARTS 8
#define WS_PROLOGUE_THREADS 512

// Expanding a layer, a block takes this many consecutive channels of one tile, with a thread for each.
#define WS_STRIP 128
#define WS_READ_THREADS 256

#define WS_F32 0
#define WS_F16 1
#define WS_BF16 2

typedef unsigned long long WsPointer;

typedef struct WsStep {
    // Where its codes start within a tile.
    unsigned first_byte;
    // Their length, a multiple of 16, plus their width. Channels with no codes are in steps of width 0.
    unsigned bytes_and_width;
} WsStep;

// The columns of one group that lie in one strip and are the same copy of their channels.
typedef struct WsPiece {
    unsigned first_byte;
    // Twice the group's step, plus one for the second group of a step.
    unsigned group;
    unsigned short width;
    // A bit for each column of the group.
    unsigned short columns;
} WsPiece;

typedef struct WsLayer {
    WsPointer steps;    // WsStep[step_count]
    WsPointer columns;  // unsigned[step_count][4][2][4]: by quarter of a group, then by group, as mma's lanes take them
    WsPointer factors;  // float[tiles * WS_TILE], applied after the rotation
    WsPointer strips;   // unsigned[strips * copies + 1]: the first piece of each copy in each strip
    WsPointer pieces;   // WsPiece[]
    // Codes are by tile, then by step. They may lie in two allocations, with `head_tiles` in the first.
    WsPointer head;
    WsPointer tail;
    unsigned head_tiles;
    unsigned tile_bytes;
    unsigned tiles;
    unsigned step_count;
    unsigned first_row;
    unsigned out_features;
    unsigned in_features;
    unsigned copies;
} WsLayer;

// For n below 2^31, n / value is (n * multiplier) >> shift.
typedef struct WsDivisor {
    unsigned value;
    unsigned multiplier;
    unsigned shift;
} WsDivisor;

// One layer of a call. Its items, each a set of tiles by a block of tokens, follow each other in the schedule.
typedef struct WsPart {
    WsLayer layer;
    WsPointer activations;  // after the prologue, f16[token blocks][step_count][2][block_tokens][WS_GROUP]
    WsPointer largest;      // after the prologue, float[tokens]: each token's largest activation times alpha
    unsigned mean_step_bytes;
    unsigned first_output;
    // The largest number there is, in a part that the call does not have.
    unsigned first_unit;
    WsDivisor item_units;
} WsPart;

// One launch. The schedule is a line of units, and block b takes `share` of them from b * share on.
typedef struct WsCall {
    WsPointer x;
    WsPointer y;
    WsPointer bias;      // float[the outputs of all parts], or zero
    WsPointer partials;  // float[blocks][2][min(tokens, block_tokens)][the positions of a set]
    WsPointer counters;  // unsigned[blocks], zero before and after
    unsigned long long x_row_bytes;
    unsigned long long y_row_bytes;
    unsigned x_size;
    unsigned y_size;
    unsigned x_type;
    unsigned y_type;
    unsigned tokens;
    unsigned block_tokens;
    // A set has two to this power of tiles.
    unsigned set_shift;
    // How many counters the prologue clears.
    unsigned counter_count;
    // Whether the kernel before this one may still be running.
    unsigned overlaps;
    unsigned units;
    WsDivisor share;
    WsDivisor token_blocks;
    unsigned part_count;
    WsPart parts[WS_MAX_PARTS];
} WsCall;

typedef struct WsExpand {
    WsLayer layer;
    WsPointer dense;  // [rows][in_features]
    WsPointer ids;    // for a lookup, long long[rows]: the output that each row takes
    unsigned dense_type;
} WsExpand;

#endif

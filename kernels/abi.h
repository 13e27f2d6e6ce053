// What the kernels and the host agree on. bindgen reads this file, so it is plain C with no includes.
//
// Along N, a layer is cut into tiles. Along K, its columns form groups of one width, and groups form steps: two
// narrow groups or one wide one. Steps are in channel order with their widths mixed, so any run of them costs about
// the same, and reads one stretch of the activations.

#ifndef WATERSIC_ABI_H
#define WATERSIC_ABI_H

// Outputs that share a rotation.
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

// A warp streams each tile's codes through a ring of this many slots, a step in each.
#define WS_RING_SLOTS 4
#define WS_SLOT_BYTES (WS_MAX_WIDTH * WS_GROUP_BYTES_PER_BIT)

// Variants for up to this many tokens gather their own activations. The others follow the prologue.
#define WS_FEW_TOKENS 16
// The warps that multiply. For few tokens each takes two tiles, and for many one.
#define WS_WARPS 8
#define WS_FEW_WARP_TILES 2
// For few tokens this many more warps gather, this many values at a time.
#define WS_GATHER_WARPS 4
#define WS_CHUNK_VALUES 4096
// For many, shared memory holds this many activations, in rings of this many steps.
#define WS_MANY_ACTIVATIONS 32768
#define WS_ACTIVATION_SLOTS 8
// It fits the 99 KB of sm_86, sm_89 and sm_120. Every variant takes the same, so the SM is never reconfigured.
#define WS_SHARED_BYTES (98 * 1024)
// A block works on up to this many tiles at once.
#define WS_MAX_SET 8
// The sums of one tile for eight tokens.
#define WS_EIGHT_BYTES (WS_TILE * 8 * 4)
// The most blocks that share one set's outputs.
#define WS_MAX_SHARERS 255
// The most layers in one launch.
#define WS_MAX_PARTS 8
// A thread of the prologue takes up to this many pairs of columns at a time.
#define WS_PROLOGUE_PAIRS 8
#define WS_MAX_PROLOGUE_THREADS 1024

// Expanding a layer, a block takes this many consecutive channels of one tile, with a thread for each.
#define WS_STRIP 128
#define WS_READ_THREADS 256

// A block of the experts' matmul has half the warps and half the shared memory, so that an SM holds this many, or
// two if it has 100 KB.
#define WS_EXPERT_BLOCKS 3
#define WS_EXPERT_WARPS 4
#define WS_EXPERT_GATHER_WARPS 2
#define WS_EXPERT_THREADS (32 * (WS_EXPERT_WARPS + WS_EXPERT_GATHER_WARPS))
#define WS_EXPERT_SHARED_BYTES (49 * 1024)
// The threads of the experts' other kernels, and the outputs that a block of the last one adds up.
#define WS_PLAIN_THREADS 256
#define WS_COMBINED_VALUES 64

#define WS_SILU 0
#define WS_GELU 1
#define WS_GELU_TANH 2
#define WS_SQUARED_RELU 3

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

// The columns of one step that lie in one strip and are the same copy of their channels.
typedef struct WsPiece {
    WsStep step;
    unsigned step_index;
    // A bit for each column of the step.
    unsigned columns;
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
    // An item's steps are spread over this many of its last units. The others stand for the cost of starting a job.
    WsDivisor working_units;
} WsPart;

// One launch. The schedule is a line of units, and block b takes `share` of them from b * share on.
typedef struct WsCall {
    WsPointer x;
    WsPointer y;
    WsPointer bias;      // float[the outputs of all parts], or zero
    WsPointer partials;  // two rooms for each block, each for the patches of one item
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
    // Whether the kernel before this one may still be running, and the next may start early.
    unsigned overlaps;
    // Whether there are enough partial sums for blocks to add them up together.
    unsigned cooperates;
    unsigned room_bytes;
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

// An image of experts starts with one of these for each layer of each. Its pointers count from the image's start.
typedef struct WsExpertLayer {
    WsPointer bias;  // float[the outputs of the layers that share its input], or zero
    WsPart part;
} WsExpertLayer;

// A pair is a token and one of its choices, numbered by token. A group is some pairs that chose the same expert.
typedef struct WsGroup {
    unsigned expert;
    unsigned count;
    unsigned pairs[WS_FEW_TOKENS];
} WsGroup;

typedef struct WsRoutes {
    WsPointer ids;     // for each pair an integer of `id_size` bytes
    WsPointer groups;  // WsGroup[pairs / WS_FEW_TOKENS + experts], or zero if blocks find their own
    unsigned id_size;
    unsigned pairs;
    unsigned experts;
    // As in WsCall.
    unsigned overlaps;
} WsRoutes;

// One launch of the experts' matmul: their gates and ups, or their downs. A block takes a set of tiles of one layer,
// for one group and one split of the steps.
typedef struct WsRoutedCall {
    WsRoutes routes;
    WsPointer image;
    WsPointer x;
    WsPointer y;  // float[splits][pairs][y_row_bytes / 4]
    unsigned long long x_row_bytes;
    unsigned long long y_row_bytes;
    unsigned x_size;
    unsigned x_type;
    unsigned set_shift;
    unsigned first_layer;
    unsigned expert_layers;
    // The pairs that share a row of x.
    WsDivisor row_pairs;
    // Blocks go by group, then by layer, then by set and then by split.
    WsDivisor layers;
    WsDivisor sets;
    WsDivisor splits;
} WsRoutedCall;

// What follows each of those: the activation, or the sum over a token's experts.
typedef struct WsFinish {
    WsRoutes routes;
    WsPointer sums;  // the matmul's y
    WsPointer y;
    WsPointer weights;  // the router's, one for each pair
    unsigned long long y_row_bytes;
    unsigned y_type;
    unsigned weight_type;
    unsigned chosen;
    unsigned splits;
    // The values in a row of y.
    unsigned width;
    unsigned is_gated;
    unsigned activation;
    float slope;
    float limit;
    float offset;
} WsFinish;

#endif

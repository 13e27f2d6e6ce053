// The C interface of watersic. Generated from src/capi by `make header`: do not edit.
//
// These rules hold for every function.
//
// - One that can fail returns a WatersicStatus, and watersic_last_error() then names the cause. None unwinds.
// - One that makes a handle stores it at `result`, or NULL on failure. Free each handle once, in any order, when no
//   other call is using it. Freeing NULL does nothing.
// - Handles never change, so any number of threads and streams can use one at once.
// - NULL in place of a pointer that is needed is an error. Any other pointer must be to a live handle, a string
//   that ends in NUL, or as much memory as the call says.
// - K is a layer's number of inputs, N its number of outputs, and M the number of tokens.

#ifndef WATERSIC_H
#define WATERSIC_H

#include <stddef.h>
#include <stdint.h>

// Lets a CPU round the activations to bytes. It is faster, with a relative error of about 1e-2.
#define WATERSIC_CPU_8_BIT_ACTIVATIONS 1

// The length of the counters that `watersic_cuda_matmul_with` takes.
#define WATERSIC_CUDA_COUNTER_BYTES 4096

// A flag: the call does not start before the kernel ahead of it has ended, and nor does the next before this one.
#define WATERSIC_CUDA_NO_OVERLAP 2

// `g * sigmoid(g)`.
#define WATERSIC_SILU 1

// The exact GELU.
#define WATERSIC_GELU 2

// GELU's approximation by tanh.
#define WATERSIC_GELU_TANH 3

// The square of `max(g, 0)`.
#define WATERSIC_SQUARED_RELU 4

// `g * sigmoid(slope * g)`, times `up + offset`, after `g` is cut off above `limit` and `up` on both sides.
#define WATERSIC_CLAMPED_SILU 5

// How a call ended. Later versions may add failures, so compare with `WATERSIC_STATUS_OK`.
enum WatersicStatus
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : int32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // It succeeded.
    WATERSIC_STATUS_OK = 0,
    // An argument is wrong: a null pointer, a size, a range, a name.
    WATERSIC_STATUS_INVALID_INPUT = 1,
    // A file or a layer is damaged.
    WATERSIC_STATUS_CORRUPT = 2,
    // The input is valid, but this version or build cannot handle it.
    WATERSIC_STATUS_UNSUPPORTED = 3,
    // The work needs more memory than there is.
    WATERSIC_STATUS_OUT_OF_MEMORY = 4,
    // The operating system refused a read.
    WATERSIC_STATUS_IO = 5,
    // The GPU or its driver is missing, unsuitable or has failed.
    WATERSIC_STATUS_DEVICE = 6,
    // A bug in the library.
    WATERSIC_STATUS_INTERNAL = 7,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum WatersicStatus WatersicStatus;
#else
typedef int32_t WatersicStatus;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// A set of experts, repacked for the fastest kernel that this CPU can run.
typedef struct WatersicCpuExperts WatersicCpuExperts;

// A layer repacked for the fastest kernel that this CPU can run.
typedef struct WatersicCpuLayer WatersicCpuLayer;

// A set of experts of one codebook, in the memory of one GPU.
typedef struct WatersicCudaExperts WatersicCudaExperts;

// A layer, or a group of layers that share an input, in the memory of one GPU, sm_80 or later.
typedef struct WatersicCudaLayer WatersicCudaLayer;

// A safetensors file of packed layers, mapped into memory.
typedef struct WatersicFile WatersicFile;

// A packed layer of N outputs by K inputs, in the stored layout. To multiply by it, make a `WatersicCpuLayer` or a
// `WatersicCudaLayer`.
typedef struct WatersicLayer WatersicLayer;

// `WATERSIC_F32`, `WATERSIC_F16` or `WATERSIC_BF16`.
typedef uint32_t WatersicType;

// `y = x * transpose(W) + bias`. Zero the whole structure and then set its fields: later versions may append
// fields, whose default is zero. Pointers need only be aligned to one element.
typedef struct WatersicCall {
    // `sizeof(WatersicCall)`.
    size_t size;
    // M, the number of rows in `x` and `y`. It may be zero.
    size_t tokens;
    // The activations, [M, K].
    const void *x;
    // The outputs, [M, N].
    void *y;
    // N values, or NULL.
    const float *bias;
    // Elements from one row of `x` to the next, or 0 for K.
    size_t x_stride;
    // Elements from one row of `y` to the next, or 0 for N. The gaps are left untouched.
    size_t y_stride;
    // The type of `x`.
    WatersicType x_type;
    // The type of `y`.
    WatersicType y_type;
} WatersicCall;

// `down(activation(gate(x)) * up(x))`. The experts of a set have the same shapes, and as many outputs as inputs.
typedef struct WatersicExpert {
    // NULL for `down(activation(up(x)))`.
    const struct WatersicLayer *gate;
    const struct WatersicLayer *up;
    const struct WatersicLayer *down;
    // In host memory, the bias of `gate` followed by that of `up`, or NULL.
    const float *inner_bias;
    // In host memory, the bias of `down`, or NULL.
    const float *down_bias;
} WatersicExpert;

// What an expert applies to its gate, or to `up` if it has none.
typedef struct WatersicActivation {
    // `WATERSIC_SILU` or one of the four after it.
    uint32_t function;
    // These three are for `WATERSIC_CLAMPED_SILU` alone.
    float slope;
    float limit;
    float offset;
} WatersicActivation;

// IEEE single precision.
#define WATERSIC_F32 1

// IEEE half precision.
#define WATERSIC_F16 2

// bfloat16.
#define WATERSIC_BF16 3

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The library's version, such as "0.1.0".
const char *watersic_version(void);

// Repacks a layer for the CPU.
WatersicStatus watersic_cpu_layer_new(const struct WatersicLayer *layer, struct WatersicCpuLayer **result);

// Frees a CPU layer.
void watersic_cpu_layer_free(struct WatersicCpuLayer *layer);

// The memory that the layer holds, or 0 for NULL.
size_t watersic_cpu_layer_resident_bytes(const struct WatersicCpuLayer *layer);

// Sets how many threads each CPU call may use, the caller's included. Zero restores the default: the environment
// variable WATERSIC_THREADS, or else the number of CPUs available.
void watersic_cpu_set_threads(size_t threads);

// Multiplies, with the call's pointers in host memory. From its first element to its last, `y` must not overlap
// `x` or the bias.
WatersicStatus watersic_cpu_matmul(const struct WatersicCpuLayer *layer, const struct WatersicCall *call);

// As `watersic_cpu_matmul`. `flags` is 0 or `WATERSIC_CPU_8_BIT_ACTIVATIONS`.
WatersicStatus watersic_cpu_matmul_with(const struct WatersicCpuLayer *layer,
                                        const struct WatersicCall *call,
                                        uint32_t flags);

// Repacks a layer and uploads it, in the CUDA context that is current on this thread: call `cudaSetDevice` or
// `cuCtxSetCurrent` first. That context must outlive the result. A library built without CUDA returns
// `WATERSIC_STATUS_UNSUPPORTED`. This may not happen while a graph is being captured.
WatersicStatus watersic_cuda_layer_new(const struct WatersicLayer *layer, struct WatersicCudaLayer **result);

// The GPU memory that `watersic_cuda_group_new` needs from the caller for these layers. This needs no GPU.
WatersicStatus watersic_cuda_group_bytes(const struct WatersicLayer *const *layers, size_t count, size_t *result);

// As `watersic_cuda_layer_new`, for one layer or for several that share an input, such as q, k and v. The result is
// one layer whose outputs are theirs side by side.
//
// If `memory` is NULL the library allocates. Otherwise the weights go into those `bytes` of the caller's device
// memory, aligned to 16 and best to 128. They hold no addresses, and must be there whenever a call runs.
WatersicStatus watersic_cuda_group_new(const struct WatersicLayer *const *layers,
                                       size_t count,
                                       void *memory,
                                       size_t bytes,
                                       struct WatersicCudaLayer **result);

// Frees the layer, even during a capture. Unless its memory is the caller's, this waits for its calls, and a graph that
// has captured one keeps the memory.
void watersic_cuda_layer_free(struct WatersicCudaLayer *layer);

// The GPU memory that the layer holds or borrows, or 0 for NULL.
size_t watersic_cuda_layer_resident_bytes(const struct WatersicCudaLayer *layer);

// The size of a workspace that serves every call of up to `tokens`. It needs no alignment and no initial value,
// and calls that follow one another on a stream can share it, whatever their layers.
WatersicStatus watersic_cuda_workspace_bytes(const struct WatersicCudaLayer *layer, size_t tokens, size_t *result);

// Enqueues the multiplication on `stream`, a `cudaStream_t` or `CUstream`. The call's pointers and the workspace
// are device memory of the layer's context, and must stay valid until the work has run. Nothing is allocated,
// copied or waited for, so the call can be captured in a graph.
WatersicStatus watersic_cuda_matmul(const struct WatersicCudaLayer *layer,
                                    const struct WatersicCall *call,
                                    void *workspace,
                                    size_t workspace_bytes,
                                    void *stream);

// As `watersic_cuda_matmul`, and faster: up to 16 tokens take one launch and no memset. `counters` is NULL, or
// `WATERSIC_CUDA_COUNTER_BYTES` of zeroed device memory, which each call leaves zero and calls can share as they share
// a workspace. `flags` is 0 or `WATERSIC_CUDA_NO_OVERLAP`.
WatersicStatus watersic_cuda_matmul_with(const struct WatersicCudaLayer *layer,
                                         const struct WatersicCall *call,
                                         void *workspace,
                                         size_t workspace_bytes,
                                         void *counters,
                                         uint32_t flags,
                                         void *stream);

// Enqueues the expansion of the layer into N * K values of device memory, [N, K] in row-major order, for a stack
// that prefers its own GEMM on long prompts.
WatersicStatus watersic_cuda_dequantize(const struct WatersicCudaLayer *layer,
                                        void *weights,
                                        WatersicType weight_type,
                                        void *stream);

// Repacks `count` experts for the CPU. Their layers and biases are not needed afterwards.
WatersicStatus watersic_cpu_experts_new(const struct WatersicExpert *experts,
                                        size_t count,
                                        struct WatersicActivation activation,
                                        struct WatersicCpuExperts **result);

// Frees a set of experts.
void watersic_cpu_experts_free(struct WatersicCpuExperts *experts);

// Each row of `y` becomes the weighted sum, in a fixed order, of the experts that its token has chosen. `ids` and
// `weights` are [M, chosen], and an id that is no expert's, such as -1, adds nothing. The call has no bias, and
// `flags` is as for `watersic_cpu_matmul_with`.
WatersicStatus watersic_cpu_experts_forward(const struct WatersicCpuExperts *experts,
                                            const struct WatersicCall *call,
                                            size_t chosen,
                                            const int32_t *ids,
                                            const float *weights,
                                            uint32_t flags);

// The GPU memory that these experts take, whoever allocates it. This needs no GPU.
WatersicStatus watersic_cuda_experts_bytes(const struct WatersicExpert *experts, size_t count, size_t *result);

// As `watersic_cuda_group_new`, for a set of experts.
WatersicStatus watersic_cuda_experts_new(const struct WatersicExpert *experts,
                                         size_t count,
                                         struct WatersicActivation activation,
                                         void *memory,
                                         size_t bytes,
                                         struct WatersicCudaExperts **result);

// As `watersic_cuda_layer_free`.
void watersic_cuda_experts_free(struct WatersicCudaExperts *experts);

// As `watersic_cuda_workspace_bytes`, for calls in which each token chooses up to `chosen` experts.
WatersicStatus watersic_cuda_experts_workspace_bytes(const struct WatersicCudaExperts *experts,
                                                     size_t tokens,
                                                     size_t chosen,
                                                     size_t *result);

// As `watersic_cpu_experts_forward`, enqueued as `watersic_cuda_matmul` is. `ids` and `weights` are device memory, and
// only the GPU reads them, so a graph can be replayed with other routes.
WatersicStatus watersic_cuda_experts_forward(const struct WatersicCudaExperts *experts,
                                             const struct WatersicCall *call,
                                             size_t chosen,
                                             const int32_t *ids,
                                             const float *weights,
                                             void *workspace,
                                             size_t workspace_bytes,
                                             void *stream);

// Opens a file of layers, or one shard of a quantized model. The file must not be changed in place while it, or
// a `WatersicLayer` taken from it, is alive.
WatersicStatus watersic_file_open(const char *path, struct WatersicFile **result);

// Frees a file. The layers taken from it stay valid.
void watersic_file_free(struct WatersicFile *file);

// The name of packed layer number `index`, or NULL past the last. It is valid until the file is freed.
const char *watersic_file_layer_name(const struct WatersicFile *file, size_t index);

// Takes a layer by its name, such as "model.layers.0.mlp.up_proj", and verifies its checksum.
WatersicStatus watersic_file_layer(const struct WatersicFile *file, const char *name, struct WatersicLayer **result);

// Reads a layer from a copy of the U8 tensor `NAME.weight`, for a stack that has its own safetensors reader.
WatersicStatus watersic_layer_from_bytes(const void *bytes, size_t size, struct WatersicLayer **result);

// Frees a layer. Whatever was made from it stays valid.
void watersic_layer_free(struct WatersicLayer *layer);

// N, or 0 for NULL.
size_t watersic_layer_out_features(const struct WatersicLayer *layer);

// K, or 0 for NULL.
size_t watersic_layer_in_features(const struct WatersicLayer *layer);

// The layer of the outputs from `start` up to, but not including, `end`: a column-parallel shard. The shards'
// results concatenate to the whole layer's.
WatersicStatus watersic_layer_slice_outputs(const struct WatersicLayer *layer,
                                            size_t start,
                                            size_t end,
                                            struct WatersicLayer **result);

// The layer of the inputs from `start` up to, but not including, `end`: a row-parallel shard. The shards' results
// add up to the whole layer's.
WatersicStatus watersic_layer_slice_inputs(const struct WatersicLayer *layer,
                                           size_t start,
                                           size_t end,
                                           struct WatersicLayer **result);

// Writes the dense weights, [N, K] in row-major order. `count` must be N * K.
WatersicStatus watersic_layer_dequantize(const struct WatersicLayer *layer, float *weights, size_t count);

// The cause of this thread's latest failure, in UTF-8, or "" if there has been none. It is valid until the
// thread's next failure.
const char *watersic_last_error(void);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* WATERSIC_H */

// The C interface as a C program meets it. The arguments are the golden file of layers, and `cuda` or `no-cuda` for
// how the library was built. With `cuda` it needs a driver, such as the stand-in.

#include <math.h>
#include <stddef.h>
#include <string.h>
#include <watersic.h>

#include "../../examples/c/device.h"

#define EXPECT(condition) expect(condition, #condition, __LINE__)
#define OK(call) EXPECT((call) == WATERSIC_STATUS_OK)
#define FAILS(call, status, words) EXPECT((call) == WATERSIC_STATUS_##status && strstr(watersic_last_error(), words))

// Released programs have these compiled in.
_Static_assert(offsetof(WatersicCall, x) == 16 && offsetof(WatersicCall, y) == 24, "the layout is frozen");
_Static_assert(offsetof(WatersicCall, x_stride) == 40 && offsetof(WatersicCall, y_type) == 60, "the layout is frozen");
_Static_assert(WATERSIC_STATUS_INTERNAL == 7 && WATERSIC_BF16 == 3, "the codes are frozen");

// Rows are longer than the golden layers need, so that every call has gaps.
enum { TOKENS = 5, ROW = 128, COUNT = TOKENS * ROW, GAP = 0x5a };

static const WatersicType TYPES[] = {WATERSIC_F32, WATERSIC_F16, WATERSIC_BF16};
static const char *path;
static WatersicLayer *layer;
static size_t n, k;
static float weights[ROW * ROW], bias[ROW];

static void expect(int holds, const char *condition, int line) {
    if (!holds) {
        fprintf(stderr, "line %d: %s\nthe last error: %s\n", line, condition, watersic_last_error());
        exit(EXIT_FAILURE);
    }
}

static size_t size_of(WatersicType type) { return type == WATERSIC_F32 ? 4 : 2; }

static double load(const void *values, WatersicType type, size_t index) {
    if (type == WATERSIC_F32) return ((const float *)values)[index];
    int bits = ((const uint16_t *)values)[index], width = type == WATERSIC_F16 ? 10 : 7;
    int exponent = (bits & 0x7fff) >> width, offset = type == WATERSIC_F16 ? 15 : 127;
    int mantissa = (bits & ((1 << width) - 1)) | (exponent ? 1 << width : 0);
    return ldexp(bits >> 15 ? -mantissa : mantissa, (exponent ? exponent : 1) - offset - width);
}

// Values of either sign near one, in any type.
static void fill(void *values, WatersicType type) {
    for (size_t i = 0; i < COUNT; i++) {
        int one = type == WATERSIC_F16 ? 0x3c00 : 0x3f80;
        if (type == WATERSIC_F32) ((float *)values)[i] = sinf((float)i);
        else ((uint16_t *)values)[i] = (uint16_t)((i * i % 3 == 1) << 15 | (one - i * 37 % 256));
    }
}

// Compares the outputs with the dense product over inputs `first` to `last`, and checks that the gaps are intact.
static void expect_product(const void *x, WatersicType x_type, const void *y, WatersicType y_type, size_t first,
                           size_t last) {
    for (size_t token = 0; token < TOKENS; token++) {
        double error = 0, energy = 0;
        for (size_t i = 0; i < n; i++) {
            double sum = bias[i];
            for (size_t j = first; j < last; j++) sum += load(x, x_type, token * ROW + j) * weights[i * k + j];
            error += pow(load(y, y_type, token * ROW + i) - sum, 2);
            energy += sum * sum;
        }
        EXPECT(sqrt(error / energy) < (y_type == WATERSIC_BF16 ? 4e-3 : 1e-3));
        for (size_t byte = n * size_of(y_type); byte < ROW * size_of(y_type); byte++)
            EXPECT(((const unsigned char *)y)[token * ROW * size_of(y_type) + byte] == GAP);
    }
}

static WatersicCall call_of(const void *x, WatersicType x_type, void *y, WatersicType y_type, const float *added) {
    return (WatersicCall){sizeof(WatersicCall), TOKENS, x, y, added, ROW, ROW, x_type, y_type};
}

static void a_file_lists_and_gives_its_layers(void) {
    WatersicFile *file;
    OK(watersic_file_open(path, &file));
    EXPECT(!strcmp(watersic_file_layer_name(file, 0), "int") && !strcmp(watersic_file_layer_name(file, 2), "trellis"));
    EXPECT(!watersic_file_layer_name(file, 3) && !watersic_file_layer_name(NULL, 0));
    OK(watersic_file_layer(file, "trellis", &layer));

    WatersicLayer *absent = layer;
    FAILS(watersic_file_layer(file, "mlp", &absent), INVALID_INPUT, "no layer `mlp`; it has int, sliced, trellis");
    EXPECT(absent == NULL);
    FAILS(watersic_file_layer(file, "\xff", &absent), INVALID_INPUT, "not UTF-8");
    FAILS(watersic_file_layer(NULL, "int", &absent), INVALID_INPUT, "`file` is a null pointer");
    watersic_file_free(file);
    FAILS(watersic_file_open("no/such/file", &file), IO, "no/such/file");
    FAILS(watersic_file_open(NULL, &file), INVALID_INPUT, "`path` is a null pointer");
    FAILS(watersic_file_open(path, NULL), INVALID_INPUT, "`result` is a null pointer");
    watersic_file_free(NULL);

    n = watersic_layer_out_features(layer), k = watersic_layer_in_features(layer);
    EXPECT(n == 70 && k > 1 && k < ROW && watersic_layer_out_features(NULL) == 0);
    FAILS(watersic_layer_dequantize(layer, weights, n * k - 1), INVALID_INPUT, "the layer is 70 x");
    OK(watersic_layer_dequantize(layer, weights, n * k));
    for (size_t i = 0; i < n; i++) bias[i] = 4 * weights[i * k];
}

// The layer `trellis` is the last tensor of the golden file.
static void a_layer_is_read_from_bytes(void) {
    static unsigned char record[2794];
    static float again[ROW * ROW];
    FILE *stream = fopen(path, "rb");
    EXPECT(stream && !fseek(stream, -(long)sizeof record, SEEK_END) && fread(record, sizeof record, 1, stream));
    fclose(stream);
    WatersicLayer *copy, *damaged;
    OK(watersic_layer_from_bytes(record, sizeof record, &copy));
    FAILS(watersic_layer_from_bytes(record, 0, &damaged), CORRUPT, "not a packed layer");
    FAILS(watersic_layer_from_bytes(record, SIZE_MAX, &damaged), INVALID_INPUT, "exceed the address space");
    record[1000] ^= 1;
    FAILS(watersic_layer_from_bytes(record, sizeof record, &damaged), CORRUPT, "checksum");
    OK(watersic_layer_dequantize(copy, again, n * k));
    EXPECT(!memcmp(again, weights, n * k * sizeof(float)));
    watersic_layer_free(copy);
}

static void the_cpu_multiplies_every_pair_of_types(void) {
    WatersicCpuLayer *cpu;
    OK(watersic_cpu_layer_new(layer, &cpu));
    EXPECT(watersic_cpu_layer_resident_bytes(cpu) > 0);
    for (size_t pair = 0; pair < 9; pair++) {
        void *x = malloc(4 * COUNT), *y = memset(malloc(4 * COUNT), GAP, 4 * COUNT);
        WatersicCall call = call_of(x, TYPES[pair / 3], y, TYPES[pair % 3], bias);
        fill(x, call.x_type);
        watersic_cpu_set_threads(pair % 3);
        OK(watersic_cpu_matmul(cpu, &call));
        expect_product(x, call.x_type, y, call.y_type, 0, k);
        free(x), free(y);
    }
    watersic_cpu_layer_free(cpu);
}

// With AVX2, AVX-512 or NEON the result is rounded, and otherwise it is the usual one.
static void activations_can_have_8_bits(void) {
    float x[COUNT], y[2][COUNT];
    WatersicCpuLayer *cpu;
    OK(watersic_cpu_layer_new(layer, &cpu));
    fill(x, WATERSIC_F32);
    for (uint32_t flags = 0; flags <= WATERSIC_CPU_8_BIT_ACTIVATIONS; flags++) {
        WatersicCall call = call_of(x, WATERSIC_F32, y[flags], WATERSIC_F32, bias);
        OK(watersic_cpu_matmul_with(cpu, &call, flags));
        FAILS(watersic_cpu_matmul_with(cpu, &call, WATERSIC_CUDA_NO_OVERLAP), UNSUPPORTED, "upgrade watersic");
    }
    double error = 0, energy = 0;
    for (size_t i = 0; i < n; i++) error += pow(y[1][i] - y[0][i], 2), energy += pow(y[0][i], 2);
    EXPECT(sqrt(error / energy) < 2e-2);
#ifdef __x86_64__
    EXPECT(error > 0 || !__builtin_cpu_supports("avx2"));
#endif
    watersic_cpu_layer_free(cpu);
}

static void a_row_parallel_shard_reads_its_own_inputs(void) {
    float x[COUNT], y[COUNT];
    WatersicLayer *shard;
    WatersicCpuLayer *cpu;
    FAILS(watersic_layer_slice_inputs(layer, 3, k + 1, &shard), INVALID_INPUT, "inputs");
    FAILS(watersic_layer_slice_outputs(layer, 3, 3, &shard), INVALID_INPUT, "non-empty");
    OK(watersic_layer_slice_inputs(layer, 7, k - 2, &shard));
    OK(watersic_cpu_layer_new(shard, &cpu));
    watersic_layer_free(shard);
    fill(x, WATERSIC_F32), memset(y, GAP, sizeof y);
    WatersicCall call = call_of(x + 7, WATERSIC_F32, y, WATERSIC_F32, bias);
    OK(watersic_cpu_matmul(cpu, &call));
    expect_product(x, WATERSIC_F32, y, WATERSIC_F32, 7, k - 2);
    watersic_cpu_layer_free(cpu);
}

static void wrong_calls_are_named(void) {
    float x[COUNT] = {0}, y[COUNT];
    WatersicCpuLayer *cpu;
    OK(watersic_cpu_layer_new(layer, &cpu));
    WatersicCall good = call_of(x, WATERSIC_F32, y, WATERSIC_F32, NULL), call;
#define REFUSES(field, value, words) \
    FAILS((call = good, call.field = value, watersic_cpu_matmul(cpu, &call)), INVALID_INPUT, words)
    REFUSES(size, 0, "sizeof(WatersicCall)");
    REFUSES(size, SIZE_MAX, "sizeof(WatersicCall)");
    REFUSES(x_type, 0, "`x_type` is 0");
    REFUSES(y_type, 4, "`y_type` is 4");
    REFUSES(x, NULL, "`x` is a null pointer");
    REFUSES(y, NULL, "`y` is a null pointer");
    REFUSES(x, (char *)weights + 1, "not aligned");
    REFUSES(y, x, "`y` overlaps `x`");
    REFUSES(bias, y + 1, "`y` overlaps `bias`");
    REFUSES(x_stride, 1, "row stride of x");
    REFUSES(tokens, SIZE_MAX, "exceed the address space");
    FAILS(watersic_cpu_matmul(cpu, NULL), INVALID_INPUT, "`call` is a null pointer");
    FAILS(watersic_cpu_matmul(NULL, &good), INVALID_INPUT, "`layer` is a null pointer");

    call = call_of(NULL, WATERSIC_F32, NULL, WATERSIC_F32, NULL), call.tokens = 0;
    OK(watersic_cpu_matmul(cpu, &call));

    struct { WatersicCall call; size_t option; } later = {good, 0};
    later.call.size = sizeof later;
    OK(watersic_cpu_matmul(cpu, &later.call));
    later.option = 1;
    FAILS(watersic_cpu_matmul(cpu, &later.call), UNSUPPORTED, "upgrade watersic");
    watersic_cpu_layer_free(cpu);
}

static void the_gpu_multiplies_every_pair_of_types_in_a_graph(void) {
    WatersicCudaLayer *gpu;
    size_t bytes;
    FAILS(watersic_cuda_layer_new(layer, &gpu), DEVICE, "no CUDA context is current");
    void *stream = device_start();
    OK(watersic_cuda_layer_new(layer, &gpu));
    EXPECT(watersic_cuda_layer_resident_bytes(gpu) > 0);
    OK(watersic_cuda_workspace_bytes(gpu, TOKENS, &bytes));
    void *workspace = device_allocate(bytes, NULL), *added = device_allocate(sizeof bias, bias);
    for (size_t pair = 0; pair < 9; pair++) {
        void *x = calloc(4, COUNT), *y = memset(malloc(4 * COUNT), GAP, 4 * COUNT), *graph, *replay;
        fill(x, TYPES[pair / 3]);
        void *input = device_allocate(4 * COUNT, x), *output = device_allocate(4 * COUNT, y);
        WatersicCall call = call_of(input, TYPES[pair / 3], output, TYPES[pair % 3], added);
        FAILS(watersic_cuda_matmul(gpu, &call, workspace, 16, stream), INVALID_INPUT, "the workspace has 16 bytes");
        DRIVER(cuStreamBeginCapture_v2, (void *, int), stream, 0);
        OK(watersic_cuda_matmul(gpu, &call, workspace, bytes, stream));
        DRIVER(cuStreamEndCapture, (void *, void **), stream, &graph);
        DRIVER(cuGraphInstantiateWithFlags, (void **, void *, unsigned long long), &replay, graph, 0);
        DRIVER(cuGraphLaunch, (void *, void *), replay, stream);
        device_read(y, output, 4 * COUNT, stream);
        expect_product(x, call.x_type, y, call.y_type, 0, k);
        free(x), free(y), device_free(input), device_free(output);
    }

    static float expanded[ROW * ROW];
    void *dense = device_allocate(n * k * sizeof(float), NULL);
    OK(watersic_cuda_dequantize(gpu, dense, WATERSIC_F32, stream));
    device_read(expanded, dense, n * k * sizeof(float), stream);
    double error = 0, energy = 0;
    for (size_t i = 0; i < n * k; i++) error += pow(expanded[i] - weights[i], 2), energy += pow(weights[i], 2);
    EXPECT(sqrt(error / energy) < 1e-5);
    watersic_cuda_layer_free(gpu);
}

// The layer twice over, in memory that the library allocates and then in the caller's.
static void a_group_puts_its_outputs_side_by_side(void) {
    static const char zeros[WATERSIC_CUDA_COUNTER_BYTES];
    static float x[COUNT], y[2 * COUNT], second[COUNT];
    const WatersicLayer *layers[] = {layer, layer};
    WatersicCudaLayer *gpu;
    size_t bytes, workspace_bytes;
    OK(watersic_cuda_group_bytes(layers, 2, &bytes));
    void *stream = device_start(), *own = device_allocate(bytes, NULL);
    FAILS(watersic_cuda_group_new(layers, 2, own, bytes - 1, &gpu), INVALID_INPUT, "the layer needs");
    FAILS(watersic_cuda_group_new(layers, 0, NULL, 0, &gpu), INVALID_INPUT, "at least one layer");

    fill(x, WATERSIC_F32);
    memcpy(y, bias, n * sizeof(float)), memcpy(y + n, bias, n * sizeof(float));
    void *input = device_allocate(sizeof x, x), *added = device_allocate(sizeof y, y);
    void *counters = device_allocate(sizeof zeros, zeros);
    for (uint32_t flags = 0; flags <= WATERSIC_CUDA_NO_OVERLAP; flags += WATERSIC_CUDA_NO_OVERLAP) {
        OK(watersic_cuda_group_new(layers, 2, flags ? own : NULL, bytes, &gpu));
        OK(watersic_cuda_workspace_bytes(gpu, TOKENS, &workspace_bytes));
        void *workspace = device_allocate(workspace_bytes, NULL), *output = device_allocate(sizeof y, NULL);
        WatersicCall call = call_of(input, WATERSIC_F32, output, WATERSIC_F32, added);
        call.y_stride = 2 * n;
        FAILS(watersic_cuda_matmul_with(gpu, &call, workspace, workspace_bytes, counters, WATERSIC_CPU_8_BIT_ACTIVATIONS, stream),
              UNSUPPORTED, "flags");
        OK(watersic_cuda_matmul_with(gpu, &call, workspace, workspace_bytes, counters, flags, stream));
        device_read(y, output, sizeof y, stream);
        for (size_t part = 0; part < 2; part++) {
            memset(second, GAP, sizeof second);
            for (size_t token = 0; token < TOKENS; token++) {
                memcpy(second + token * ROW, y + (2 * token + part) * n, n * sizeof(float));
            }
            expect_product(x, WATERSIC_F32, second, WATERSIC_F32, 0, k);
        }
        watersic_cuda_layer_free(gpu);
    }
}

// With a squared ReLU and no gate, in f64. The second choice of each token is an expert of another rank.
// Without a gate.
static double activated(WatersicActivation activation, double value) {
    const double pi = acos(-1);
    switch (activation.function) {
        case WATERSIC_SILU: return value / (1 + exp(-value));
        case WATERSIC_GELU: return value / 2 * (1 + erf(value / sqrt(2)));
        case WATERSIC_GELU_TANH: return value / 2 * (1 + tanh(sqrt(2 / pi) * (value + 0.044715 * pow(value, 3))));
        default: return pow(fmax(value, 0), 2);
    }
}

static void experts_give_the_weighted_sum(WatersicActivation activation, int has_cuda) {
    enum { WIDTH = 20, INNER = 30 };
    WatersicLayer *rows, *up, *down;
    OK(watersic_layer_slice_outputs(layer, 0, INNER, &rows));
    OK(watersic_layer_slice_inputs(rows, 0, WIDTH, &up));
    watersic_layer_free(rows);
    OK(watersic_layer_slice_outputs(layer, 0, WIDTH, &rows));
    OK(watersic_layer_slice_inputs(rows, 0, INNER, &down));
    const WatersicExpert experts[] = {{NULL, up, down, NULL, NULL}, {NULL, up, down, bias, NULL}};
    const int32_t ids[TOKENS][2] = {{0, -1}, {1, -1}, {1, -1}, {0, -1}, {1, -1}};
    const float shares[TOKENS][2] = {{1, 9}, {2, 9}, {3, 9}, {4, 9}, {5, 9}};
    static float x[COUNT], y[2][COUNT];
    fill(x, WATERSIC_F32);

    WatersicCpuExperts *cpu;
    FAILS(watersic_cpu_experts_new(experts, 2, (WatersicActivation){0, 0, 0, 0}, &cpu), INVALID_INPUT, "function` is 0");
    OK(watersic_cpu_experts_new(experts, 2, activation, &cpu));
    WatersicCall call = call_of(x, WATERSIC_F32, y[0], WATERSIC_F32, NULL);
    FAILS(watersic_cpu_experts_forward(cpu, &call, 2, NULL, *shares, 0), INVALID_INPUT, "`ids` is a null pointer");
    OK(watersic_cpu_experts_forward(cpu, &call, 2, *ids, *shares, 0));
    watersic_cpu_experts_free(cpu);

    size_t bytes;
    if (!has_cuda) FAILS(watersic_cuda_experts_bytes(experts, 2, &bytes), UNSUPPORTED, "built without CUDA");
    for (int is_own = 0; has_cuda && is_own < 2; is_own++) {
        WatersicCudaExperts *gpu;
        void *stream = device_start();
        OK(watersic_cuda_experts_bytes(experts, 2, &bytes));
        OK(watersic_cuda_experts_new(experts, 2, activation, is_own ? device_allocate(bytes, NULL) : NULL, bytes, &gpu));
        OK(watersic_cuda_experts_workspace_bytes(gpu, TOKENS, 2, &bytes));
        call.x = device_allocate(sizeof x, x), call.y = device_allocate(sizeof x, NULL);
        OK(watersic_cuda_experts_forward(gpu, &call, 2, device_allocate(sizeof ids, ids),
                                         device_allocate(sizeof shares, shares), device_allocate(bytes, NULL), bytes, stream));
        device_read(y[1], call.y, sizeof x, stream);
        watersic_cuda_experts_free(gpu);
    }

    for (size_t token = 0; token < TOKENS; token++) {
        double expected[WIDTH] = {0}, error = 0, energy = 0;
        for (size_t i = 0; i < INNER; i++) {
            double sum = ids[token][0] ? bias[i] : 0;
            for (size_t j = 0; j < WIDTH; j++) sum += x[token * ROW + j] * weights[i * k + j];
            for (size_t j = 0; j < WIDTH; j++) expected[j] += shares[token][0] * activated(activation, sum) * weights[j * k + i];
        }
        for (size_t j = 0; j < WIDTH; j++) {
            for (int device = 0; device <= has_cuda; device++) error += pow(y[device][token * ROW + j] - expected[j], 2);
            energy += pow(expected[j], 2);
        }
        EXPECT(sqrt(error / energy) < 3e-3);
    }
    watersic_layer_free(rows), watersic_layer_free(up), watersic_layer_free(down);
}

static void a_build_without_cuda_says_so(void) {
    WatersicCudaLayer *gpu;
    size_t bytes;
    FAILS(watersic_cuda_layer_new(layer, &gpu), UNSUPPORTED, "built without CUDA");
    FAILS(watersic_cuda_workspace_bytes(gpu, 1, &bytes), UNSUPPORTED, "built without CUDA");
    FAILS(watersic_cuda_matmul(gpu, NULL, NULL, 0, NULL), UNSUPPORTED, "built without CUDA");
    FAILS(watersic_cuda_dequantize(gpu, NULL, WATERSIC_F32, NULL), UNSUPPORTED, "built without CUDA");
    FAILS(watersic_cuda_group_new(NULL, 0, NULL, 0, &gpu), UNSUPPORTED, "built without CUDA");
    FAILS(watersic_cuda_group_bytes(NULL, 0, &bytes), UNSUPPORTED, "built without CUDA");
    EXPECT(gpu == NULL && watersic_cuda_layer_resident_bytes(gpu) == 0);
    watersic_cuda_layer_free(gpu);
}

#define RUN(test) (test(), printf("test %s ... ok\n", #test))

int main(int argc, char **argv) {
    EXPECT(argc == 3 && !strcmp(watersic_last_error(), ""));
    path = argv[1];
    RUN(a_file_lists_and_gives_its_layers);
    RUN(a_layer_is_read_from_bytes);
    RUN(the_cpu_multiplies_every_pair_of_types);
    RUN(activations_can_have_8_bits);
    RUN(a_row_parallel_shard_reads_its_own_inputs);
    RUN(wrong_calls_are_named);
    if (!strcmp(argv[2], "cuda")) RUN(the_gpu_multiplies_every_pair_of_types_in_a_graph), RUN(a_group_puts_its_outputs_side_by_side);
    else RUN(a_build_without_cuda_says_so);
    for (uint32_t function = WATERSIC_SILU; function < WATERSIC_CLAMPED_SILU; function++) {
        experts_give_the_weighted_sum((WatersicActivation){function, 0, 0, 0}, !strcmp(argv[2], "cuda"));
    }
    puts("test experts_give_the_weighted_sum ... ok");
    watersic_layer_free(layer);
    return EXIT_SUCCESS;
}

// Multiplies by a packed layer as two column-parallel shards, and compares the result with the dense product.
//
//     cc examples/c/matmul.c $(pkg-config --cflags --libs watersic) -ldl -lm -o matmul
//     ./matmul tests/golden/v1/layers.safetensors trellis cpu

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <watersic.h>

#include "device.h"

enum { TOKENS = 3, SHARDS = 2 };

static void check(WatersicStatus status) {
    if (status != WATERSIC_STATUS_OK) {
        fprintf(stderr, "error: %s\n", watersic_last_error());
        exit(EXIT_FAILURE);
    }
}

static float *floats(size_t count) {
    float *values = calloc(count, sizeof(float));
    if (!values) {
        perror("calloc");
        exit(EXIT_FAILURE);
    }
    return values;
}

static void multiply_on_cpu(const WatersicLayer *layer, const WatersicCall *call) {
    WatersicCpuLayer *repacked;
    check(watersic_cpu_layer_new(layer, &repacked));
    check(watersic_cpu_matmul(repacked, call));
    watersic_cpu_layer_free(repacked);
}

// A server uploads each layer once, and keeps one workspace for each stream.
static void multiply_on_gpu(const WatersicLayer *layer, const WatersicCall *call, void *stream) {
    WatersicCudaLayer *uploaded;
    size_t workspace_bytes;
    check(watersic_cuda_layer_new(layer, &uploaded));
    check(watersic_cuda_workspace_bytes(uploaded, call->tokens, &workspace_bytes));
    void *workspace = device_allocate(workspace_bytes, NULL);
    check(watersic_cuda_matmul(uploaded, call, workspace, workspace_bytes, stream));
    watersic_cuda_layer_free(uploaded);  // This waits for the work.
    device_free(workspace);
}

static double relative_error(const WatersicLayer *layer, const float *x, const float *y) {
    size_t n = watersic_layer_out_features(layer), k = watersic_layer_in_features(layer);
    float *weights = floats(n * k);
    check(watersic_layer_dequantize(layer, weights, n * k));
    double error = 0, energy = 0;
    for (size_t i = 0; i < TOKENS * n; i++) {
        double sum = 0;
        for (size_t j = 0; j < k; j++) sum += (double)x[i / n * k + j] * weights[i % n * k + j];
        error += (y[i] - sum) * (y[i] - sum);
        energy += sum * sum;
    }
    free(weights);
    return error == 0 ? 0 : sqrt(error / energy);
}

int main(int argc, char **argv) {
    if (argc != 4 || (strcmp(argv[3], "cpu") != 0 && strcmp(argv[3], "cuda") != 0)) {
        fprintf(stderr, "usage: %s FILE LAYER cpu|cuda\n", argv[0]);
        return EXIT_FAILURE;
    }
    WatersicFile *file;
    WatersicLayer *layer;
    check(watersic_file_open(argv[1], &file));
    check(watersic_file_layer(file, argv[2], &layer));
    watersic_file_free(file);

    size_t n = watersic_layer_out_features(layer), k = watersic_layer_in_features(layer);
    float *x = floats(TOKENS * k), *y = floats(TOKENS * n);
    for (size_t i = 0; i < TOKENS * k; i++) x[i] = sinf((float)i);

    int on_gpu = strcmp(argv[3], "cuda") == 0;
    void *stream = on_gpu ? device_start() : NULL;
    float *input = on_gpu ? device_allocate(TOKENS * k * sizeof(float), x) : x;
    float *output = on_gpu ? device_allocate(TOKENS * n * sizeof(float), NULL) : y;

    for (size_t rank = 0; rank < SHARDS; rank++) {
        size_t start = n * rank / SHARDS, end = n * (rank + 1) / SHARDS;
        WatersicLayer *shard;
        check(watersic_layer_slice_outputs(layer, start, end, &shard));
        // Each shard writes its own columns of the one output.
        WatersicCall call = {
            .size = sizeof(WatersicCall), .tokens = TOKENS,
            .x = input, .x_type = WATERSIC_F32,
            .y = output + start, .y_type = WATERSIC_F32, .y_stride = n,
        };
        if (on_gpu) multiply_on_gpu(shard, &call, stream);
        else multiply_on_cpu(shard, &call);
        watersic_layer_free(shard);
    }
    if (on_gpu) {
        device_read(y, output, TOKENS * n * sizeof(float), stream);
        device_free(input);
        device_free(output);
    }

    double error = relative_error(layer, x, y);
    printf("watersic %s: %zu x %zu on %s, relative error %.1e\n", watersic_version(), n, k, argv[3], error);
    watersic_layer_free(layer);
    free(x);
    free(y);
    return error < 1e-3 ? EXIT_SUCCESS : EXIT_FAILURE;
}

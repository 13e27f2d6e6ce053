// What candle calls of cuBLAS and cuRAND, for the stand-in driver. Its one product is in f32, on the host.

#include <stdint.h>
#include <stdlib.h>

static int handle;

#ifdef RANDOM

int curandCreateGenerator(void **generator, int kind) { return *generator = &handle, 0; }
int curandDestroyGenerator(void *generator) { return 0; }
int curandSetPseudoRandomGeneratorSeed(void *generator, uint64_t seed) { return 0; }
int curandSetStream(void *generator, void *stream) { return 0; }

#else

enum { FAILED = 13, NOT_SUPPORTED = 15, TYPE_F32 = 0 };

int cuCtxSynchronize(void);
int cuMemcpyDtoH_v2(void *target, uint64_t source, size_t bytes);
int cuMemcpyHtoD_v2(uint64_t target, const void *source, size_t bytes);

int cublasCreate_v2(void **result) { return *result = &handle, 0; }
int cublasDestroy_v2(void *own) { return 0; }
int cublasSetStream_v2(void *own, void *stream) { return 0; }
int cublasDgemmStridedBatched(void) { return NOT_SUPPORTED; }

// A column-major matrix, or null.
static float *fetch(uint64_t address, size_t rows, size_t columns, size_t stride) {
    const size_t bytes = ((columns - 1) * stride + rows) * sizeof(float);
    float *values = malloc(bytes);
    if (cuMemcpyDtoH_v2(values, address, bytes) == 0) return values;
    free(values);
    return NULL;
}

int cublasGemmStridedBatchedEx(void *own, int turns_a, int turns_b, int m, int n, int k, const float *alpha, uint64_t a,
                               int a_type, int lda, int64_t a_step, uint64_t b, int b_type, int ldb, int64_t b_step,
                               const float *beta, uint64_t c, int c_type, int ldc, int64_t c_step, int count,
                               int compute_type, int algorithm) {
    if (a_type != TYPE_F32 || *beta != 0 || ldc != m) return NOT_SUPPORTED;
    int failed = cuCtxSynchronize();
    for (int64_t batch = 0; batch < count && !failed; ++batch) {
        float *left = fetch(a + batch * a_step * sizeof(float), turns_a ? k : m, turns_a ? m : k, lda);
        float *right = fetch(b + batch * b_step * sizeof(float), turns_b ? n : k, turns_b ? k : n, ldb);
        float *product = calloc((size_t)m * n, sizeof(float));
        for (int column = 0; column < n && left && right; ++column)
            for (int row = 0; row < m; ++row)
                for (int inner = 0; inner < k; ++inner)
                    product[column * m + row] += *alpha * left[turns_a ? row * lda + inner : inner * lda + row] *
                                                 right[turns_b ? inner * ldb + column : column * ldb + inner];
        failed = !left || !right || cuMemcpyHtoD_v2(c + batch * c_step * sizeof(float), product, sizeof(float) * m * n);
        free(left), free(right), free(product);
    }
    return failed || cuCtxSynchronize() ? FAILED : 0;
}

#endif

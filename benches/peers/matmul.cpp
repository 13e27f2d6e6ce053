// ggml's matmul over many copies of one weight matrix, in each of its CPU buffer types.

#include <cstring>
#include <memory>
#include <random>
#include <vector>

#include "ggml-alloc.h"
#include "ggml-backend.h"
#include "ggml-cpp.h"
#include "ggml-cpu.h"

struct Peer {
    ggml_backend_ptr backend;
    ggml_context_ptr weight_context, call_context;
    ggml_backend_buffer_ptr weight_buffer, call_buffer;
    std::vector<ggml_tensor *> weights;
    ggml_cgraph *graph = nullptr;
};

namespace {

ggml_backend_dev_t cpu_device() { return ggml_backend_reg_dev_get(ggml_backend_cpu_reg(), 0); }

std::vector<ggml_backend_buffer_type_t> buffer_types() {
    std::vector<ggml_backend_buffer_type_t> types{ggml_backend_cpu_buffer_type()};
    auto extra = reinterpret_cast<ggml_backend_dev_get_extra_bufts_t>(
        ggml_backend_reg_get_proc_address(ggml_backend_cpu_reg(), "ggml_backend_dev_get_extra_bufts"));
    for (auto *type = extra(cpu_device()); type && *type; ++type) types.push_back(*type);
    return types;
}

std::vector<float> gaussian(size_t count) {
    std::mt19937 engine;
    std::normal_distribution<float> normal;
    std::vector<float> values(count);
    for (float &value : values) value = normal(engine);
    return values;
}

ggml_context_ptr context_for(size_t tensors) {
    return ggml_context_ptr(ggml_init({ggml_tensor_overhead() * tensors + ggml_graph_overhead(), nullptr, true}));
}

}  // namespace

// Null past the last one.
extern "C" const char *peer_buffer_name(int index) {
    auto types = buffer_types();
    return index < int(types.size()) ? ggml_backend_buft_name(types[index]) : nullptr;
}

// At least `bytes` of Q2_K, Q3_K or Q4_K matrices. Null if this buffer type cannot multiply them.
extern "C" Peer *peer_open(int buffer, int bits, int n, int k, size_t bytes, int threads) {
    ggml_log_set([](ggml_log_level, const char *, void *) {}, nullptr);
    const ggml_type type = bits == 2 ? GGML_TYPE_Q2_K : bits == 3 ? GGML_TYPE_Q3_K : GGML_TYPE_Q4_K;
    const size_t row_bytes = ggml_row_size(type, k), copies = bytes / (row_bytes * n) + 1;
    auto peer = std::make_unique<Peer>();
    peer->backend.reset(ggml_backend_cpu_init());
    ggml_backend_cpu_set_n_threads(peer->backend.get(), threads);
    peer->weight_context = context_for(copies);
    for (size_t copy = 0; copy < copies; ++copy) {
        peer->weights.push_back(ggml_new_tensor_2d(peer->weight_context.get(), type, k, n));
    }
    peer->weight_buffer.reset(ggml_backend_alloc_ctx_tensors_from_buft(peer->weight_context.get(), buffer_types()[buffer]));
    auto probe = context_for(2);
    ggml_tensor *product = ggml_mul_mat(probe.get(), peer->weights[0], ggml_new_tensor_2d(probe.get(), GGML_TYPE_F32, k, 1));
    if (!ggml_backend_dev_supports_op(cpu_device(), product)) return nullptr;

    // Speed does not depend on the values, so a few quantized rows are repeated.
    const int rows = 16;
    std::vector<char> matrix(row_bytes * n);
    ggml_quantize_chunk(type, gaussian(size_t(rows) * k).data(), matrix.data(), 0, rows, k, nullptr);
    for (int row = rows; row < n; ++row) std::memcpy(&matrix[row * row_bytes], &matrix[row % rows * row_bytes], row_bytes);
    for (ggml_tensor *weight : peer->weights) ggml_backend_tensor_set(weight, matrix.data(), 0, matrix.size());
    return peer.release();
}

// Builds one graph of up to `most_calls` products, as a model would, and returns how many it has.
extern "C" int peer_plan(Peer *peer, int tokens, int most_calls) {
    const int calls = std::min<int>(most_calls, peer->weights.size());
    peer->call_context = context_for(calls + 1);
    ggml_context *context = peer->call_context.get();
    ggml_tensor *x = ggml_new_tensor_2d(context, GGML_TYPE_F32, peer->weights[0]->ne[0], tokens);
    peer->graph = ggml_new_graph(context);
    for (int call = 0; call < calls; ++call) ggml_build_forward_expand(peer->graph, ggml_mul_mat(context, peer->weights[call], x));
    peer->call_buffer.reset(ggml_backend_alloc_ctx_tensors(context, peer->backend.get()));
    ggml_backend_tensor_set(x, gaussian(ggml_nelements(x)).data(), 0, ggml_nbytes(x));
    return calls;
}

extern "C" bool peer_run(Peer *peer) {
    return ggml_backend_graph_compute(peer->backend.get(), peer->graph) == GGML_STATUS_SUCCESS;
}

extern "C" void peer_close(Peer *peer) { delete peer; }

// ggml's matmul over many copies of one weight matrix, or its layer of experts, in each of its CPU buffer types.

#include <algorithm>
#include <cstring>
#include <memory>
#include <numeric>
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

// At least `bytes` of Q2_K, Q3_K or Q4_K matrices, or with `experts` of stacks of them: gates, ups and downs in turn.
// Null if this buffer type cannot multiply them.
extern "C" Peer *peer_open(int buffer, int bits, int n, int k, int experts, size_t bytes, int threads) {
    ggml_log_set([](ggml_log_level, const char *, void *) {}, nullptr);
    const ggml_type type = bits == 2 ? GGML_TYPE_Q2_K : bits == 3 ? GGML_TYPE_Q3_K : GGML_TYPE_Q4_K;
    const size_t layers = experts ? 3 : 1, stacked = std::max(experts, 1);
    const size_t copies = layers * (bytes / (ggml_row_size(type, k) * n * stacked * layers) + 1);
    auto peer = std::make_unique<Peer>();
    peer->backend.reset(ggml_backend_cpu_init());
    ggml_backend_cpu_set_n_threads(peer->backend.get(), threads);
    peer->weight_context = context_for(copies);
    ggml_context *context = peer->weight_context.get();
    for (size_t copy = 0; copy < copies; ++copy) {
        const bool is_down = copy % layers == 2;
        peer->weights.push_back(ggml_new_tensor_3d(context, type, is_down ? n : k, is_down ? k : n, stacked));
    }
    peer->weight_buffer.reset(ggml_backend_alloc_ctx_tensors_from_buft(context, buffer_types()[buffer]));
    auto probe = context_for(3);
    ggml_tensor *x = ggml_new_tensor_1d(probe.get(), GGML_TYPE_F32, k);
    ggml_tensor *id = ggml_new_tensor_1d(probe.get(), GGML_TYPE_I32, 1);
    ggml_tensor *product = experts ? ggml_mul_mat_id(probe.get(), peer->weights[0], x, id)
                                   : ggml_mul_mat(probe.get(), peer->weights[0], x);
    if (!ggml_backend_dev_supports_op(cpu_device(), product)) return nullptr;

    // Speed does not depend on the values, so a few quantized rows are repeated.
    const size_t rows = 16, row_bytes = ggml_row_size(type, k);
    std::vector<char> matrix(row_bytes * n * stacked);
    ggml_quantize_chunk(type, gaussian(rows * k).data(), matrix.data(), 0, rows, k, nullptr);
    for (size_t row = rows; row < n * stacked; ++row)
        std::memcpy(&matrix[row * row_bytes], &matrix[row % rows * row_bytes], row_bytes);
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
    for (int call = 0; call < calls; ++call)
        ggml_build_forward_expand(peer->graph, ggml_mul_mat(context, peer->weights[call], x));
    peer->call_buffer.reset(ggml_backend_alloc_ctx_tensors(context, peer->backend.get()));
    ggml_backend_tensor_set(x, gaussian(ggml_nelements(x)).data(), 0, ggml_nbytes(x));
    return calls;
}

// The same for `calls` gated layers of experts, as llama.cpp builds them. Each has other routes.
extern "C" int peer_plan_experts(Peer *peer, int chosen, int tokens, int calls) {
    peer->call_context = context_for(calls * (8 + 2 * chosen));
    ggml_context *context = peer->call_context.get();
    const int64_t k = peer->weights[0]->ne[0];
    ggml_tensor *x = ggml_new_tensor_3d(context, GGML_TYPE_F32, k, 1, tokens);
    ggml_tensor *shares = ggml_new_tensor_3d(context, GGML_TYPE_F32, 1, chosen, tokens);
    peer->graph = ggml_new_graph(context);
    std::vector<ggml_tensor *> routes;
    for (int call = 0; call < calls; ++call) {
        ggml_tensor **layers = &peer->weights[3 * call % peer->weights.size()];
        ggml_tensor *ids = routes.emplace_back(ggml_new_tensor_2d(context, GGML_TYPE_I32, chosen, tokens));
        ggml_tensor *gate = ggml_mul_mat_id(context, layers[0], x, ids);
        ggml_tensor *hidden = ggml_swiglu_split(context, gate, ggml_mul_mat_id(context, layers[1], x, ids));
        ggml_tensor *terms = ggml_mul(context, ggml_mul_mat_id(context, layers[2], hidden, ids), shares);
        ggml_tensor *sum = ggml_view_2d(context, terms, k, tokens, terms->nb[2], 0);
        for (int term = 1; term < chosen; ++term)
            sum = ggml_add(context, sum, ggml_view_2d(context, terms, k, tokens, terms->nb[2], term * terms->nb[1]));
        ggml_build_forward_expand(peer->graph, sum);
    }

    peer->call_buffer.reset(ggml_backend_alloc_ctx_tensors(context, peer->backend.get()));
    for (ggml_tensor *input : {x, shares})
        ggml_backend_tensor_set(input, gaussian(ggml_nelements(input)).data(), 0, ggml_nbytes(input));
    std::mt19937 engine;
    std::vector<int32_t> experts(peer->weights[0]->ne[2]);
    std::iota(experts.begin(), experts.end(), 0);
    for (ggml_tensor *ids : routes) {
        for (int token = 0; token < tokens; ++token) {
            std::shuffle(experts.begin(), experts.end(), engine);
            ggml_backend_tensor_set(ids, experts.data(), token * ids->nb[1], ids->nb[1]);
        }
    }
    return calls;
}

extern "C" bool peer_run(Peer *peer) {
    return ggml_backend_graph_compute(peer->backend.get(), peer->graph) == GGML_STATUS_SUCCESS;
}

extern "C" void peer_close(Peer *peer) { delete peer; }

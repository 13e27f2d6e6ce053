// llama.cpp's decoding speed on a GGUF file.

#include <chrono>

#include "llama-cpp.h"

// Tokens per second over `count` greedy steps after a prompt of `prompt` tokens, or zero on failure.
extern "C" double peer_generate(const char *path, int prompt, int count, int threads) {
    llama_log_set([](ggml_log_level, const char *, void *) {}, nullptr);
    llama_backend_init();
    llama_model_ptr model(llama_model_load_from_file(path, llama_model_default_params()));
    if (!model) return 0;
    llama_context_params params = llama_context_default_params();
    params.n_threads = params.n_threads_batch = threads;
    llama_context_ptr context(llama_init_from_model(model.get(), params));
    llama_sampler_ptr sampler(llama_sampler_init_greedy());
    if (!context) return 0;

    llama_token token = 1;
    auto started = std::chrono::steady_clock::now();
    for (int step = -prompt; step < count; ++step) {
        if (step == 0) started = std::chrono::steady_clock::now();
        if (llama_decode(context.get(), llama_batch_get_one(&token, 1)) != 0) return 0;
        token = llama_sampler_sample(sampler.get(), context.get(), -1);
    }
    return count / std::chrono::duration<double>(std::chrono::steady_clock::now() - started).count();
}

# The candle modules on candle's own CUDA backend. The root Makefile includes this.

.PHONY: test-candle-cuda

TOOLKIT := $(CURDIR)/target/candle-toolkit
# candle's kernels are PTX, which the driver compiles for any later GPU.
WITH_TOOLKIT = CUDA_HOME=$(TOOLKIT) NVCC=$(TOOLKIT)/bin/nvcc CUDA_COMPUTE_CAP=80
CANDLE_FLAGS = --release --no-default-features --features candle-cuda,model $(CHECKED) $(QUICK)

$(TOOLKIT)/bin/nvcc: tests/candle/toolkit.sh tests/candle/libraries.c | $(VENV)/.ready sim
	tests/candle/toolkit.sh $(TOOLKIT) $(SIM)/libcuda.so

test-candle-cuda: $(TOOLKIT)/bin/nvcc
	$(WITH_TOOLKIT) cargo clippy $(CANDLE_FLAGS) --lib --test candle --example candle_llama -- -D warnings
	$(WITH_TOOLKIT) WATERSIC_REQUIRE_GPU=1 LD_LIBRARY_PATH=$(TOOLKIT)/driver:$(TOOLKIT)/lib cargo test $(CANDLE_FLAGS) --test candle

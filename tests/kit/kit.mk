# The GPU kit: all that a first run on a GPU needs, in one folder. The root Makefile includes this.

.PHONY: gpu gpu-kit rehearse-gpu-kit

KIT := $(CURDIR)/target/gpu-kit
# The Python that runs the kit. Whatever it has of torch, transformers and vLLM is checked and timed.
GPU_PYTHON ?= $(or $(VLLM_PYTHON),$(STACKS_VENV)/bin/python)

# cudarc is told the version of the nvcc in use, so that it asks the driver for nothing newer.
NVCC_RELEASE = $(shell $(NVCC) --version | sed -n 's/.*release \([0-9]*\)\.\([0-9]\).*/\1 \2/p')
gpu-kit: export CUDARC_CUDA_VERSION = $(firstword $(NVCC_RELEASE))0$(lastword $(NVCC_RELEASE))0

LIST_PROGRAMS := --no-run --message-format json-render-diagnostics

$(PACKAGES)/pytest: | $(VENV)/.ready
	$(VENV)/bin/pip install --quiet --no-compile --target $@ pytest

gpu-kit: $(VENV)/.ready wheel $(PACKAGES)/pytest $(REAL_MODEL)/config.json $(TOOLKIT)/bin/nvcc
	$(VENV)/bin/python $(INSTALL_WHEEL)
	{ $(WITH_TOOLKIT) cargo test $(CANDLE_FLAGS) --test candle $(LIST_PROGRAMS) && \
		cargo test --release --features cuda --test gpu $(LIST_PROGRAMS); } \
		| $(VENV)/bin/python tests/kit/pack.py $(KIT) target/wheels/*.whl $(REAL_MODEL) $(PACKAGES)/pytest $(TOOLKIT)

gpu: gpu-kit $(if $(filter $(STACKS_VENV)/%,$(GPU_PYTHON)),$(STACKS_VENV)/.transformers)
	$(GPU_PYTHON) $(KIT)/run.py --report target/gpu-report.md

# On the stand-in, in an empty folder, and with no Rust on the path.
rehearse-gpu-kit: gpu-kit sim $(STACKS_VENV)/.transformers
	rm -rf target/rehearsal && mkdir target/rehearsal && cp -R $(KIT) target/rehearsal
	cd target/rehearsal && env -i HOME=$$PWD PATH=/usr/bin:/bin LD_LIBRARY_PATH=$(TOOLKIT)/driver \
		$(abspath $(STACKS_VENV))/bin/python gpu-kit/run.py --rehearse --minutes 40

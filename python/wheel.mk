# The wheel, and its tests alone and in serving stacks. The root Makefile includes this.

.PHONY: wheel test-python test-transformers test-vllm test-oldest lint-python test-integrations bench-interfaces

STACKS_VENV ?= target/stacks-venv

BUILD_WHEEL = $(VENV)/bin/maturin build --release --manifest-path python/Cargo.toml --interpreter $(VENV)/bin/python
INSTALL_WHEEL = -m pip install --quiet --disable-pip-version-check --no-deps --force-reinstall target/wheels/*.whl
PYTEST = -m pytest -p no:cacheprovider -ra
RUFF = $(VENV)/bin/ruff --config python/pyproject.toml
PYTHON_FILES = $(shell git ls-files --cached --others --exclude-standard '*.py' '*.pyi' 2>/dev/null || echo .)

test-python test-transformers test-vllm test-oldest test-released: WHEEL_FLAGS = $(CHECKED) --features as-tested,watersic/default,watersic/capi

wheel: $(VENV)/.ready
	rm -rf target/wheels
	$(BUILD_WHEEL) $(if $(WITH_CUDA),--features cuda) $(WHEEL_FLAGS) --out target/wheels

test-python: wheel sim
	$(VENV)/bin/python $(INSTALL_WHEEL)
	LD_LIBRARY_PATH=$(SIM) $(VENV)/bin/python $(PYTEST) python/tests

lint-python: $(VENV)/.ready
	@$(RUFF) check --no-cache $(PYTHON_FILES)
	@$(RUFF) format --no-cache --check $(PYTHON_FILES)
	$(VENV)/bin/mypy --config-file python/pyproject.toml --cache-dir target/mypy python/watersic tests/kit

# --- torch, transformers, PEFT and vLLM ---

STACKS_MODEL ?= target/integrations/smollm2-q4
# Only this sees the stand-in driver, so that the other tests can use a real GPU.
ON_STAND_IN = tests/integration/test_torch_cuda.py
# These are quick, and need no model and no vLLM.
ON_TINY_MODELS = tests/integration/test_transformers_tiny.py tests/integration/test_peft.py \
	tests/integration/test_experts.py tests/integration/test_models_on_devices.py tests/integration/test_doctor.py \
	tests/integration/test_torch.py tests/integration/test_sources.py tests/integration/test_patches.py \
	tests/integration/test_adapters.py
ON_VLLM = tests/integration/test_vllm_layers.py tests/integration/test_vllm_families.py

$(STACKS_VENV)/.transformers: tests/integration/install.py | $(VENV)/.ready
	test -x $(STACKS_VENV)/bin/python || $(VENV)/bin/python -m venv $(STACKS_VENV)
	$(STACKS_VENV)/bin/python tests/integration/install.py --without-vllm
	touch $@

$(STACKS_VENV)/.stacks: $(STACKS_VENV)/.transformers
	$(STACKS_VENV)/bin/python tests/integration/install.py
	touch $@

$(STACKS_MODEL)/config.json: | cli gguf
	mkdir -p $(dir $(STACKS_MODEL))
	$(WATERSIC) quantize $(GGUF) --bits 4 --samples 8 --context 256 --output $(STACKS_MODEL)

test-transformers: wheel sim $(STACKS_VENV)/.transformers
	$(STACKS_VENV)/bin/python $(INSTALL_WHEEL)
	LD_LIBRARY_PATH=$(SIM) $(STACKS_VENV)/bin/python $(PYTEST) $(ON_STAND_IN)
	$(STACKS_VENV)/bin/python $(PYTEST) $(ON_TINY_MODELS) -k 'not smollm2'

test-vllm: wheel $(STACKS_VENV)/.stacks
	$(STACKS_VENV)/bin/python $(INSTALL_WHEEL)
	$(STACKS_VENV)/bin/python $(PYTEST) $(ON_VLLM)

# Clusters lag. Where there is no python3.12, it comes from conda-forge, through micromamba.
OLDEST_VENV ?= target/oldest-venv
$(OLDEST_VENV)/.transformers: tests/integration/install.py
	if python3.12 -c '' 2>/dev/null; then python3.12 -m venv $(OLDEST_VENV); \
	else micromamba create --quiet --yes --prefix $(abspath $(OLDEST_VENV)) --channel conda-forge python=3.12 pip; fi
	$(OLDEST_VENV)/bin/python tests/integration/install.py --oldest
	touch $@

test-oldest: wheel sim $(OLDEST_VENV)/.transformers
	$(OLDEST_VENV)/bin/python $(INSTALL_WHEEL)
	LD_LIBRARY_PATH=$(SIM) $(OLDEST_VENV)/bin/python $(PYTEST) python/tests $(ON_STAND_IN)
	$(OLDEST_VENV)/bin/python $(PYTEST) $(ON_TINY_MODELS) -k 'not smollm2'

test-integrations: wheel sim cli $(STACKS_VENV)/.stacks $(STACKS_MODEL)/config.json
	$(STACKS_VENV)/bin/python $(INSTALL_WHEEL)
	LD_LIBRARY_PATH=$(SIM) $(STACKS_VENV)/bin/python $(PYTEST) $(ON_STAND_IN)
	WATERSIC_BIN=$(abspath $(WATERSIC)) WATERSIC_MODEL=$(abspath $(STACKS_MODEL)) \
		$(STACKS_VENV)/bin/python $(PYTEST) -raP --show-capture=stdout tests/integration --ignore $(ON_STAND_IN)

THREADS ?= 1
# Each of the three builds writes over some files of the others.
bench-interfaces: wheel $(STACKS_VENV)/.stacks
	$(STACKS_VENV)/bin/python $(INSTALL_WHEEL)
	$(MAKE) capi CUDA=0
	$(MAKE) cli $(REAL_MODEL)/config.json
	OMP_NUM_THREADS=$(THREADS) $(STACKS_VENV)/bin/python benches/interfaces.py $(SECTIONS) --threads $(THREADS) \
		--model $(REAL_MODEL) --source HuggingFaceTB/SmolLM2-135M-Instruct --command $(WATERSIC) \
		--library $(abspath $(CAPI))/lib/libwatersic.so

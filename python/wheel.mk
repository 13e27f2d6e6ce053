# The wheel, and its tests alone and in serving stacks. The root Makefile includes this.

.PHONY: wheel test-python test-transformers lint-python test-integrations

STACKS_VENV ?= target/stacks-venv

BUILD_WHEEL = $(VENV)/bin/maturin build --release --manifest-path python/Cargo.toml --interpreter $(VENV)/bin/python
INSTALL_WHEEL = -m pip install --quiet --disable-pip-version-check --no-deps --force-reinstall target/wheels/*.whl
PYTEST = -m pytest -p no:cacheprovider -ra
RUFF = $(VENV)/bin/ruff --config python/pyproject.toml
PYTHON_FILES = $(shell git ls-files --cached --others --exclude-standard '*.py' '*.pyi' 2>/dev/null || echo .)

test-python test-transformers test-released: WHEEL_FLAGS = $(CHECKED) --features as-tested,watersic/default,watersic/capi

wheel: $(VENV)/.ready
	rm -rf target/wheels
	$(BUILD_WHEEL) $(if $(WITH_CUDA),--features cuda) $(WHEEL_FLAGS) --out target/wheels

test-python: wheel sim
	$(VENV)/bin/python $(INSTALL_WHEEL)
	LD_LIBRARY_PATH=$(SIM) $(VENV)/bin/python $(PYTEST) python/tests

lint-python: $(VENV)/.ready
	$(RUFF) check --no-cache $(PYTHON_FILES)
	$(RUFF) format --no-cache --check $(PYTHON_FILES)
	$(VENV)/bin/mypy --config-file python/pyproject.toml --cache-dir target/mypy python/watersic

# --- torch, transformers, PEFT and vLLM ---

STACKS_MODEL ?= target/integrations/smollm2-q4
# Only this sees the stand-in driver, so that the other tests can use a real GPU.
ON_STAND_IN = tests/integration/test_torch_cuda.py
# These are quick, and need no model and no vLLM.
ON_TINY_MODELS = tests/integration/test_transformers_tiny.py tests/integration/test_peft.py \
	tests/integration/test_experts.py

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

test-integrations: wheel sim cli $(STACKS_VENV)/.stacks $(STACKS_MODEL)/config.json
	$(STACKS_VENV)/bin/python $(INSTALL_WHEEL)
	LD_LIBRARY_PATH=$(SIM) $(STACKS_VENV)/bin/python $(PYTEST) $(ON_STAND_IN)
	WATERSIC_BIN=$(abspath $(WATERSIC)) WATERSIC_MODEL=$(abspath $(STACKS_MODEL)) \
		$(STACKS_VENV)/bin/python $(PYTEST) -raP --show-capture=stdout tests/integration --ignore $(ON_STAND_IN)

# The C libraries, the Python wheel and their tests. The root Makefile includes this, and provides VENV,
# CARGO_TEST_FLAGS, CHECKED, SIM, WATERSIC and GGUF, with the targets that make the last three.

.PHONY: capi install-capi header wheel test-capi test-python test-transformers lint-python test-integrations

# `make capi CUDA=0` and `make wheel CUDA=0` build without the GPU backend, and so without nvcc.
CUDA ?= 1
PREFIX ?= /usr/local
STACKS_VENV ?= target/stacks-venv

comma := ,
WITH_CUDA = $(filter 1,$(CUDA))
CRATE_VERSION = $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)

# The stand-in driver reads only PTX, so machine code would just slow these down.
test-capi test-python test-transformers test-integrations: export WATERSIC_CUDA_ARCHS =

# --- C ---

CAPI = target/capi
SONAME = libwatersic.so.0
PRINT_HEADER = cargo run --quiet -p capi-header

capi: $(if $(WITH_CUDA),$(VENV)/.ready)
	cargo rustc --release --lib --crate-type cdylib,staticlib --no-default-features \
		--features capi$(if $(WITH_CUDA),$(comma)cuda) -- -C link-arg=-Wl,-soname,$(SONAME)
	install -d $(CAPI)/include $(CAPI)/lib/pkgconfig
	install -m 644 include/watersic.h $(CAPI)/include
	install -m 644 target/release/libwatersic.a $(CAPI)/lib
	install target/release/libwatersic.so $(CAPI)/lib/$(SONAME)
	ln -sf $(SONAME) $(CAPI)/lib/libwatersic.so
	sed 's/@VERSION@/$(CRATE_VERSION)/' include/watersic.pc.in > $(CAPI)/lib/pkgconfig/watersic.pc

# An old library is removed first, because writing over it would crash the programs that have it loaded.
install-capi: capi
	install -d "$(DESTDIR)$(PREFIX)"
	cp -RP --remove-destination $(CAPI)/include $(CAPI)/lib "$(DESTDIR)$(PREFIX)"

header:
	mkdir -p target
	$(PRINT_HEADER) > target/watersic.h
	mv target/watersic.h include/watersic.h

# One after the other, because both builds write the same files. That with CUDA is left in place.
test-capi: sim
	$(PRINT_HEADER) | diff -u include/watersic.h - || { echo "the header is out of step: run make header"; exit 1; }
	$(MAKE) install-capi CUDA=0 PREFIX=/no-cuda DESTDIR=target/capi-tests
	tests/capi/run.sh target/capi-tests/no-cuda no-cuda
	$(MAKE) install-capi CUDA=1 PREFIX=/cuda DESTDIR=target/capi-tests
	LD_LIBRARY_PATH=$(SIM) tests/capi/run.sh target/capi-tests/cuda cuda

# --- Python ---

BUILD_WHEEL = $(VENV)/bin/maturin build --release --manifest-path python/Cargo.toml --interpreter $(VENV)/bin/python
INSTALL_WHEEL = -m pip install --quiet --disable-pip-version-check --no-deps --force-reinstall target/wheels/*.whl
PYTEST = -m pytest -p no:cacheprovider -ra
RUFF = $(VENV)/bin/ruff --config python/pyproject.toml
PYTHON_FILES = $(shell git ls-files --cached --others --exclude-standard '*.py' '*.pyi' 2>/dev/null || echo .)

test-python test-transformers: WHEEL_FLAGS = $(CHECKED)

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

# Programs that were written against a release, on today's libraries. It needs the repository's history.

RELEASE := ee15cbf
RELEASED := $(CURDIR)/target/released/$(RELEASE)
SEMVER := $(PACKAGES)/semver/bin/cargo-semver-checks

# These go behind the public interface: to `watersic._native`, whose CUDA classes only `watersic.torch` may use, and to
# the private fields of `Linear`.
OF_PRIVATE_PARTS := not test_cuda and not copies_outlive and not weights_follow_the_module
# One expects that release's own version. The other gives `Linear` a plain tensor as its `weight`, which was refused at
# the next call and now is at once.
OUTDATED := not the_version_is_the_crates and not (test_torch and wrong_arguments)

$(RELEASED)/Cargo.toml:
	mkdir -p $(RELEASED)
	git archive $(RELEASE) | tar -x -C $(RELEASED)

# It is only a tool here, so it is built for a short compile. Where it cannot be installed, its step says so.
$(SEMVER):
	-CARGO_TARGET_DIR=$(PACKAGES)/semver/build CARGO_PROFILE_DEV_DEBUG=0 cargo install --debug --locked --root $(PACKAGES)/semver cargo-semver-checks

test-released: $(RELEASED)/Cargo.toml $(SEMVER) wheel sim $(STACKS_VENV)/.transformers
	$(TEST_CAPI) CUDA=1 PREFIX=/cuda
	cd $(RELEASED) && LD_LIBRARY_PATH=$(SIM) tests/capi/run.sh $(CURDIR)/target/capi-tests/cuda cuda
	tests/released/rust.sh $(RELEASED) --release $(CHECKED) $(QUICK)
	$(STACKS_VENV)/bin/python $(INSTALL_WHEEL)
	cd $(RELEASED) && $(abspath $(STACKS_VENV))/bin/python $(PYTEST) python/tests tests/integration/test_torch.py \
		-k '$(OF_PRIVATE_PARTS) and $(OUTDATED)'
	if test -x $(SEMVER); then $(SEMVER) semver-checks -p watersic --baseline-root $(RELEASED) --all-features --release-type minor; \
	else echo "skipped cargo-semver-checks: it could not be installed"; fi

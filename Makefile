PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Two more stacks, each in an environment of its own. "pinned" is that of the GPU machines.
STACK_pinned := jax==0.11.2 jaxlib==0.11.2 numpyro==0.21.0 'numpy==2.5.*'
STACK_newest := --upgrade jax jaxlib numpyro numpy scipy optax
# They run these tests, which lean most on JAX, NumPyro and optax. STACK_TESTS=tests runs them all.
STACK_TESTS ?= tests/test_package.py tests/mads tests/problem \
	tests/tgp/test_posterior.py::test_each_format_still_opens \
	tests/tgp/test_posterior.py::test_the_pure_function_under_jit_vmap_and_grad \
	tests/tgp/test_likelihoods.py::test_a_mixture_with_a_site_of_its_own_has_the_posterior_of_a_grid \
	tests/tgp/test_training.py::test_the_deep_kernel_of_the_docs_learns_its_feature_and_covers_new_points \
	'tests/api/test_minimize.py::test_a_constrained_optimum_and_its_result[hybrid]'

.PHONY: demo gpu quick test test-all test-pinned test-newest lint docs notebooks

demo: $(VENV)/.installed-plot
	$(BIN)/mads-tgp demo hs67 --report demo.html

# With a card it needs no network: it runs the machine's own Python, whose JAX knows that card.
# Without one, an environment of its own gets XLA's GPU compiler. STEPS="checks.fit" runs one step.
gpu:
ifneq ($(shell nvidia-smi -L 2>/dev/null | grep '^GPU'),)
	$(PYTHON) -m benchmarks.gpu $(STEPS)
else
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/.compiler
	$(VENV)-gpu/bin/python -m benchmarks.gpu $(STEPS)
endif

quick: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not extended"

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -rfEs -m "not extended"

test-all: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -rfEs

test-pinned test-newest: test-%: $(VENV)-%/.stack
	$(VENV)-$*/bin/python -m pip freeze | grep -E '^(jax|numpy|numpyro)=='
	$(VENV)-$*/bin/pytest -n 2 --dist worksteal -rfEs $(STACK_TESTS)

$(VENV)-%/.stack: pyproject.toml
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 12) or sys.exit("Python 3.12 or newer is needed: try make test-$* PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)-$*
	$(VENV)-$*/bin/python -m pip install --quiet --no-compile --editable '.[dev]' $(STACK_$*)
	touch $@

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.installed-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.compiler: $(VENV)/.installed
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
		$(BIN)/python -m pip install --quiet --no-deps \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version
	command -v ptxas || $(BIN)/python -m pip install --quiet 'nvidia-cuda-nvcc==13.*'
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

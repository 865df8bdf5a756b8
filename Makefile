# Each target sets up what it needs, in virtual environments inside the checkout.
PYTHON ?= python3
NEW_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all test-lowest test-newest lint docs bench gpu-check

demo: $(VENV)/.plain
	$(BIN)/jaxrel study examples/table.toml --out results

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

# MARKED=thorough leaves out what `make test` runs.
test-all: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m '$(MARKED)'

# Each command once, with every requirement at its stated lower bound.
test-lowest: .venv-lowest/.ready
	.venv-lowest/bin/python .ci/check_commands.py

# What rests on JAX's inner parts, with the newest JAX. Python 3.11 gets only the oldest that we support.
test-newest: .venv-newest/.ready
	.venv-newest/bin/python -m pytest -q -n 2 --dist worksteal tests/runtime \
		tests/problems/test_traced_function.py tests/optimize/test_pipeline.py tests/systems/test_proofs.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python .ci/check_imports.py

# The site is in site/. A broken link fails the build.
docs: $(VENV)/.dev
	$(BIN)/mkdocs build

# The scripts from constrained.py on measure accuracy alone, so they need no idle machine.
# TREES names Open-PSA files of fault trees to time as well.
bench: $(VENV)/.bench .venv-mealpy/.ready .venv-repyability/.ready .venv-pystra/.ready
	$(BIN)/python bench/kernels.py
	$(BIN)/python bench/optimiser.py --mealpy .venv-mealpy/bin/python
	$(BIN)/python bench/functions.py
	$(BIN)/python bench/algorithms.py
	$(BIN)/python bench/shrinking.py
	$(BIN)/python bench/tables.py
	$(BIN)/python bench/competition.py
	$(BIN)/python bench/pareto.py
	$(BIN)/python bench/split.py
	$(BIN)/python bench/startup.py
	$(BIN)/python bench/first_call.py
	$(BIN)/python bench/edit_loop.py
	$(BIN)/python bench/structural.py
	$(BIN)/python bench/design.py
	$(BIN)/python bench/sobol.py
	$(BIN)/python bench/systems.py --repyability .venv-repyability/bin/python $(if $(TREES),--trees $(TREES))
	$(BIN)/python bench/studies.py
	$(BIN)/python bench/million.py
	$(BIN)/python bench/sweep.py
	$(BIN)/python bench/cases.py
	$(BIN)/python bench/quality.py
	$(BIN)/python bench/hard_cases.py
	$(BIN)/python bench/constrained.py
	$(BIN)/python bench/baselines.py
	$(BIN)/python bench/bias.py
	$(BIN)/python bench/real_models.py --pystra .venv-pystra/bin/python
	$(BIN)/python bench/bbob.py

# GPU_CHECK=--all compiles every case. Add --record to accept figures that have changed.
gpu-check: .venv-gpu/.ready
	.venv-gpu/bin/python bench/gpu_check.py $(GPU_CHECK)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plain: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@ $(VENV)/.plain

$(VENV)/.bench: $(VENV)/.dev
	$(BIN)/python -m pip install -q cma evosax ioh minionpy openturns pygmo pymoo pypop7 pystra
	touch $@

.venv-lowest/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install -q -e . $$($(@D)/bin/python .ci/lowest.py)
	touch $@

.venv-newest/.ready: pyproject.toml
	$(NEW_PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install -q -e '.[test]'
	touch $@

# The recorded figures are those of one release of the compiler.
GPU_JAX := 0.10.2
.venv-gpu/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q -e '.[cec2017]' jax==$(GPU_JAX) jaxlib==$(GPU_JAX) \
		jax-cuda12-pjrt==$(GPU_JAX) jax-cuda12-plugin==$(GPU_JAX) nvidia-cuda-nvcc-cu12
	touch $@

# mealpy pins an old NumPy, so it cannot share an environment with JAX.
.venv-mealpy/.ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q mealpy==3.0.3
	touch $@

# Pystra's active learning and RePyability need a newer Python.
.venv-pystra/.ready:
	$(NEW_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q 'pystra[al]==2.*'
	touch $@

.venv-repyability/.ready:
	$(NEW_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q 'repyability==0.15.*'
	touch $@

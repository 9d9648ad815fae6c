PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Each core has a worker, so further BLAS threads would only spin.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4

.PHONY: demo test test-slow test-oldest lint notebooks studies benchmark

demo: $(VENV)/.has-package
	$(BIN)/python -m comparisons.demo

test: $(VENV)/.has-test
	$(PYTEST) --dist loadfile

# The notebooks, the guides, installation, and the checks that compile, sample or simulate at length.
test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow

# The tests, with every dependency at its lower bound. Those versions need Python 3.11.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest.py > .venv-oldest/oldest.txt
	.venv-oldest/bin/python -m pip install --quiet -r .venv-oldest/oldest.txt --editable '.[test]'
	touch .venv-oldest/.has-test
	$(MAKE) test VENV=.venv-oldest

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.has-notebooks
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

studies: $(VENV)/.has-notebooks
	for study in paper_cd4 paper_simulation inference calibration smooth_classes cd4_sampling \
	    methods_study real_panels coefficients safe_selection effects samplers wide thin_designs random_studies \
	    random_studies.selection heredity own_calibration student_errors missing holes curves trends families exact_posterior generative sites crossed \
	    fixed_effects assumptions; \
	do $(BIN)/python -m comparisons.$$study || exit; done

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m comparisons.benchmark
	$(BIN)/python -m comparisons.benchmark.release

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ $(VENV)/.has-package

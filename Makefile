# Each target first installs what it needs into a local environment.
#
#   make demo    solve a first problem
#   make test    run the tests; PYTEST="-k ball" passes options on
#   make test NUDGE=3          the same, with every start moved by a few rounding errors, from this seed
#   make test-torch            the tests that need PyTorch, which no other target installs
#   make lint    ruff, mypy and the order of imports
#   make docs    build the manual as a site, in site/; a broken link fails it
#   make bench   the comparison with other solvers; an interrupted run resumes
#   make bench-NAME ARGS=...   one script, benchmarks/NAME.py

PYTHON ?= python3
VENV ?= .venv
# Where a new environment gets cyipopt: ipopt, conda or ipopt-wheels. By default, the first that is at hand.
IPOPT ?=
# What pip is asked for by test-torch. On Linux the usual build needs several GB: docs/install.md names a smaller one.
TORCH ?= torch==2.13.0

BIN := $(VENV)/bin
RESULTS := benchmarks/results
BENCHMARKS := $(patsubst benchmarks/%.py,bench-%,$(wildcard benchmarks/*.py))
# The stamps' names change with pyproject.toml and with the checkout's place, and then pip runs again.
INSTALLED := $(VENV)/.installed-$(firstword $(shell pwd | cat - pyproject.toml | cksum))

export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1

.PHONY: demo test test-torch lint docs bench $(BENCHMARKS)

demo: $(INSTALLED)
	$(BIN)/python examples/quickstart.py

test: $(INSTALLED)-test
	$(BIN)/python -m pytest -n 2 $(if $(NUDGE),--nudge $(NUDGE)) $(PYTEST)

test-torch: $(INSTALLED)-test
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	$(BIN)/python -m pytest tests/pytorch $(if $(NUDGE),--nudge $(NUDGE)) $(PYTEST)

lint: $(INSTALLED)-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(INSTALLED)-docs
	$(BIN)/python -m mkdocs build --strict

bench: $(INSTALLED)-bench
	@test -e $(RESULTS)/unfinished || rm -rf $(RESULTS)/cutest $(RESULTS)/large
	@mkdir -p $(RESULTS) && touch $(RESULTS)/unfinished
	$(BIN)/python benchmarks/cutest.py --plot
	$(BIN)/python benchmarks/large.py
	$(BIN)/python benchmarks/degree.py
	@rm $(RESULTS)/unfinished

$(BENCHMARKS): bench-%: $(INSTALLED)-bench
	$(BIN)/python benchmarks/$*.py $(ARGS)

$(INSTALLED):
	@sh scripts/environment.sh "$(VENV)" "$(PYTHON)" $(IPOPT)
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(INSTALLED)-test $(INSTALLED)-docs $(INSTALLED)-bench: $(INSTALLED)-%: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

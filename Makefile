# Each target first installs what it needs into a local environment.
#
#   make demo    solve a first problem
#   make test    run the tests; PYTEST="-k ball" passes options on
#   make lint    ruff, mypy and the order of imports
#   make bench   the comparison with other solvers; an interrupted run resumes
#   make bench-NAME ARGS=...   one script, benchmarks/NAME.py

PYTHON ?= python3
VENV ?= .venv
# "ipopt-wheels" needs no compiler but stops at Python 3.13; "ipopt" builds cyipopt on the system's Ipopt.
# Both import as cyipopt, so give each its own VENV.
IPOPT ?= $(shell $(PYTHON) -c "import sys; print('ipopt-wheels' if sys.version_info < (3, 14) else 'ipopt')")

BIN := $(VENV)/bin
RESULTS := benchmarks/results
BENCHMARKS := $(patsubst benchmarks/%.py,bench-%,$(wildcard benchmarks/*.py))
# The stamps' names change with pyproject.toml and with the checkout's place, and then pip runs again.
INSTALLED := $(VENV)/.installed-$(firstword $(shell pwd | cat - pyproject.toml | cksum))

export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1

.PHONY: demo test lint bench $(BENCHMARKS)

demo: $(INSTALLED)
	$(BIN)/python examples/quickstart.py

test: $(INSTALLED)-test
	$(BIN)/python -m pytest -n 2 $(PYTEST)

lint: $(INSTALLED)-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(INSTALLED)-bench
	@test -e $(RESULTS)/unfinished || rm -rf $(RESULTS)/cutest $(RESULTS)/large
	@mkdir -p $(RESULTS) && touch $(RESULTS)/unfinished
	$(BIN)/python benchmarks/cutest.py --plot
	$(BIN)/python benchmarks/large.py
	$(BIN)/python benchmarks/degree.py
	@rm $(RESULTS)/unfinished

$(BENCHMARKS): bench-%: $(INSTALLED)-bench
	$(BIN)/python benchmarks/$*.py $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c "import sys; sys.version_info >= (3, 11) or sys.exit('Python 3.11 or newer is needed: make PYTHON=...')"
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$(IPOPT)]"
	@touch $@

$(INSTALLED)-test $(INSTALLED)-bench: $(INSTALLED)-%: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$(IPOPT),$*]"
	@touch $@ $(INSTALLED)

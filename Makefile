PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint notebooks oldest sdist

demo: $(VENV)/.demo
	@$(BIN)/geofpca demo

# Two workers fill two cores, so more threads would only compete.
test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute notebooks/*.ipynb

# The demo, and all tests that need no PyMC, slow ones too, with the lowest declared versions.
oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet --requirement .venv-oldest/pins.txt --editable .
	.venv-oldest/bin/geofpca demo --out .venv-oldest/demo --overwrite
	.venv-oldest/bin/python -m pytest -n 2 --dist loadfile --ignore tests/bayes \
		-k "not (posterior or crosscheck or command_line or signatures or bayes)"

# The source archive must hold all that its tests read.
sdist: $(VENV)/.lint
	rm -rf dist && $(BIN)/python -m build --quiet --sdist
	cd dist && tar -xf *.tar.gz && cd geofpca-*/ && $(abspath $(BIN))/python -m pytest -q -n 2 \
		-k "format_1 or files_of_r or sas or README or signatures"

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

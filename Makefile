PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# A strict editable install links each file, so it is redone when the list of files changes.
FILES := $(shell find radar protocol nodes fusion study launch -type f ! -name '*.pyc' | sort | cksum | cut -d' ' -f1)
INSTALL = $(BIN)/pip install --quiet --constraint constraints.txt --config-settings editable_mode=strict --editable

# The tests start hundreds of processes, which must not each compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint install bench clean

run: install
	$(BIN)/wsmimo run $(ARGS)

test: lint
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.files-$(FILES)

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py $(ARGS)

clean:
	rm -rf $(VENV) build *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.files-$(FILES): pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	rm -f $(VENV)/.files-*
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.files-$(FILES)
	$(INSTALL) '.[$*]'
	touch $@

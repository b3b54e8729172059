# Each target sets up its own virtual environment first. Choose another Python with: make PYTHON=python3.12
PYTHON ?= python3
VENV ?= .venv

.PHONY: quick test lint docs

quick: $(VENV)/core-installed
	"$(VENV)/bin/python" -m pnneuron.grid --preset quick --out out/quick

test: $(VENV)/dev-installed
	"$(VENV)/bin/python" -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/dev-installed
	"$(VENV)/bin/python" -m ruff check .
	"$(VENV)/bin/python" -m ruff format --check .
	"$(VENV)/bin/python" -m mypy
	"$(VENV)/bin/lint-imports"

docs: $(VENV)/dev-installed
	"$(VENV)/bin/python" -m sphinx --quiet --fail-on-warning --conf-dir docs . build/site

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv "$(VENV)"

$(VENV)/core-installed: setup.cfg | $(VENV)/pyvenv.cfg
	"$(VENV)/bin/python" -m pip install --quiet --editable .
	touch "$@"

$(VENV)/dev-installed: setup.cfg | $(VENV)/pyvenv.cfg
	"$(VENV)/bin/python" -m pip install --quiet --editable ".[dev]"
	touch "$@"

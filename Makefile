PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt

# Installing skips byte-compiling, so Python must be free to keep what it compiles on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test lint kernels wheel lowest constraints

demo: .venv/.installed
	$(BIN)/htsdl

# One thread a worker: two workers already fill a small machine.
test: .venv/.installed-test
	$(MAKE) --no-print-directory -j 2 lint kernels
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Compiles the default stages' kernels on the core that mypy leaves idle. Otherwise each test worker would.
kernels: .venv/.installed-test
	OMP_NUM_THREADS=1 $(BIN)/python -c 'import htsdl; htsdl.Pipeline(7).fit(htsdl.example().until(60)).predict()'

# Fails on a broken link or anchor, and on a public name or argument that is not documented.
docs: .venv/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

wheel: .venv/.installed-test
	$(BIN)/python -m build --wheel

# Installs the last commit by its git URL, with each dependency at its lowest version, and runs it outside the checkout.
lowest:
	set -e; source=$$PWD; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; cd "$$folder"; \
	git -C "$$source" show HEAD:pyproject.toml | \
		sed -nE '/^dependencies/,/^]/s/ *"([a-z-]+)[^>]*>=([0-9.]+).*/\1==\2/p' > lowest.txt; \
	$(PYTHON) -m venv venv; \
	venv/bin/pip install --quiet --no-compile -c lowest.txt "git+file://$$source@$$(git -C "$$source" rev-parse HEAD)"; \
	venv/bin/htsdl forecast data.holidays=US format=xlsx explain=true; \
	venv/bin/htsdl predict model=runs/forecast; \
	venv/bin/htsdl forecast forecaster=deepar clusterer=none trainer.max_steps=4 report=false out=runs/deepar

# Pins what is installed. So that the pins fit CUDA builds too, +cpu is dropped and torch chooses its own Triton.
constraints:
	$(BIN)/python -m pip freeze --exclude-editable --exclude htsdl --exclude triton | sed 's/+.*//' > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e .
	touch $@

.venv/.installed-test: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e '.[test]'
	touch $@ .venv/.installed

.venv/.installed-docs: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e '.[docs]'
	touch $@ .venv/.installed

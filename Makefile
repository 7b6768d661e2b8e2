# Every path here is relative, so the checkout may be in a folder with spaces in its name.
VENV_PYTHON := .venv/bin/python

.PHONY: install install-check demo lint test docs paper library benchmarks

install:
	@scripts/install.sh

demo: install
	$(VENV_PYTHON) train.py -m 'seed=range(10)' name=demo data.n_stars=200000
	$(VENV_PYTHON) evaluate.py run=outputs/demo

lint: install
	$(VENV_PYTHON) -m ruff check .
	$(VENV_PYTHON) -m ruff format --check .
	$(VENV_PYTHON) -m mypy

test: install
	$(VENV_PYTHON) -m compileall -q src
	$(MAKE) --no-print-directory -j 2 docs lint
	$(VENV_PYTHON) -m pytest -n 2 --dist worksteal

# The wheel, outside the checkout, with the newest libraries that pyproject.toml allows.
install-check: install
	scripts/install_check.sh

docs: install
	$(VENV_PYTHON) -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "The site is build/docs/index.html"

library: install
	$(VENV_PYTHON) simulations/rebuild.py
	$(VENV_PYTHON) simulations/check.py

# For one part, a trial or further files: make benchmarks ARGS="speed --quick"
benchmarks: install
	$(VENV_PYTHON) benchmarks/run.py $(ARGS)

paper: install
	$(VENV_PYTHON) -m galaccel.cli.paper

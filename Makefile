PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark

demo: .venv/installed-plot
	$(BIN)/qcdstream simulate sensors --n-per-cluster 40 -o demo/sensors.zarr
	$(BIN)/qcdstream run pipelines/demo.toml
	$(BIN)/qcdstream report demo/out -o demo/report.html

test: .venv/installed-test
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-benchmark
	for name in startup kernels whole_job ingest; do $(BIN)/python benchmarks/$$name.py || exit 1; done

.PRECIOUS: .venv/installed-%
.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qcdstream needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

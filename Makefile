PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-old-cpu lint docs benchmark

demo: .venv/installed-plot
	$(BIN)/qcdstream simulate sensors --n-per-cluster 40 -o demo/sensors.zarr
	$(BIN)/qcdstream inspect demo/sensors.zarr
	$(BIN)/qcdstream run pipelines/demo.toml
	$(BIN)/qcdstream report demo/out -o demo/report.html
	@echo "Open demo/report.html, name a few sensors there and save the file. Then sort the rest by your names:"
	@echo "  $(BIN)/qcdstream refine demo/out --known names.csv"

# Every process that the tests start would compile the modules and kernels for itself, and idle BLAS threads would
# spin. conftest.py sets the order of the files.
test: .venv/installed-test
	$(BIN)/python -m compileall -q qcdstream
	$(BIN)/qcdstream compile
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

# On x86-64, with NumPy 2.4 or later. Without AVX and FMA sums round differently, which exposes exact comparisons.
test-old-cpu: .venv/installed-test
	cache=$$(mktemp -d) && trap 'rm -rf "$$cache"' EXIT && \
	NUMBA_CPU_NAME=nehalem NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR="$$cache" OPENBLAS_CORETYPE=Nehalem \
	NPY_DISABLE_CPU_FEATURES="X86_V3 X86_V4 AVX512_ICL AVX512_SPR" $(BIN)/pytest -n 2 --dist loadfile

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(BIN)/python -m docs.tools.site

benchmark: .venv/installed-benchmark
	for name in startup kernels discover whole_job ingest regroup tables append; do $(BIN)/python benchmarks/$$name.py || exit 1; done

.PRECIOUS: .venv/installed-%
.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qcdstream needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

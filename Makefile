BIN := .venv/bin
READY := .venv/ready
TOOLS := .venv/tools-ready
# Physical cores where the system tells them, since two ranks on one core gain nothing.
RANKS ?= $(shell scripts/count-cores.sh)
BITS ?= 128 256 512
LOWEST ?= build/lowest

.PHONY: demo test test-slow test-widths test-lowest lint docs pictures bench setup

demo: $(READY)
	@$(BIN)/fenicsuq run beam --tol 2e-6 -n $(RANKS) --plot results/beam.png

test: $(TOOLS)
	$(BIN)/pytest -n $(RANKS) --dist worksteal

test-slow: $(TOOLS)
	$(BIN)/pytest -n $(RANKS) --dist worksteal -m slow

test-widths: $(TOOLS)
	for bits in $(BITS); do scripts/at-width.sh $$bits $(BIN)/pytest -n $(RANKS) --dist worksteal || exit; done

test-lowest: $(READY)
	scripts/setup-lowest.sh $(LOWEST)
	$(LOWEST)/bin/pytest -n $(RANKS) --dist worksteal

lint: $(TOOLS)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: $(TOOLS)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open build/site/index.html"

pictures: $(READY)
	$(BIN)/python scripts/pictures.py $(ONLY)

bench: $(READY)
	@PATH="$(abspath $(BIN)):$$PATH" benchmarks/run.sh $(BENCH)

setup: $(READY)

$(READY): requirements.txt pyproject.toml
	@scripts/setup.sh
	@$(BIN)/python scripts/compile_kernels.py
	@touch $@

$(TOOLS): $(READY) requirements-dev.txt
	$(BIN)/pip install --quiet --disable-pip-version-check --requirement requirements-dev.txt
	@touch $@

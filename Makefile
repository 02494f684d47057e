PYTHON ?= python3
BIN := .venv/bin
TORCH := torch==2.13.0

.PHONY: validate test quick

validate: .venv/installed
	$(BIN)/python -m cosim.validate ieee39

# The tests start many processes, and without bytecode each would compile cosim and ANDES's models again.
test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	@$(BIN)/python tests/support/browser.py || $(BIN)/playwright install chromium || echo "No browser could be had; the pages' tests are skipped."
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -rsfE -n 2 --dist loadfile --no-loadscope-reorder

quick: .venv/installed-dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

# The CPU build of torch is gigabytes smaller; take it where pip's sources offer it.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q "$(TORCH)+cpu" 2>/dev/null || echo "No CPU build of torch on offer; using the default one."
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

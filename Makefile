BIN := .venv/bin
export OMP_NUM_THREADS := 1

.PHONY: env demo test lint

env:
	@docker/install.sh env .venv

# A new folder each time, so that no earlier result is lost.
demo: env
	$(BIN)/fdrom run airfoil

test: env
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: env
	$(BIN)/ruff check .
	$(BIN)/mypy
	PYTHONPATH=plugins $(BIN)/lint-imports
	$(BIN)/shellcheck docker/install.sh .ci/run

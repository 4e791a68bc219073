BIN := .venv/bin
# Set here, so that only the command line changes them, and not a variable of the shell.
ENGINE :=
BASE :=
TABLE := plugins
OPTIONS :=
export OMP_NUM_THREADS := 1

.PHONY: env demo quick test long lint docs reference benchmark image

env:
	@docker/install.sh env .venv

# A new folder each time, so that no earlier result is lost.
demo: env
	$(BIN)/fdrom run airfoil

# The container's image. It takes ENGINE=docker, podman or buildah, and BASE=another base image.
image:
	@docker/image.sh "$(ENGINE)" "$(BASE)"

# Every layer, on the smallest problems: no airfoil flow, no MPI, and few new processes.
QUICK := tests/backend tests/optimize tests/reduction tests/models/test_galerkin.py tests/assembly/test_element_sums.py \
	tests/pde/test_solves.py tests/tape/test_pyadjoint.py tests/runs/test_cases.py \
	tests/plugins/test_airfoil_files.py tests/test_problem.py tests/test_driver.py tests/test_checks.py \
	tests/test_cross_check.py tests/test_units.py tests/test_shapes.py tests/test_released_interface.py

quick: env
	$(BIN)/python -m pytest -q -x -n 2 --dist loadfile $(QUICK)

docs: env
	$(BIN)/mkdocs build --strict

# The parts of docs/reference.md that come from the code.
reference: env
	$(BIN)/python tests/reference_page.py

test: env
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not long"

long: env
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m long

# A table of docs/performance.md. The default one, of the plugins, is written into that page with the README's plot.
benchmark: env
	$(BIN)/python demos/benchmarks/$(TABLE).py $(OPTIONS)

lint: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=plugins $(BIN)/lint-imports
	$(BIN)/shellcheck docker/*.sh .ci/run

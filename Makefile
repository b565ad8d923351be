# Each target sets up what it needs, in .venv.
PYTHON ?= python3
OUTPUT ?= reports/$(if $(RUN),run,theophylline)
FORMAT ?= html
DIR ?= saemkit-lab
BIN := .venv/bin
# With a process on each core, the linear algebra library's threads would only spin.
# numba would also colour each of the errors that it catches while compiling, which is slow.
# Tests start many interpreters, and without bytecode each spends seconds on its imports.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING=1 \
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

.PHONY: lab report test test-long programs lint pages site benchmark benchmark-features validation

lab: .venv/runtime
	$(BIN)/saemkit lab "$(DIR)" $(OPTIONS)

report: $(if $(filter html,$(FORMAT)),.venv/runtime,programs)
	$(BIN)/saemkit report $(if $(RUN),fit -p run_path "$(RUN)",theophylline) -o "$(OUTPUT)" \
		--format "$(FORMAT)"

test: programs
	$(PYTEST) -m "not long"

test-long: programs
	$(PYTEST) -m long

programs: .venv/tests
	sh scripts/ensure-programs.sh $(BIN)/python

lint: .venv/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

pages: programs
	$(BIN)/python scripts/run_pages.py $(PAGES)

site: .venv/development
	$(BIN)/python scripts/site_pages.py
	$(BIN)/zensical build --strict --clean

benchmark: .venv/development
	$(BIN)/python benchmarks/everyday.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/threads.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/compiling.py

benchmark-features: .venv/development
	$(BIN)/python benchmarks/bootstrap.py
	$(BIN)/python benchmarks/outcomes.py
	$(BIN)/python benchmarks/classes.py
	$(BIN)/python benchmarks/occasions.py
	$(BIN)/python benchmarks/censoring.py
	$(BIN)/python benchmarks/dosing.py
	$(BIN)/python benchmarks/building.py speed
	$(BIN)/python benchmarks/workbench.py
	$(BIN)/python benchmarks/reports.py

validation: .venv/runtime
	$(BIN)/python benchmarks/validation.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test]"
	touch $@ .venv/runtime

.venv/development: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@ .venv/tests .venv/runtime

PYTHON ?= python3
DEMO_SECONDS ?= 20
BIN := .venv/bin
PACKAGES := api cli client codec lab netem papers player server settings title wire

.PHONY: install demo test lint lint-js

install: .venv/.installed

demo: install
	$(BIN)/amc demo --seconds $(DEMO_SECONDS)

# Tests on the real clock mostly wait, so the others run beside them, on the CPU that they leave.
# They start hundreds of processes, each of which would compile the source if none may cache it.
test: .venv/.installed-dev
	$(BIN)/python -m compileall -q $(PACKAGES)
	$(BIN)/amc compile
	nice -n 19 $(BIN)/pytest -m "not realtime" --numprocesses 2 --dist loadfile -q & virtual=$$!; \
	$(BIN)/pytest -m realtime -q; real=$$?; wait $$virtual && exit $$real

lint: .venv/.installed-dev lint-js
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lint-js: node_modules/.package-lock.json
	node_modules/.bin/biome ci --error-on-warnings
	node_modules/.bin/tsc
	node_modules/.bin/tsc --project lab/amc_lab/bench/watch
	node_modules/.bin/tsc --project server/amc_server/frontends/http/static

node_modules/.package-lock.json: package-lock.json
	npm ci --no-audit --no-fund

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@ .venv/.installed

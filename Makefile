# Every target sets up the virtual environment that it needs.
PYTHON ?= python3
DEV := .venv/bin
ONBOARD := .venv-onboard/bin
export ORT_DISABLE_TELEMETRY := 1

.PHONY: test lint demo

test: lint
	$(DEV)/pytest -n 2 --dist loadfile

lint: .venv/installed
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports

demo: .venv-onboard/installed
	$(ONBOARD)/edgecal demo

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(DEV)/pip install --quiet --editable '.[dev]'
	touch $@

.venv-onboard/installed: pyproject.toml
	$(PYTHON) -m venv .venv-onboard
	$(ONBOARD)/pip install --quiet --editable .
	touch $@

PYTHON ?= /usr/bin/python3
VENV := .venv
BIN := $(VENV)/bin

RUN_PACKAGES := python3-bpfcc python3-venv iproute2
TEST_PACKAGES := $(RUN_PACKAGES) ethtool frr git graphviz iputils-ping prometheus systemd tcpdump

.PHONY: setup demo test lint clean

setup:
	@scripts/install-packages $(RUN_PACKAGES)
	@$(MAKE) -s $(BIN)/bierctl

$(BIN)/bierctl: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/test-tools: pyproject.toml | setup
	$(BIN)/pip install --quiet --editable '.[test]'
	@touch $@

demo: setup
	@PATH="$(CURDIR)/$(BIN):$$PATH" examples/demo

lint: $(VENV)/test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	@scripts/install-packages $(TEST_PACKAGES)
	$(BIN)/pytest

clean:
	rm -rf $(VENV) build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

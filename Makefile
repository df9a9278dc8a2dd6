PYTHON ?= /usr/bin/python3
VENV := .venv
BIN := $(VENV)/bin
PREFIX ?= /usr/local
FUZZ_SECONDS ?= 180
KERNEL_TESTS ?= $(patsubst %,tests/kernel/test_%.py,forwarding differential ingress oam following events captures)

RUN_PACKAGES := python3-bpfcc python3-venv iproute2
TEST_PACKAGES := $(RUN_PACKAGES) chromium ethtool fonts-dejavu-core frr git graphviz iperf iputils-ping nftables prometheus socat systemd tshark

.PHONY: setup install demo lint test test-kernel fuzz bench clean

setup:
	@scripts/install-packages $(RUN_PACKAGES)
	@$(MAKE) -s $(BIN)/bierctl
	@$(BIN)/python -m compileall -q bierctl

$(BIN)/bierctl: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/test-tools: pyproject.toml | setup
	$(BIN)/pip install --quiet --editable '.[test]'
	@touch $@

install:
	@scripts/install-packages $(RUN_PACKAGES)
	$(PYTHON) -m venv $(PREFIX)/lib/bierctl
	$(PREFIX)/lib/bierctl/bin/pip install --quiet --force-reinstall .
	mkdir -p $(PREFIX)/bin
	ln -sf $(PREFIX)/lib/bierctl/bin/bierctl $(PREFIX)/bin/bierctl

demo: setup
	@PATH="$(CURDIR)/$(BIN):$$PATH" examples/demo

lint: $(VENV)/test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	@scripts/install-packages $(TEST_PACKAGES)
	$(BIN)/pytest

test-kernel: $(VENV)/test-tools
	@scripts/install-packages busybox-static cpio kmod qemu-system-x86
	scripts/in-debian-kernel $(BIN)/pytest -p no:cacheprovider --timeout 1800 $(KERNEL_TESTS)

fuzz: $(VENV)/test-tools
	$(BIN)/pip install --quiet --editable '.[fuzz]'
	$(BIN)/python -m fuzz.run $(FUZZ_SECONDS)

bench: setup
	@scripts/install-packages gcc iputils-ping libc6-dev
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python -m bench $(PARTS)

clean:
	rm -rf $(VENV) build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

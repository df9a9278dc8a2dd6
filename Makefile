PYTHON ?= /usr/bin/python3
VENV := .venv
BIN := $(VENV)/bin
PREFIX ?= /usr/local
FUZZ_SECONDS ?= 180
KERNEL_TESTS ?= $(patsubst %,tests/kernel/test_%.py,forwarding differential ingress oam following events captures)
HARDWARE_KERNELS ?= linux-image-amd64 linux-image-6.12-amd64
HARDWARE_TESTS ?= tests/hardware

RUN_PACKAGES := python3-bpfcc python3-venv iproute2
TEST_PACKAGES := $(RUN_PACKAGES) chromium ethtool fonts-dejavu-core frr git graphviz iperf iputils-ping nftables prometheus socat systemd tshark
GUEST_PACKAGES := busybox-static cpio ethtool frr iputils-ping kmod qemu-system-x86 systemd xz-utils
GUEST_PYTEST := $(BIN)/pytest -p no:cacheprovider --timeout 1800
GUEST_NICS := $(foreach model,virtio-net-pci e1000 vmxnet3,--pair $(model) --pair $(model))

.PHONY: setup install demo lint test test-kernel test-hardware fuzz bench clean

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
	@scripts/install-packages $(GUEST_PACKAGES)
	scripts/in-debian-kernel $(GUEST_PYTEST) $(KERNEL_TESTS)

test-hardware: $(VENV)/test-tools
	@scripts/install-packages $(GUEST_PACKAGES)
	for kernel in $(HARDWARE_KERNELS); do \
		scripts/in-debian-kernel --kernel $$kernel $(GUEST_NICS) --before-boot 'tests/hardware/before-boot $(BIN)/python' \
			$(GUEST_PYTEST) -v $(HARDWARE_TESTS) || exit; \
	done

fuzz: $(VENV)/test-tools
	$(BIN)/pip install --quiet --editable '.[fuzz]'
	$(BIN)/python -m fuzz.run $(FUZZ_SECONDS)

bench: setup
	@scripts/install-packages ethtool gcc git iputils-ping libc6-dev
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python -m bench $(PARTS)

clean:
	rm -rf $(VENV) build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

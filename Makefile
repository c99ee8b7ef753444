# Wraps scripts/setup, which installs what is missing, and CMake, which does the building.

MAKEFLAGS += --no-print-directory

BUILD ?= build
JOBS ?= $(shell nproc 2>/dev/null || echo 2)
PYTHON ?= /usr/bin/python3 -B
SERVER_FLAGS ?=
BENCH_FLAGS ?=
FUZZ_SECONDS ?= 600
SOAK_SECONDS ?= 180
SOAK_FAILOVERS ?= 20

# $(call build_in,folder,CMake options,targets)
build_in = cmake -S . -B $(1) $(2) >/dev/null && cmake --build $(1) -j $(JOBS) $(if $(3),--target $(3))
PROGRAMS = firn-server firn-snapshot
ADDRESS = -DFIRN_SANITIZE=address,undefined

.PHONY: all run test test-slow test-sanitizers test-clients test-container test-gvisor test-package lint fuzz soak bench package clean

all:
	$(call build_in,$(BUILD),,$(PROGRAMS))

run:
	scripts/setup build cli
	$(call build_in,$(BUILD),,$(PROGRAMS))
	exec $(BUILD)/firn-server $(SERVER_FLAGS)

# Many tests wait for a timer or the disk, so each core gets two workers, up to the 16 that have ports of their own.
# loadgroup hands out tests one at a time, and so no worker is left with a batch of long ones.
SYSTEM_TESTS = $(PYTHON) -m pytest -n $$((2 * $(JOBS))) --maxprocesses 16 --dist loadgroup

test:
	scripts/setup build test
	$(call build_in,$(BUILD),-DFIRN_TESTS=ON $(CMAKE_FLAGS))
	cd $(BUILD) && ctest --output-on-failure -j $(JOBS)
	FIRN_BUILD=$(BUILD) $(SYSTEM_TESTS) -m "not slow"

test-slow:
	scripts/setup build test
	$(call build_in,$(BUILD),-DFIRN_TESTS=ON $(CMAKE_FLAGS))
	FIRN_BUILD=$(BUILD) $(SYSTEM_TESTS) -m slow

test-sanitizers:
	scripts/setup build test fuzz
	$(call build_in,$(BUILD)/address,-DCMAKE_C_COMPILER=clang -DFIRN_TESTS=ON $(ADDRESS) $(CMAKE_FLAGS))
	cd $(BUILD)/address && ctest --output-on-failure -j $(JOBS)
	FIRN_BUILD=$(BUILD)/address FIRN_SANITIZED=1 $(SYSTEM_TESTS)
	$(call build_in,$(BUILD)/thread,-DCMAKE_C_COMPILER=clang -DFIRN_TESTS=ON -DFIRN_SANITIZE=thread $(CMAKE_FLAGS),$(PROGRAMS) firn-server-faulty)
	FIRN_BUILD=$(BUILD)/thread FIRN_SANITIZED=1 $(SYSTEM_TESTS) \
		$(patsubst %,tests/system/test_%.py,snapshots faults stopping delivery holds cold differential large_collections \
			replication replica_guards replication_model)

test-clients:
	scripts/setup build test clients
	$(call build_in,$(BUILD),,$(PROGRAMS))
	npm install --silent --no-audit --no-fund --no-package-lock --prefix $(BUILD)/node redis ioredis rate-limiter-flexible
	FIRN_BUILD=$(BUILD) $(PYTHON) -m pytest tests/clients

test-container:
	scripts/setup build test container
	tests/container/run

test-gvisor:
	scripts/setup build test gvisor
	$(call build_in,$(BUILD),,$(PROGRAMS))
	tests/container/gvisor $(BUILD)/firn-server

test-package:
	scripts/setup build test package container
	tests/container/package

lint:
	scripts/setup build test lint
	scripts/lint $(BUILD)/lint

fuzz:
	scripts/setup build test fuzz
	$(call build_in,$(BUILD)/fuzz,-DCMAKE_C_COMPILER=clang -DFIRN_FUZZ=ON $(ADDRESS) $(CMAKE_FLAGS))
	tests/fuzz/run $(BUILD)/fuzz $(FUZZ_SECONDS) $(JOBS)

soak:
	scripts/setup build test
	$(call build_in,$(BUILD),,$(PROGRAMS))
	FIRN_BUILD=$(BUILD) $(PYTHON) tests/system/soak.py $(SOAK_SECONDS)
	FIRN_BUILD=$(BUILD) FIRN_FAILOVERS=$(SOAK_FAILOVERS) $(PYTHON) -m pytest -s tests/system/test_sentinel.py -k acknowledged
	$(call build_in,$(BUILD),-DFIRN_TESTS=ON,firn-server-faulty)
	FIRN_BUILD=$(BUILD) FIRN_SEEDS=40 $(SYSTEM_TESTS) tests/system/test_replication_model.py tests/system/test_replication_faults.py

bench:
	scripts/setup build test bench
	$(call build_in,$(BUILD),-DFIRN_TESTS=ON,$(PROGRAMS) bench-load bench-theory)
	FIRN_BUILD=$(BUILD) $(PYTHON) tests/bench/run.py $(BENCH_FLAGS)

package:
	scripts/setup build package
	$(call build_in,$(BUILD)/package,-DCMAKE_INSTALL_PREFIX=/usr)
	cd $(BUILD)/package && umask 022 && cpack && cp firn_*.deb ..

clean:
	rm -rf $(BUILD)

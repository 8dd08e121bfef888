PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo quick test test-clients lint bench bench-simulator check-image check-unit conformance constraints kills paper replacements soak

demo: .venv/.core
	$(BIN)/loadgen demo

# Tests wait as well as work, so three workers keep two cores busy: make test [JOBS=8]
JOBS := 3
# These judge real time by a stopwatch, so they run afterwards, with the machine to themselves.
STOPWATCH := \
	tests/loadgen/cli/test_replay.py::test_a_loop_fills_its_duration_and_gives_a_page \
	tests/loadgen/check/test_faults.py::test_a_relay_with_no_fault_passes \
	tests/loadgen/check/test_faults.py::test_late_responses_of_some_statuses \
	tests/loadgen/cli/test_check.py::test_an_origin_slower_than_Z_slots_fails_the_stopwatch_alone

# The tests start hundreds of processes, which must not each compile the source.
test: .venv/.dev
	$(BIN)/python -m compileall -q dhproxy loadgen
	$(BIN)/pytest -n $(JOBS) --dist worksteal --ignore tests/clients \
		$(addprefix --deselect ,$(STOPWATCH))
	$(BIN)/pytest $(STOPWATCH)

# Real package managers and ffmpeg, against repositories that the tests start.
PNPM := build/clients/node_modules/.bin/pnpm
test-clients: .venv/.dev $(PNPM)
	PATH="$(abspath $(dir $(PNPM))):$$PATH" $(BIN)/pytest -n 2 tests/clients

$(PNPM):
	npm install --silent --no-audit --no-fund --prefix build/clients pnpm@10.34.10

# Lint, and the tests of the rules, the cache and the request path, in under a minute.
QUICK := http cache ahead model policies server/config server/telemetry server/pipeline
quick: lint
	$(BIN)/pytest -q -n $(JOBS) --dist worksteal -m "not process" $(addprefix tests/,$(QUICK)) \
		--ignore tests/server/pipeline/parts --ignore tests/cache/storage/disk

# 200,000 requests among faults: make soak [SOAK="--seed 2 --requests 1000000 --jobs 2"]
soak: .venv/.dev
	$(BIN)/python -m tests.soak.run $(SOAK)

# 200 crashes on one --cache-dir: make kills [KILLS="--seed 2 --kills 20"]
kills: .venv/.core
	$(BIN)/python -m tests.soak.kills $(KILLS)

# --replace under load, and with kills: make replacements [REPLACEMENTS="--seed 2 --kills 100"]
replacements: .venv/.dev
	$(BIN)/python -m tests.handover.runs $(REPLACEMENTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# The proxy beside nginx and Varnish: make bench [BENCH="hits misses --rounds 9"]
bench: .venv/.core
	$(BIN)/python -m tests.bench $(BENCH)

bench-simulator: .venv/.bench
	$(BIN)/python tests/bench/simulator.py

# The paper's figures: make paper [TRACES="a.log b.csv"] [SWEEP="-k 5,30 -Z 1,50 --jobs 1"]
SWEEP := -k 1,2,5,10,20,30 -Z 1,10..50:10
ZIPF := $(patsubst %,build/paper/zipf-%.txt,1.3 1.5 1.7 1.9 2.1)

paper: .venv/.lab $(ZIPF)
	$(BIN)/dhproxy sweep $(ZIPF) $(TRACES) --limit 5000 $(SWEEP) \
		--csv build/paper/sweep.csv --plots build/paper
	$(BIN)/python -m dhproxy.lab.paper.open_questions build/paper

build/paper/zipf-%.txt: .venv/.lab
	mkdir -p $(@D)
	$(BIN)/dhproxy trace zipf --requests 5000 --alpha $* --output $@

conformance: .venv/.core
	$(BIN)/python -m tests.conformance.suite

# The Dockerfile and the systemd unit, run in a scratch Debian. As root: make check-unit [MIRROR=URL]
check-image check-unit: check-%: build/debian.done
	tests/deploy/scripts/$*.sh build/debian

build/debian.done: tests/deploy/scripts/root.sh
	tests/deploy/scripts/root.sh build/debian
	touch $@

# Pin the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear build/constraints
	build/constraints/bin/pip install --quiet --no-compile '.[lab,parquet,bench,dev]'
	build/constraints/bin/pip list --format freeze --exclude dhproxy --exclude pip \
		--exclude setuptools > build/constraints.txt
	mv build/constraints.txt constraints.txt
	rm -r build/constraints

.venv/.core: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.lab: .venv/.core
	$(INSTALL) --editable '.[lab]'
	touch $@

.venv/.bench: .venv/.core
	$(INSTALL) --editable '.[bench]'
	touch $@

.venv/.dev: .venv/.core
	$(INSTALL) --editable '.[lab,dev]'
	touch $@

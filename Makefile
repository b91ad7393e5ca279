PYTHON ?= python3.11
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install tools run test test-all test-slow lint bench bench-quality lock image

install: $(INSTALLED)

$(INSTALLED): pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint requirements.lock --editable '.[dev]'
	touch $@

# Programs for the tests. With conda or mamba: make tools CONDA=conda
CONDA ?= micromamba
TOOLS := kubernetes-server=1.34.3 kubernetes-client=1.34.3 etcd=3.4.16

tools:
	$(CONDA) create --quiet --yes --prefix '$(CURDIR)/.tools' --override-channels --channel conda-forge $(TOOLS)

run: install
	$(BIN)/svs run

test: install
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m 'not slow'

test-slow: install
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

test-all: test test-slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python benchmarks/speed.py

# make bench-quality MIR1K=FOLDER [MINUTES=5]. Open-Unmix's network needs none of its package's dependencies.
MIR1K ?= $(or $(SVS_TEST_DATA),../shared/data)/mir1k
MINUTES ?= 5 60

bench-quality: install
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps openunmix==1.3.0
	$(BIN)/python benchmarks/quality.py '$(MIR1K)' --minutes $(MINUTES)

# make image IMAGE=REGISTRY/svs [TARGET=cpu TORCH_INDEX=URL] [PUSH=no]
# KFP caches steps by the image's name, so the tag differs whenever the code does, committed or not.
IMAGE ?= svs
TARGET ?= cuda
PUSH ?= $(if $(findstring /,$(IMAGE)),yes,no)
DOCKER ?= docker
CHANGES = $(shell { git diff HEAD; git ls-files -o --exclude-standard | git hash-object --stdin-paths; } | cksum | cut -d' ' -f1)
COMMIT ?= $(shell git rev-parse --short=12 HEAD)$(if $(shell git status --porcelain),.dirty$(CHANGES))

image:
	$(DOCKER) build --target $(TARGET) --build-arg COMMIT=$(COMMIT) --build-arg 'TORCH_INDEX=$(TORCH_INDEX)' --tag $(IMAGE):$(COMMIT)-$(TARGET) .
	$(if $(filter yes,$(PUSH)),$(DOCKER) push $(IMAGE):$(COMMIT)-$(TARGET))
	@echo $(IMAGE):$(COMMIT)-$(TARGET)

# After a change to the dependencies: `.venv/bin/pip install -e '.[dev]'`, then this.
# Local version labels (+cpu) are dropped, so that each platform gets its own build of torch.
lock:
	$(BIN)/pip freeze --exclude-editable --exclude openunmix | sed 's/+.*//' > requirements.lock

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

# make image [IMAGE=REGISTRY/svs] [TARGET=cpu]: see docs/image.md.
IMAGE ?= svs
TARGET ?= cuda
PUSH ?= $(if $(findstring /,$(IMAGE)),yes,no)
# The default for cuda is pip's usual index, whose torch the lock's NVIDIA packages belong to.
TORCH_INDEX ?= $(if $(filter cpu,$(TARGET)),https://download.pytorch.org/whl/cpu)
ENGINES = $(foreach engine,docker podman buildah,$(if $(shell command -v $(engine)),$(engine)))
DOCKER ?= $(or $(firstword $(ENGINES)),$(error An image needs Docker, Podman or Buildah. Install one of them))
# Unlike the other two, Buildah reuses no layer unless it is asked to.
export BUILDAH_LAYERS ?= true
# KFP caches steps by the image's name, so the tag differs whenever the code does, committed or not.
CHANGES = $(shell { git diff HEAD; git ls-files -o --exclude-standard | git hash-object --stdin-paths; } | cksum | cut -d' ' -f1)
COMMIT ?= $(shell git rev-parse --short=12 HEAD)$(if $(shell git status --porcelain),.dirty$(CHANGES))
TAGGED = $(IMAGE):$(COMMIT)-$(TARGET)

image:
	$(DOCKER) build --target $(TARGET) --build-arg COMMIT=$(COMMIT) --build-arg 'TORCH_INDEX=$(TORCH_INDEX)' --tag $(TAGGED) .
	$(if $(filter yes,$(PUSH)),$(DOCKER) push $(TAGGED))
	@echo $(TAGGED)

# After a change to the dependencies. Pins that still fit are kept; UPGRADE='torch mlflow' renews those.
# It resolves for the cuda image on whatever machine it runs, so the NVIDIA packages are always pinned.
lock:
	$(BIN)/uv pip compile --quiet pyproject.toml --extra dev --output-file requirements.lock --no-header --no-annotate \
	  --python-version 3.11 --python-platform x86_64-manylinux_2_36 $(addprefix --upgrade-package ,$(UPGRADE))

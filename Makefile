SUPPORTED := import sys, ensurepip; assert (3, 11) <= sys.version_info < (3, 14)
# A name on the PATH may be a version manager's stub, so each is tried.
PYTHON ?= $(or $(shell for name in python3 python3.13 python3.12 python3.11 python; do \
  $$name -c '$(SUPPORTED)' 2>/dev/null && echo $$name && break; done),\
  $(error svs needs Python 3.11, 3.12 or 3.13 with its venv module. Install one, or name it with PYTHON=PATH))
BIN := .venv/bin
LIGHT ?= .venv-light
REQUIREMENTS := pyproject.toml requirements.lock requirements-run.lock

# A module is compiled when it is first imported, and not by the install. Every later start needs those files.
unexport PYTHONDONTWRITEBYTECODE

first_installed = $(or $(firstword $(foreach name,$1,$(if $(shell command -v $(name)),$(name)))),\
  $(error `make $@` needs one of these programs, and none is installed: $1))

.PHONY: install light tools run test test-all test-slow test-gpu coverage lint docs bench bench-quality lock image image-check

# Each install takes a CPU build of torch where there is no NVIDIA driver. TORCH=cpu or TORCH=cuda decides.
install: .venv/.installed

.venv/.installed: $(REQUIREMENTS)
	@$(PYTHON) -u scripts/install.py all .venv
	@touch $@ .venv/.installed-to-run

.venv/.installed-to-run: $(REQUIREMENTS)
	@$(PYTHON) -u scripts/install.py run .venv
	@touch $@

light:
	@$(PYTHON) -u scripts/install.py light '$(LIGHT)'

# Programs for the tests, which look for them in .tools/bin.
CONDA ?= $(call first_installed,micromamba mamba conda)
TOOLS := kubernetes-server=1.34.3 kubernetes-client=1.34.3 etcd=3.4.16 seaweedfs=4.18

tools:
	$(CONDA) create --quiet --yes --prefix '$(CURDIR)/.tools' --override-channels --channel conda-forge $(TOOLS)

run: .venv/.installed-to-run
	$(BIN)/svs run

# A worker that has ended is not replaced, because the new one would repeat the test that hung.
PYTEST := $(BIN)/pytest -q --max-worker-restart 0 --durations 10 $(PYTEST_OPTIONS)

test: install
	$(PYTEST) -n auto --maxprocesses 4 --dist worksteal -m 'not slow'

test-slow: install
	$(PYTEST) -n 2 --dist loadfile -m slow

test-all: test test-slow

# It needs a GPU, and of svs's libraries only tests/gpu/requirements.txt. SVS_TEST_DEVICE=cpu tries it without.
test-gpu:
	$(or $(wildcard $(BIN)/python),python3) -m pytest -q --tb=short -c tests/gpu/pytest.ini tests/gpu $(PYTEST_OPTIONS)

coverage: install
	$(BIN)/coverage erase
	COVERAGE_PROCESS_START='$(CURDIR)/pyproject.toml' COVERAGE_ROOT='$(CURDIR)' $(MAKE) test-all
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# After a change to a command, a route, a preset or a model's settings.
docs: install
	$(BIN)/python scripts/reference.py

# AVX2=1 holds every contender to AVX2, as most laptops are.
bench: install
	$(BIN)/python benchmarks/speed.py $(if $(AVX2),--avx2)

# make bench-quality MIR1K=FOLDER [MINUTES=5] [AVX2=1]
MIR1K ?= $(or $(SVS_TEST_DATA),../shared/data)/mir1k
MINUTES ?= 5 60

bench-quality: install
	$(BIN)/python benchmarks/quality.py '$(MIR1K)' --minutes $(MINUTES) $(if $(AVX2),--avx2)

# make image [IMAGE=REGISTRY/svs] [TARGET=cpu|serve] [EXTRAS='demucs openunmix']: see docs/reference/cluster.md.
# Podman and Buildah name it localhost/svs:TAG. For kind, save that and use `kind load image-archive`.
IMAGE ?= svs
TARGET ?= cuda
PUSH ?= $(if $(findstring /,$(IMAGE)),yes,no)
# The default for cuda is pip's usual index, whose torch the lock's NVIDIA packages belong to.
TORCH_INDEX ?= $(if $(filter cpu serve,$(TARGET)),https://download.pytorch.org/whl/cpu)
DOCKER ?= $(call first_installed,docker podman buildah)
# Unlike the other two, Buildah reuses no layer unless it is asked to.
export BUILDAH_LAYERS ?= true
# KFP caches steps by the image's name, so the tag differs whenever the code does, committed or not.
CHANGES = $(shell { git diff HEAD; git ls-files -o --exclude-standard | git hash-object --stdin-paths; } | cksum | cut -d' ' -f1)
COMMIT ?= $(shell git rev-parse --short=12 HEAD)$(if $(shell git status --porcelain),.dirty$(CHANGES))
TAGGED = $(IMAGE):$(COMMIT)$(subst $() ,,$(addprefix -,$(sort $(EXTRAS))))-$(TARGET)
EXTRAS_ARGUMENT = $(if $(EXTRAS),--build-arg 'EXTRAS=$(EXTRAS)')

image:
	$(DOCKER) build --target $(TARGET) --build-arg COMMIT=$(COMMIT) --build-arg 'TORCH_INDEX=$(TORCH_INDEX)' $(EXTRAS_ARGUMENT) --tag $(TAGGED) .
	$(if $(filter yes,$(PUSH)),$(DOCKER) push $(TAGGED))
	@echo $(TAGGED)

# Tries the image that `make image` built with the same arguments. Buildah runs only in a named container.
# CHECKS=compile runs one check, and RUN_OPTIONS='--gpus all' runs them on a GPU.
# The target `serve` trains nothing, so it is tried with the model folder in MODEL=.
ifeq ($(TARGET),serve)
CHECKS ?= user model
MOUNT = --volume '$(or $(realpath $(MODEL)),$(error Give a model folder to serve, as MODEL=DIR)):/model:ro'
endif

image-check:
	$(if $(findstring buildah,$(DOCKER)),$(RUN_WITH_BUILDAH),$(RUN_LIKE_A_POD)) $(CHECKS) < tests/infra/check_image.py

RUN_LIKE_A_POD = $(DOCKER) run --rm --interactive --pull never --network none --read-only --cap-drop ALL \
  --tmpfs /scratch:exec,mode=1777 --env TMPDIR=/scratch --entrypoint python $(MOUNT) $(RUN_OPTIONS) $(TAGGED) -
RUN_WITH_BUILDAH = container=$$($(DOCKER) from --pull=never $(TAGGED)) && trap "$(DOCKER) rm $$container" EXIT \
  && $(DOCKER) run $(MOUNT) $(RUN_OPTIONS) $$container -- python -

# After a change to the dependencies. Pins that still fit are kept; UPGRADE='torch mlflow' renews those.
# It resolves for every system, so NVIDIA's packages are always pinned. The parts take the whole one's pins.
COMPILE := $(BIN)/uv pip compile --quiet --no-header --no-annotate --universal --python-version 3.11
LIGHT_SET := src/svs/requirements-light.txt --constraints requirements.lock
# Fails unless the light set installs there without a compiler. torch's wheels ask for macOS 14.
has_wheels = MACOSX_DEPLOYMENT_TARGET=14.0 $(BIN)/uv pip compile --quiet requirements-light.lock \
  --only-binary :all: --python-version 3.11 --python-platform $1 >/dev/null

lock:
	$(COMPILE) pyproject.toml --extra dev $(addprefix --upgrade-package ,$(UPGRADE)) --output-file requirements.lock
	$(COMPILE) $(LIGHT_SET) --output-file requirements-light.lock
	$(COMPILE) $(LIGHT_SET) --group run --output-file requirements-run.lock
	$(call has_wheels,aarch64-apple-darwin)
	$(call has_wheels,x86_64-pc-windows-msvc)

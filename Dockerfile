# One image for every step, the TrainJob's nodes, MLflow, the dashboard and the server. See docs/reference/cluster.md.

FROM python:3.11-slim-bookworm AS torch
ARG VENV=/opt/venv
# Where torch's own wheel comes from. Empty is pip's usual index, whose build for Linux is the CUDA one.
ARG TORCH_INDEX=""
WORKDIR /build

# The lock's NVIDIA packages are those of pip's usual torch. A torch from another index may need other versions.
COPY requirements.lock ./
RUN if [ -n "$TORCH_INDEX" ]; then sed -i -E '/^(cuda|nvidia)-/d' requirements.lock; fi \
 && python -m venv "$VENV" \
 && "$VENV/bin/pip" install --no-cache-dir --constraint requirements.lock --no-deps \
      ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} torch


FROM torch AS build
ARG VENV=/opt/venv
# The dependencies are a layer of their own, so that a change to the code downloads nothing again.
COPY pyproject.toml ./
# Any of pyproject.toml's extras, with spaces between them. Each has the name of its one package.
ARG EXTRAS=""
# hadolint ignore=SC2086
RUN python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
      > requirements.txt \
 && "$VENV/bin/pip" install --no-cache-dir --constraint requirements.lock --requirement requirements.txt $EXTRAS

COPY . ./
RUN "$VENV/bin/pip" wheel --no-cache-dir --no-deps --wheel-dir dist .


FROM torch AS build-light
ARG VENV=/opt/venv
COPY src/svs/requirements-light.txt ./
ARG EXTRAS=""
# hadolint ignore=SC2086
RUN "$VENV/bin/pip" install --no-cache-dir --constraint requirements.lock \
      --requirement requirements-light.txt openvino $EXTRAS
COPY . ./
RUN "$VENV/bin/pip" wheel --no-cache-dir --no-deps --wheel-dir dist .


FROM python:3.11-slim-bookworm AS base
ARG VENV=/opt/venv
# torch.compile builds its CPU kernels with g++. Triton and svs's own kernels need gcc, which g++ brings.
# The version is not pinned, because Debian removes a package's old version at each update.
# hadolint ignore=DL3008
RUN apt-get update \
 && apt-get install --yes --no-install-recommends g++ \
 && rm -rf /var/lib/apt/lists/*
# PyTorch and the dashboard look their user up by name, so it needs an entry in /etc/passwd.
RUN useradd --uid 10001 --user-group --no-log-init --create-home --home-dir /scratch svs
ENV PATH=$VENV/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    MLFLOW_DISABLE_TELEMETRY=true \
    SVS_WORKSPACE=/scratch/workspace
WORKDIR /scratch
ENTRYPOINT ["svs"]


# It serves the model folder that is mounted at /model, and has no registry.
FROM base AS serve
ARG VENV=/opt/venv
COPY --from=build-light $VENV $VENV
COPY --from=build-light /build/dist /opt/dist
RUN "$VENV/bin/pip" install --no-cache-dir --no-deps /opt/dist/*.whl
ARG COMMIT=""
LABEL org.opencontainers.image.title=svs org.opencontainers.image.revision=$COMMIT
ENV SVS_COMMIT=$COMMIT
USER 10001:10001
EXPOSE 8080
CMD ["serve", "--model", "/model", "--host", "0.0.0.0"]


FROM base AS runtime
ARG VENV=/opt/venv
COPY --from=build $VENV $VENV
COPY --from=build /build/dist /opt/dist
RUN "$VENV/bin/pip" install --no-cache-dir --no-deps /opt/dist/*.whl && "$VENV/bin/pip" check
ARG COMMIT=""
LABEL org.opencontainers.image.title=svs org.opencontainers.image.revision=$COMMIT
ENV SVS_COMMIT=$COMMIT
USER 10001:10001
CMD ["--help"]


FROM runtime AS cpu
RUN python -c "import torch; assert not torch.version.cuda, 'Set TORCH_INDEX to an index of CPU builds of torch.'"


# CUDA's libraries come with torch's wheel, and the driver from the node.
FROM runtime AS cuda
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64
RUN python -c "import torch; assert torch.version.cuda, 'Set TORCH_INDEX to an index of CUDA builds of torch.'"

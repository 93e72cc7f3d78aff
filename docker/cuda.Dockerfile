# From the checkout, on a host with the NVIDIA Container Toolkit and a driver for CUDA 13:
#   docker build -f docker/cuda.Dockerfile -t mvee-gpu:cuda .
#   docker run --rm --gpus all mvee-gpu:cuda doctor
#   docker run --rm --gpus all -u "$(id -u)" -v "$PWD:/data" mvee-gpu:cuda fit scan.laz
# The base image is enough, since the cuda13 extra brings NVRTC as a wheel.
FROM nvidia/cuda:13.0.2-base-ubuntu24.04 AS base

RUN apt-get update && apt-get install -y --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM base AS build

RUN apt-get update && apt-get install -y --no-install-recommends g++ python3-dev python3-venv
COPY . /src
RUN python3 -m venv /opt/mvee \
    && MVEE_GPU_STRICT=1 MVEE_GPU_ALL_SETS=1 /opt/mvee/bin/pip install '/src[all,cuda13]'

FROM base

COPY --from=build /opt/mvee /opt/mvee
RUN useradd --uid 10001 mvee
USER 10001
# Any user can write CuPy's kernel cache under this home.
ENV PATH=/opt/mvee/bin:$PATH HOME=/tmp
WORKDIR /data
ENTRYPOINT ["mvee-gpu"]
CMD ["--help"]

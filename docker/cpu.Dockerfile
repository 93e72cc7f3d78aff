# From the checkout:
#   docker build -f docker/cpu.Dockerfile -t mvee-gpu:cpu .
#   docker run --rm -u "$(id -u)" -v "$PWD:/data" mvee-gpu:cpu fit scan.laz
FROM python:3.12-slim AS build

RUN apt-get update && apt-get install -y --no-install-recommends g++
COPY . /src
RUN python3 -m venv /opt/mvee \
    && MVEE_GPU_STRICT=1 MVEE_GPU_ALL_SETS=1 /opt/mvee/bin/pip install '/src[all]'

FROM python:3.12-slim

COPY --from=build /opt/mvee /opt/mvee
RUN useradd --uid 10001 mvee
USER 10001
# Any user can write Matplotlib's cache under this home.
ENV PATH=/opt/mvee/bin:$PATH HOME=/tmp
WORKDIR /data
ENTRYPOINT ["mvee-gpu"]
CMD ["--help"]

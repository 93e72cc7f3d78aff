# From the checkout:
#   docker build -f docker/cpu.Dockerfile -t mvee-gpu:cpu .
#   docker run --rm -u "$(id -u)" -v "$PWD:/data" mvee-gpu:cpu fit scan.laz
FROM python:3.12-slim

COPY . /src
RUN python3 -m venv /opt/mvee && /opt/mvee/bin/pip install --no-cache-dir '/src[all]'

RUN useradd --uid 10001 mvee
USER 10001
# Any user can write Matplotlib's cache under this home.
ENV PATH=/opt/mvee/bin:$PATH HOME=/tmp
WORKDIR /data
ENTRYPOINT ["mvee-gpu"]
CMD ["--help"]

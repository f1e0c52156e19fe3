# From the top of the repository: docker build -f deploy/Dockerfile -t strew .

FROM python:3.11-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY migrations migrations
COPY storage_backends storage_backends
COPY service service
RUN python -m venv /opt/strew && /opt/strew/bin/pip install --no-cache-dir .

FROM python:3.11-slim-bookworm
RUN groupadd --gid 10001 strew \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /data strew \
    && install -d -o strew -g strew -m 0700 /data
COPY --from=build /opt/strew /opt/strew
ENV PATH=/opt/strew/bin:$PATH STREW_DATA=/data STREW_HOST=0.0.0.0
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 9000 9001
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9001); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
ENTRYPOINT ["strew"]
CMD ["serve"]

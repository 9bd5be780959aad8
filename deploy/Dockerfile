# From the repository's root: docker build --file deploy/Dockerfile --tag coverwatch .
FROM python:3.11-slim AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/coverwatch
RUN /opt/coverwatch/bin/pip install --no-cache-dir --constraint requirements.txt .

FROM python:3.11-slim
COPY --from=build /opt/coverwatch /opt/coverwatch
ENV PATH=/opt/coverwatch/bin:$PATH
ENV COVERWATCH_CONFIG=/etc/coverwatch/coverwatch.toml
ENV COVERWATCH_LOG_FORMAT=json
ENV PYTHONDONTWRITEBYTECODE=1
# The image holds the compiled kernels, for any processor of its architecture.
ENV NUMBA_CACHE_DIR=/var/lib/coverwatch-kernels
ENV NUMBA_CPU_NAME=generic
RUN python -m coverwatch.simulation.warm_up
# With a database_url it can run with --read-only. Then mount /tmp, to unpack files.
USER 10001:10001
EXPOSE 8080
# The empty ProxyHandler keeps the request away from HTTP_PROXY, which Python uses even for loopback.
HEALTHCHECK --start-period=30s CMD ["python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8080/healthz')"]
ENTRYPOINT ["coverwatch"]
CMD ["run"]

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
# With a database_url it needs no writable folder, so it can run with --read-only.
USER 10001:10001
EXPOSE 8080
HEALTHCHECK --start-period=30s CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:8080/healthz')"]
ENTRYPOINT ["coverwatch"]
CMD ["run"]

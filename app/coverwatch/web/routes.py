"""The health checks and the metrics."""

import hmac
from typing import Annotated

from fastapi import FastAPI, Header, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from coverwatch.web.metrics import Metrics
from coverwatch_storage.database import Database
from coverwatch_streaming.health import Health


def create_app(database: Database, health: Health, token: str | None) -> FastAPI:
    # FastAPI's own documentation pages load scripts from the internet.
    app, metrics = (
        FastAPI(title="Coverwatch", docs_url=None, redoc_url=None, openapi_url=None),
        Metrics(database, health),
    )

    @app.get("/healthz")
    async def healthz() -> Response:
        """Fails only if a restart would help. An outage of Kafka or Postgres is waited out."""
        return _verdict(health.stuck_loops())

    @app.get("/readyz")
    async def readyz() -> Response:
        return _verdict(health.unready())

    @app.get("/metrics")
    def prometheus(authorization: Annotated[str, Header()] = "") -> Response:
        if token is not None and not hmac.compare_digest(authorization.encode(), f"Bearer {token}".encode()):
            return JSONResponse({"error": "send http.token as a bearer token"}, 401, {"www-authenticate": "Bearer"})
        return Response(metrics.render(), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return app


def _verdict(failing: list[str]) -> Response:
    return JSONResponse({"ok": not failing, "failing": failing}, 503 if failing else 200)

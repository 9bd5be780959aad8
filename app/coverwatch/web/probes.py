"""The health checks, which need no token, and the metrics."""

import asyncio

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from coverwatch.web.auth import authenticate
from coverwatch.web.dependencies import ServicesOf
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage.db.connection import Database, time_limit
from coverwatch_storage.models.records import model_names

_METRIC_SECONDS = 5  # Prometheus gives up after 10, and asks again

router = APIRouter(tags=["Operations"])


@router.get("/healthz")
async def healthz(services: ServicesOf) -> Response:
    """Report liveness: it fails only if a restart would help. An outage of Kafka or Postgres is waited out."""
    return _verdict([] if services.health is None else services.health.stuck_loops())


@router.get("/readyz")
async def readyz(services: ServicesOf) -> Response:
    if services.health is not None:
        return _verdict(services.health.unready())
    # Not on the requests' threads, so that slow pages do not make the server look unready.
    return await asyncio.to_thread(_check_database, services.database)


def _check_database(database: Database) -> Response:
    try:
        with database.session() as connection:
            model_names(connection)
    except CoverwatchError:
        return _verdict(["database"])
    return _verdict([])


@router.get("/metrics", dependencies=[Depends(authenticate)])
def metrics(request: Request) -> Response:
    time_limit.set(_METRIC_SECONDS)
    return Response(request.app.state.metrics.render(), media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _verdict(failing: list[str]) -> Response:
    return JSONResponse({"ok": not failing, "failing": failing}, 503 if failing else 200)

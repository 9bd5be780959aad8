"""The FastAPI dependency that gives a route the database and the settings."""

from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Request

from coverwatch.config.loader import Config
from coverwatch.web.access.throttle import Throttle
from coverwatch_storage.db.connection import Database
from coverwatch_streaming.health import Health


@dataclass(frozen=True)
class Services:
    """What all routes share."""

    database: Database
    config: Config
    health: Health | None  # None where no daemon runs in this process
    throttle: Throttle = field(default_factory=Throttle)


async def services_of(request: Request) -> Services:
    services: Services = request.app.state.services
    return services


ServicesOf = Annotated[Services, Depends(services_of)]

"""The routes for adjustments."""

from fastapi import APIRouter
from pydantic import Field

from coverwatch.services import adjusting
from coverwatch.web.api.common import Body, Number
from coverwatch.web.auth import AdminAudit
from coverwatch.web.dependencies import ServicesOf
from coverwatch_storage.queries import adjustments as queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import read_snapshot

router = APIRouter(tags=["Adjustments"])


class NewAdjustment(Body):
    """A correction of one segment's PDs, for a time."""

    model: str
    segment: str = "all"
    odds_ratio: float
    start: str | None = Field(None, description="Its first day or time. Else it applies at once.")
    duration: str = Field(description="How long it lasts, such as 180d.")
    reason: str
    owner: str | None = Field(None, description="Who answers for it. Else the caller.")
    slope: float = 1
    pivot: float | None = Field(None, description="With a slope: the PD that has exactly the odds ratio.")


@router.get("/adjustments")
def list_adjustments(services: ServicesOf, model: str | None = None) -> list[Record]:
    """Return the rows of the view `adjustments`, oldest first."""
    with read_snapshot(services.database) as scope:
        return queries.adjustments(scope.of(model)[0] if model else scope.given(model=None))


@router.post("/adjustments", status_code=201)
def add_adjustment(services: ServicesOf, audit: AdminAudit, body: NewAdjustment) -> Record:
    """Add one. Where several admins can sign in, it is `proposed` until another approves it."""
    return adjusting.add(services.database, audit, services.config.http, **body.model_dump())


@router.post("/adjustments/{adjustment_id}/approve")
def approve_adjustment(services: ServicesOf, audit: AdminAudit, adjustment_id: Number) -> Record:
    return adjusting.approve(services.database, audit, adjustment_id)


@router.post("/adjustments/{adjustment_id}/end")
def end_adjustment(services: ServicesOf, audit: AdminAudit, adjustment_id: Number) -> Record:
    return adjusting.end(services.database, audit, adjustment_id)

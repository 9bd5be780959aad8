"""Taking scores and labels over HTTP."""

from typing import Annotated

from fastapi import APIRouter, Depends, Request
from pydantic import BaseModel, Field

from coverwatch.web.dependencies import Services, ServicesOf
from coverwatch_monitor.alerting.matchers import storable_text
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.text import printable

router = APIRouter(tags=["Events"], prefix="/models/{model}")
# The body is read by the model's own settings, and not by a schema here.
_BODY = {"requestBody": {"content": {"application/json": {"schema": {"type": "array", "items": {"type": "object"}}}}}}


class RejectedEvent(BaseModel):
    """An event that could not be used. It is kept, and `coverwatch rejected` lists it."""

    index: int = Field(description="Its place in the request, from 0.")
    reason: str


class Receipt(BaseModel):
    """What became of a request's events."""

    stored: int = Field(description="The usable events. One that was sent before counts here, and is stored once.")
    rejected: list[RejectedEvent]
    skipped: int = Field(description="Those that `input.where` leaves out, or that give no outcome yet.")
    unscored: int = Field(description="Those with one of `input.no_score_values`.")


async def _body(request: Request) -> tuple[bytes, bool]:
    kind = request.headers.get("content-type", "")
    return await request.body(), "ndjson" in kind or "jsonl" in kind


Posted = Annotated[tuple[bytes, bool], Depends(_body)]


@router.post("/scores", openapi_extra=_BODY)
def post_scores(services: ServicesOf, model: str, posted: Posted) -> Receipt:
    """Store up to 10,000 scores. The answer comes once they are stored, and sending them again is harmless."""
    return _store(services, model, "scores", *posted)


@router.post("/labels", openapi_extra=_BODY)
def post_labels(services: ServicesOf, model: str, posted: Posted) -> Receipt:
    """Store up to 10,000 labels, in the same way."""
    return _store(services, model, "labels", *posted)


def _store(services: Services, model: str, feed: Feed, body: bytes, is_lines: bool) -> Receipt:
    from coverwatch_streaming.sources.posted import store_posted

    batch, found, skipped = store_posted(
        services.database, storable_text(model, "the model's name"), feed, body, is_lines=is_lines
    )
    rejected = [
        RejectedEvent(index=at, reason=printable(one.reason)) for at, one in found.items() if not one.is_unscored
    ]
    if services.health is not None:
        services.health.events.update({(model, feed): len(batch.of(feed)), (model, "rejected"): len(rejected)})
    return Receipt(stored=len(batch.of(feed)), rejected=rejected, skipped=skipped, unscored=len(found) - len(rejected))

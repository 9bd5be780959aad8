"""Prediction sets, and the thresholds behind them."""

from datetime import datetime

import msgspec
from fastapi import APIRouter, Response
from pydantic import BaseModel, Field, StrictFloat

from coverwatch.sets.source import load_thresholds
from coverwatch.sets.thresholds import Route
from coverwatch.web.api.alerts import Body
from coverwatch.web.context import ServicesOf
from coverwatch_monitor.errors import UsageError

router = APIRouter(tags=["Prediction sets"], prefix="/models/{model}")
LARGEST_BATCH = 10_000


class Applicant(Body):
    pd: StrictFloat = Field(ge=0, le=1, description="The probability of default.")
    segments: dict[str, str | bool | int | float | None] = Field(
        default_factory=dict,
        description="A value, or null, for each of the model's segment fields.",
        examples=[{"grade": "A"}],
    )


class Batch(Body):
    applicants: list[Applicant] = Field(max_length=LARGEST_BATCH)


class Prediction(BaseModel):
    set: list[int] = Field(description="The outcomes that cannot be ruled out: 0 for repaid, 1 for default.")
    route: Route = Field(description="approve for [0], decline for [1], and review for both or neither.")
    threshold: float = Field(description="The highest among the applicant's finest segments.")
    segment: str = Field(description="The segment whose threshold it is.")
    valid_from: datetime | None = Field(description="Since when it applies, on the model's clock.")


class Predictions(BaseModel):
    predictions: list[Prediction]


@router.post("/sets")
def one_set(services: ServicesOf, model: str, applicant: Applicant) -> Prediction:
    """One applicant's prediction set."""
    found = load_thresholds(services.database, model).predict(applicant.pd, applicant.segments)
    return Prediction(**msgspec.structs.asdict(found))


@router.post("/sets/batch")
def many_sets(services: ServicesOf, model: str, batch: Batch) -> Predictions:
    """In the order given, and all under the same thresholds."""
    thresholds, predictions = load_thresholds(services.database, model), []
    for number, applicant in enumerate(batch.applicants):
        try:
            predictions.append(
                Prediction(**msgspec.structs.asdict(thresholds.predict(applicant.pd, applicant.segments)))
            )
        except UsageError as error:
            raise UsageError(f"applicants.{number}: {error}") from None
    return Predictions(predictions=predictions)


@router.get("/thresholds")
def thresholds(services: ServicesOf, model: str) -> Response:
    """All that a client needs to make sets by itself: for each family of finest segments, their thresholds."""
    return Response(msgspec.json.encode(load_thresholds(services.database, model)), media_type="application/json")

"""Prediction sets, and the thresholds behind them."""

from dataclasses import asdict
from datetime import datetime

import msgspec
from fastapi import APIRouter, Response
from pydantic import BaseModel, Field, StrictFloat, StrictInt

from coverwatch.sets.source import load_thresholds
from coverwatch.web.api.common import Body
from coverwatch.web.dependencies import ServicesOf
from coverwatch_monitor.errors import UsageError
from coverwatch_shared.thresholds import Route, Thresholds

router = APIRouter(tags=["Prediction sets"], prefix="/models/{model}")
LARGEST_BATCH = 10_000


class Applicant(Body):
    """One applicant: the model's output, and the values of the segment fields."""

    pd: StrictFloat | None = Field(None, ge=0, le=1, description="The probability of default.")
    grade: str | StrictInt | None = Field(None, description="In place of `pd`, for a model with a master scale.")
    points: StrictFloat | None = Field(None, description="In place of `pd`, for a model with a scale of points.")
    prediction: StrictFloat | None = Field(None, description="For an interval task with absolute residuals.")
    lower: StrictFloat | None = Field(None, description="For CQR, with `upper`.")
    upper: StrictFloat | None = None
    probabilities: list[StrictFloat] | dict[str, StrictFloat] | None = Field(
        None, description="For a multi-class task."
    )
    id: str | int | None = Field(None, description="As in the score event. A multi-class task needs it.")
    segments: dict[str, str | bool | int | float | None] = Field(
        default_factory=dict,
        description="A value, or null, for each of the model's segment fields.",
        examples=[{"grade": "A"}],
    )

    def set_under(self, thresholds: Thresholds) -> "PredictionResponse":
        scaled = {name: value for name in ("grade", "points") if (value := getattr(self, name)) is not None}
        if len(scaled) + (self.pd is not None) > 1:
            raise UsageError("give only one of pd, grade and points")
        by_method = {"probability": scaled or self.pd, "absolute": self.prediction, "cqr": [self.lower, self.upper]}
        found = thresholds.predict(by_method.get(thresholds.task.method, self.probabilities), self.segments, self.id)
        return PredictionResponse(**asdict(found))


class ApplicantBatch(Body, title="Batch"):
    """Several applicants."""

    __qualname__ = "Batch"  # its name in the OpenAPI schema, which generated clients use

    applicants: list[Applicant] = Field(max_length=LARGEST_BATCH)


class PredictionResponse(BaseModel, title="Prediction"):
    """One applicant's prediction set or interval, and the threshold behind it."""

    __qualname__ = "Prediction"  # its name in the OpenAPI schema, which generated clients use

    set: list[int] | list[str] | None = Field(
        description="What cannot be ruled out: 0 for repaid, 1 for default, or classes."
    )
    interval: tuple[float | None, float | None] | None = Field(
        description="For an interval task. Null ends are unbounded."
    )
    route: Route | None = Field(description="approve for [0], decline for [1], decided for one class, else review.")
    threshold: float | None = Field(
        description="The highest among the applicant's finest segments; null if unbounded. Always 1 under per_label."
    )
    segment: str = Field(description="The segment whose threshold it is.")
    valid_from: datetime | None = Field(description="Since when it applies, on the model's clock.")
    good_threshold: float | None = Field(None, description="Under per_label, the set holds 0 if pd is at most this.")
    default_threshold: float | None = Field(
        None, description="Under per_label, the set holds 1 if 1 - pd is at most this."
    )
    adjusted_pd: float | None = Field(None, description="The PD under the adjustment in force, or else as it came.")


class Predictions(BaseModel):
    """A prediction for each applicant of a batch."""

    predictions: list[PredictionResponse]


@router.post("/sets")
def one_set(services: ServicesOf, model: str, applicant: Applicant) -> PredictionResponse:
    """One applicant's prediction set."""
    return applicant.set_under(load_thresholds(services.database, model))


@router.post("/sets/batch")
def many_sets(services: ServicesOf, model: str, batch: ApplicantBatch) -> Predictions:
    """Several applicants' prediction sets, in the order given and all under the same thresholds."""
    thresholds, predictions = load_thresholds(services.database, model), []
    for number, applicant in enumerate(batch.applicants):
        try:
            predictions.append(applicant.set_under(thresholds))
        except UsageError as error:
            raise UsageError(f"applicants.{number}: {error}") from None
    return Predictions(predictions=predictions)


@router.get("/thresholds")
def thresholds(services: ServicesOf, model: str) -> Response:
    """All that a client needs to make sets by itself: for each family of finest segments, their thresholds."""
    return Response(msgspec.json.encode(load_thresholds(services.database, model)), media_type="application/json")

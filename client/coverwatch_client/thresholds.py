"""A model's thresholds at one moment, and the sets that follow from them. The server and the client both use this."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, Literal, TypeVar

from .amounts import DecimalMark
from .errors import InvalidEvent, UsageError, quoted
from .names import MISSING, describe_number, name_key, narrowed_number, segment_name
from .outputs import LARGEST_VALUE, checked_probabilities, class_scores, draw_of, in_order_of_classes, recalibrated
from .probabilities import NO_SCORE, UNKNOWN_GRADE, PdReader
from .values import id_hash, read_id, read_name

Route = Literal["approve", "decline", "decided", "review"]
_Part = TypeVar("_Part")


class UnknownGrade(UsageError):
    """An applicant's grade is not on the model's master scale, or the value means that there is no score."""


@dataclass(frozen=True)
class Prediction:
    """One applicant's prediction set or interval, and the threshold behind it.

    Attributes:
        set: The outcomes that cannot be ruled out: 0 for repaid and 1 for default, or the names of classes.
            None for an interval task.
        route: "approve" for [0], "decline" for [1], "decided" for a single class, else "review". None for an
            interval task.
        threshold: The threshold that applied, or None if it is unbounded. Under `per_label` it is always 1, and
            the two below applied.
        segment: The segment whose threshold it is; under `per_label`, whose `default_threshold`. None until a
            client has thresholds.
        valid_from: Since when the threshold applies, on the model's clock. None before the first period closes.
        age_seconds: From a `Client`, the seconds since it last fetched the thresholds. Else None.
        interval: For an interval task, its two ends. Both are None if it is unbounded; it is None if it is empty.
        good_threshold: Under `per_label`, the set holds 0 if the PD is at most this. Else None.
        default_threshold: Under `per_label`, the set holds 1 if one minus the PD is at most this. Else None.
        adjusted_pd: The PD under the adjustment that is in force, or else the model's own. None without a PD. The
            set is always that of the model's own PD.
    """

    set: list[int] | list[str] | None
    route: Route | None
    threshold: float | None
    segment: str | None
    valid_from: datetime | None
    age_seconds: float | None = None
    interval: tuple[float | None, float | None] | None = None
    good_threshold: float | None = None
    default_threshold: float | None = None
    adjusted_pd: float | None = None


@dataclass(frozen=True)
class ServedAdjustment:
    """An adjustment that is in force, or will be. It carries its times, so it begins and expires in an outage too."""

    id: int
    segment: str
    fields: list[str]
    odds_ratio: float
    slope: float
    pivot: float
    valid_from: datetime | None  # both are None if it is dated in a history that is being replayed
    expires_at: datetime | None


@dataclass(frozen=True)
class ServedTask:
    """The conformal method, with what it needs to make a set."""

    method: str = "probability"
    classes: tuple[str, ...] = ()
    penalty: float = 0.0  # for each rank past `free_ranks`
    free_ranks: int = 1


@dataclass(frozen=True)
class SegmentThreshold:
    """One segment's threshold, and since when it applies.

    Under `per_label` each label has its own, and `threshold` is 1. A client that is older than that setting reads
    only `threshold`, so it gives the full set and never a wrong one.
    """

    threshold: float | None  # None if unbounded, as JSON has no infinity
    valid_from: datetime | None
    good_threshold: float | None = None
    default_threshold: float | None = None

    @property
    def bound(self) -> float:
        return math.inf if self.threshold is None else self.threshold

    def of_label(self, label: int) -> float:
        own = self.default_threshold if label else self.good_threshold
        return self.bound if own is None else own


@dataclass(frozen=True)
class Family:
    """The thresholds of all the segments that the same fields define, such as every region."""

    fields: list[str]
    segments: dict[str, SegmentThreshold]
    # The segment whose threshold applies to any that is not listed. Under `per_label`, those get the full set.
    fallback: str

    def spelled(self, name: str) -> str:
        """Return a segment's name as it is listed, if it is listed in another spelling."""
        return name if name in self.segments else self._by_key.get(name_key(name), name)

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {name_key(name): name for name in self.segments}


@dataclass(frozen=True)
class Thresholds:
    """All that is needed to make a model's sets. It is the payload of the route `/thresholds`."""

    model: str
    as_of: datetime | None
    families: list[Family]
    decimal: DecimalMark | None = None
    missing_values: tuple[str | int | bool, ...] = ()
    task: ServedTask = ServedTask()
    pd_scale: dict[str, Any] | None = None
    added_fields: tuple[str, ...] = ()  # segment fields that earlier settings lacked, so a caller may not know them
    adjustments: tuple[ServedAdjustment, ...] = ()
    no_score_values: tuple[str | int | float, ...] = ()

    @classmethod
    def of(cls, payload: Mapping[str, Any]) -> "Thresholds":
        """Read the route's JSON. What a later release has added is passed over."""
        families = [
            _part(Family, one, segments={name: _part(SegmentThreshold, own) for name, own in one["segments"].items()})
            for one in payload["families"]
        ]
        task = payload.get("task", {})
        return _part(
            cls,
            payload,
            families=families,
            task=_part(ServedTask, task, classes=tuple(task.get("classes", ()))),
            adjustments=tuple(_part(ServedAdjustment, one) for one in payload.get("adjustments", ())),
        )

    @cached_property
    def fields(self) -> frozenset[str]:
        return frozenset(field for family in self.families for field in family.fields)

    def predict(
        self, output: Any, segments: Mapping[str, Any], loan: Any = None, age_seconds: float | None = None
    ) -> Prediction:
        """Make one prediction set, under the highest threshold among the applicant's finest segments.

        Where one of the `added_fields` is not given, its family's highest threshold applies.
        """
        if not self.families:
            return _before_any_thresholds(output)
        task, outputs = self.task, list(map(narrowed_number, _outputs(self.task, self._on_scale(output))))
        found = self._set(outputs, segments, loan, age_seconds)
        return (
            replace(found, adjusted_pd=self._adjusted(outputs[0], segments)) if task.method == "probability" else found
        )

    def _adjusted(self, pd: float, values: Mapping[str, Any]) -> float:
        for one in self.adjustments:
            if one.valid_from and one.expires_at and not one.valid_from <= datetime.now(UTC) < one.expires_at:
                continue
            words = [self._word(field, values) for field in one.fields if field in values]
            if len(words) == len(one.fields) and name_key(segment_name(one.fields, words)) == name_key(one.segment):
                return float(recalibrated(pd, one.odds_ratio, one.slope, one.pivot))
        return pd

    def _set(
        self, outputs: list[float], segments: Mapping[str, Any], loan: Any, age_seconds: float | None
    ) -> Prediction:
        task, candidates = self.task, [self._served(family, segments) for family in self.families]
        if any(served.default_threshold is not None for _, served in candidates):
            return _by_label(outputs[0], candidates, age_seconds)
        segment, served = max(candidates, key=lambda found: found[1].bound)
        basis = served.threshold if served.bound < math.inf else None, segment, served.valid_from, age_seconds
        if task.method in ("absolute", "cqr"):
            low, high = outputs[0] - served.bound, outputs[-1] + served.bound
            interval = (None, None) if high == math.inf else (low, high) if low <= high else None
            return Prediction(None, None, *basis, interval)
        scores = [outputs[0], 1 - outputs[0]]
        if task.classes:
            scores = class_scores(outputs, _draw(loan), task.penalty, task.free_ranks)
        held = [label for label, score in enumerate(scores) if score <= served.bound]
        if task.classes:
            return Prediction([task.classes[at] for at in held], "decided" if len(held) == 1 else "review", *basis)
        return Prediction(held, _route(held), *basis)

    def _on_scale(self, output: Any) -> Any:
        """Return the PD of an output that is a grade or points, and any other output as it is."""
        if self.task.method != "probability" or (given := _grade_or_points(output)) is None:
            return output
        (kind, value), scale = given, self.pd_scale
        if scale is None or bool(scale.get("grades")) != (kind == "grade"):
            raise UsageError(
                f"the {kind} {quoted(value)} is not a probability, and input.pd_scale cannot make it one: give the pd"
            )
        try:
            return self._read_pd(value.item() if hasattr(value, "item") else value)
        except InvalidEvent as error:
            kind_of_error = UnknownGrade if error.cause in (UNKNOWN_GRADE, NO_SCORE) else UsageError
            raise kind_of_error(str(error.of(f"the {kind}"))) from None

    @cached_property
    def _read_pd(self) -> Callable[[Any], float]:
        return PdReader(self.pd_scale, self.no_score_values, self.decimal).read

    def _served(self, family: Family, values: Mapping[str, Any]) -> tuple[str, SegmentThreshold]:
        given = [field for field in family.fields if field in values or field not in self.added_fields]
        name = family.spelled(segment_name(given, [self._word(field, values) for field in given]))
        if len(given) == len(family.fields) and name in family.segments:
            return name, family.segments[name]
        fallback = family.segments[family.fallback]
        if fallback.default_threshold is None:
            return family.fallback, fallback
        return name, SegmentThreshold(1.0, None, 1.0, 1.0)

    def _word(self, field: str, values: Mapping[str, Any]) -> str:
        """Return the applicant's value of a segment field, written as in a segment's name."""
        if field not in values:
            raise UsageError(f"the segment field {field!r} is not given: add it, as null if the applicant has no value")
        value = values[field]
        try:
            read = read_name(value.item() if hasattr(value, "item") else value, self.decimal)
        except InvalidEvent as error:
            raise UsageError(str(error.of(field))) from None
        if read is None or read in self._missing:
            return MISSING
        return read if isinstance(read, str) else describe_number(float(read))

    @cached_property
    def _missing(self) -> set[Any]:
        return {read_name(word, ".") for word in self.missing_values}


def _part(kind: type[_Part], payload: Mapping[str, Any], **read: Any) -> _Part:
    known = {field.name: payload[field.name] for field in fields(kind) if field.name in payload}  # type: ignore[arg-type]
    for name in known.keys() & {"as_of", "valid_from", "expires_at"}:
        known[name] = known[name] and datetime.fromisoformat(known[name])
    return kind(**known | read)


def _grade_or_points(output: Any) -> tuple[str, Any] | None:
    if isinstance(output, Mapping) and len(output) == 1 and output.keys() <= {"grade", "points"}:
        return next(iter(output.items()))
    return ("grade", output) if isinstance(output, str) else None


def _by_label(pd: float, candidates: list[tuple[str, SegmentThreshold]], age_seconds: float | None) -> Prediction:
    """Make a set under each label's highest threshold among the candidates."""
    for_good = max((served for _, served in candidates), key=lambda served: served.of_label(0))
    segment, for_default = max(candidates, key=lambda found: found[1].of_label(1))
    bounds = for_good.of_label(0), for_default.of_label(1)
    held = [label for label in (0, 1) if abs(label - pd) <= bounds[label]]
    since = max(filter(None, (for_good.valid_from, for_default.valid_from)), default=None)
    return Prediction(held, _route(held), for_default.threshold, segment, since, age_seconds, None, *bounds)


def _route(held: list[int]) -> Route:
    return "approve" if held == [0] else "decline" if held == [1] else "review"


def _outputs(task: ServedTask, output: Any) -> list[float]:
    """Check a model's output against its task, and return it as a list of numbers."""
    given = output.tolist() if hasattr(output, "tolist") else list(output) if isinstance(output, tuple) else output
    try:
        values: Any = (
            in_order_of_classes(given, task.classes) if task.classes else given if task.method == "cqr" else [given]
        )
        numeric = isinstance(values, list) and all(
            type(value) in (int, float) and abs(value) <= LARGEST_VALUE for value in values
        )
        if task.method == "probability" and not (numeric and 0 <= values[0] <= 1):
            raise InvalidEvent("is not a probability: give a number from 0 to 1", output, field="the pd")
        if not numeric or (task.method == "cqr" and len(values) != 2):
            wanted = {"absolute": "one prediction", "cqr": "a lower and an upper bound"}.get(
                task.method, "probabilities"
            )
            raise InvalidEvent(f"is not what this model puts out: give {wanted}, as numbers", output)
        return checked_probabilities(values) if task.classes else [float(value) for value in values]
    except InvalidEvent as error:
        raise UsageError(str(error)) from None


def _draw(loan: Any) -> float:
    """Return the uniform number that randomises a multi-class set. The loan's id fixes it."""
    try:
        return draw_of(id_hash(read_id(loan.item() if hasattr(loan, "item") else loan)))
    except InvalidEvent as error:
        raise UsageError(
            f"the id {error}: a multi-class set is randomised by it, so give the one in the score event"
        ) from None


def _before_any_thresholds(output: Any) -> Prediction:
    """Return a prediction that rules nothing out, for a client that does not yet know the model's task."""
    pd = float(output) if isinstance(output, numbers.Real) and 0 <= float(output) <= 1 else None
    outcomes = [0, 1] if pd is not None or _grade_or_points(output) else None
    return Prediction(outcomes, "review", None, None, None, interval=(None, None), adjusted_pd=pd)

"""A model's thresholds at one moment, and the sets that follow from them. The server and the client both use this."""

import numbers
from collections.abc import Mapping
from datetime import datetime
from functools import cached_property
from typing import Any, Literal

from msgspec import Struct

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.loans import describe_value
from coverwatch_monitor.reading import DecimalMark, Word
from coverwatch_monitor.segments import segment_name
from coverwatch_streaming.decoding.unusable import Unusable, quoted
from coverwatch_streaming.decoding.values import read_attribute

Route = Literal["approve", "decline", "review"]
_FULL_SET = 1.0


class Prediction(Struct, frozen=True):
    """`set` holds the outcomes that cannot be ruled out: 0 for repaid, 1 for default."""

    set: list[int]
    route: Route
    threshold: float
    segment: str | None  # whose threshold it is
    valid_from: datetime | None  # since when, on the model's clock
    age_seconds: float | None = None  # from a client: since it last heard from the monitor


class Served(Struct, frozen=True):
    threshold: float
    valid_from: datetime | None


class Family(Struct, frozen=True):
    fields: list[str]
    segments: dict[str, Served]
    # Serves the segments that are not listed.
    fallback: str


class Thresholds(Struct, frozen=True, dict=True):
    model: str
    as_of: datetime | None
    families: list[Family]
    decimal: DecimalMark | None = None
    missing_values: tuple[Word, ...] = ()

    def predict(self, pd: Any, segments: Mapping[str, Any], age_seconds: float | None = None) -> Prediction:
        """Under the highest threshold among the applicant's finest segments. Without any, the set is full."""
        if isinstance(pd, bool) or not isinstance(pd, numbers.Real) or not 0 <= float(pd) <= 1:
            raise UsageError(f"the pd {quoted(pd)} is not a probability: give a number from 0 to 1")
        candidates = [self._served(family, segments) for family in self.families]
        segment, served = max(candidates, key=lambda found: found[1].threshold, default=(None, Served(_FULL_SET, None)))
        held = [label for label in (0, 1) if abs(label - float(pd)) <= served.threshold]
        route: Route = "approve" if held == [0] else "decline" if held == [1] else "review"
        return Prediction(held, route, served.threshold, segment, served.valid_from, age_seconds)

    def _served(self, family: Family, values: Mapping[str, Any]) -> tuple[str, Served]:
        name = segment_name(family.fields, [self._word(field, values) for field in family.fields])
        name = name if name in family.segments else family.fallback
        return name, family.segments[name]

    def _word(self, field: str, values: Mapping[str, Any]) -> str:
        if field not in values:
            raise UsageError(f"the segment field {field!r} is not given: add it, as null if the applicant has no value")
        value = values[field]
        try:
            read = read_attribute(value.item() if hasattr(value, "item") else value, self.decimal)
        except Unusable as error:
            raise UsageError(str(error.of(field))) from None
        if read is None or read in self._missing:
            return describe_value(float("nan"), {})
        return read if isinstance(read, str) else describe_value(float(read), {})

    @cached_property
    def _missing(self) -> set[Any]:
        return {read_attribute(word, ".") for word in self.missing_values}

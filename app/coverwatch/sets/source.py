"""A model's current thresholds, from the database."""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime

import msgspec

from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.data.segments import family_of
from coverwatch_monitor.engine.engine import Engine
from coverwatch_shared.thresholds import Family, SegmentThreshold, ServedAdjustment, ServedTask, Thresholds
from coverwatch_storage.db.connection import Database, optional_datetime
from coverwatch_storage.models.history import versions
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.adjustments import to_serve
from coverwatch_storage.queries.context import QueryContext, read_snapshot
from coverwatch_storage.queries.thresholds import current_thresholds
from coverwatch_storage.results.references import load_references


def load_thresholds(database: Database, name: str) -> Thresholds:
    """Read the thresholds that now apply to a model."""
    with read_snapshot(database) as scope:
        scope, model = scope.of(name)
        stored = {row["segment"]: _of_row(row, row["valid_from"]) for row in current_thresholds(scope)}
        served = stored or _of_reference(scope, model)
        adjustments = to_serve(scope)
        earlier = [one.settings for one in versions(scope.connection, "model", name) if one.settings is not None]
    settings, families = model.settings, []
    belongs_to = {segment: family_of(segment, settings.families) for segment in served}
    for fields in settings.finest_families:
        own = {segment: found for segment, found in served.items() if belongs_to[segment] == fields} or {
            "all": served["all"]
        }
        families.append(Family(list(fields), own, max(own, key=lambda segment: own[segment].bound)))
    reading = settings.reading("scores")
    return Thresholds(
        name,
        optional_datetime(model.computed_to),
        families,
        reading.decimal,
        reading.missing_values,
        ServedTask(*msgspec.structs.astuple(settings.conformal)),
        msgspec.to_builtins(reading.scale),
        tuple(sorted({field for one in earlier for field in _fields(settings.families) - _fields(one["segments"])})),
        tuple(
            ServedAdjustment(**row, fields=list(family))
            for row in adjustments
            if (family := family_of(row["segment"], settings.families)) is not None
        ),
        reading.no_score_values,
    )


def _fields(segments: Iterable[str | Sequence[str]]) -> set[str]:
    return {field for entry in segments for field in ([entry] if isinstance(entry, str) else entry)}


def _of_reference(scope: QueryContext, model: Model) -> dict[str, SegmentThreshold]:
    """Compute thresholds from the reference alone. None are stored until the model's first period closes."""
    engine = Engine(model.settings, load_references(scope.connection, model)[:1])
    out = ResultRows()
    calendar = model.settings.calendar
    engine.begin(calendar.start(calendar.index(model.clock or 0)), out)
    return {row["segment"]: _of_row(row, None) for row in out.records("thresholds")}


def _of_row(row: Record, valid_from: datetime | None) -> SegmentThreshold:
    by_label = row["good_threshold"], row["default_threshold"]
    if any(value is None or math.isnan(value) for value in by_label):
        return SegmentThreshold(row["threshold"], valid_from)
    return SegmentThreshold(row["threshold"], valid_from, *by_label)

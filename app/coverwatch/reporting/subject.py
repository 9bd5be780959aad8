"""What a report is about: one model in one period, as it was known when that period ended."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from coverwatch.rendering.book.key_figures import KeyFigures
from coverwatch.rendering.plans import PlanFigures
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.reporting.periods import ReviewPeriod
from coverwatch_monitor.settings.fingerprint import fingerprint_of
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import is_note
from coverwatch_storage.queries.context import QueryContext
from coverwatch_storage.queries.past_incidents import incidents_between
from coverwatch_streaming.processing.as_known import as_known_at


@dataclass(frozen=True)
class Subject:
    """A model and a period, with figures up to `until`. That is the period's end, unless it is not over."""

    scope: QueryContext
    model: Model
    period: ReviewPeriod
    until: int

    @property
    def settings(self) -> ModelSettings:
        return self.model.settings

    @property
    def start(self) -> int:
        return self.settings.months.start(self.period.first)

    @property
    def is_provisional(self) -> bool:
        return self.until < self.settings.months.end(self.period.last)

    @cached_property
    def book(self) -> SegmentCharts:
        """The charts of the whole book."""
        return self.charts("all")

    @cached_property
    def plan(self) -> PlanFigures:
        return PlanFigures(self.book)

    @cached_property
    def key_figures(self) -> KeyFigures:
        """The whole book's key figures. Those on applicants are of the period, or the latest if it had none."""
        calendar = self.settings.calendar
        start, end = (calendar.start(calendar.index(at)) for at in (self.start, self.until))
        # An account has a score in each month of a quarter, and must not count three times.
        if start >= end or self.book.scored_until <= start or (self.settings.is_repeated and self.period.months > 1):
            return KeyFigures(self.book)
        return KeyFigures(self.book, (start, end))

    @cached_property
    def incidents(self) -> list[Record]:
        """The incidents that had an alert firing in the period, each with those `alerts`."""
        return incidents_between(self.scope, self.model, self.start, self.until)

    @cached_property
    def open_alerts(self) -> list[Record]:
        """The alerts that were firing as the period ended."""
        return [alert for incident in self.incidents for alert in incident["alerts"] if not alert["resolved_at"]]

    def tone_of(self, signal: str) -> str:
        """Return the tone of a figure that is past its limit: a note, unless an alert on it needs a person."""
        return "warning" if any(row["signal"] == signal and not is_note(row) for row in self.open_alerts) else "info"

    def charts(self, segment: str) -> SegmentCharts:
        return SegmentCharts(self.scope, self.model, segment, self.until)


def is_being_restated(model: Model) -> bool:
    return model.sweep is not None or model.fingerprint != fingerprint_of(model.settings)


@contextmanager
def subject_of(scope: QueryContext, model: Model, period: ReviewPeriod) -> Iterator[Subject]:
    """Yield a subject whose queries see the figures as they were known then. Read all that is needed in the block."""
    months = model.settings.months
    until = min(months.end(period.last), model.computed_to or 0)
    times = {"start": months.start(period.first), "until": until, "year_start": months.start(period.last - 11)}
    with as_known_at(scope.connection, model, until):
        scope = scope.given(**{name: to_datetime(at) for name, at in times.items()})
        has_outcomes = SegmentCharts(scope, model, "all", until).has_outcomes
        yield Subject(scope.given(has_outcomes=has_outcomes), model, period, until)

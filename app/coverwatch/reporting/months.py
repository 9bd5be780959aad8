"""Calendar months in a model's time zone."""

import re
from dataclasses import dataclass

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import to_datetime, to_micros
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries import models as model_queries
from coverwatch_storage.queries.context import QueryContext


@dataclass(frozen=True)
class Month:
    """One calendar month. `index` is twelve times the year, plus the month counted from 0."""

    calendar: Calendar
    index: int

    @classmethod
    def named(cls, text: str, settings: ModelSettings) -> "Month":
        """Parse a month written as YYYY-MM."""
        if not (found := re.fullmatch(r"(19[7-9]\d|2\d{3})-(0?[1-9]|1[0-2])", text, re.ASCII)):
            raise UsageError(f"{text!r} is not a month: write it as YYYY-MM, such as 2024-03")
        return cls(settings.months, int(found[1]) * 12 + int(found[2]) - 1)

    @classmethod
    def holding(cls, at: int, settings: ModelSettings) -> "Month":
        """Return the month that contains a time."""
        return cls(settings.months, settings.months.index(at))

    def earlier(self, months: int) -> "Month":
        return Month(self.calendar, self.index - months)

    @property
    def start(self) -> int:
        return self.calendar.start(self.index)

    @property
    def end(self) -> int:
        return self.calendar.end(self.index)

    @property
    def name(self) -> str:
        return f"{self.index // 12}-{self.index % 12 + 1:02}"

    @property
    def title(self) -> str:
        return f"{to_datetime(self.start, self.calendar.zone):%B %Y}"


def months_of(scope: QueryContext, model: Model) -> list[Month]:
    """Return the months in which the model has figures, the oldest first."""
    first = model_queries.first_step(scope)["at"]
    if first is None or model.computed_to is None:
        return []
    oldest, newest = (Month.holding(at - 1, model.settings) for at in (to_micros(first), model.computed_to))
    return [Month(oldest.calendar, index) for index in range(oldest.index, newest.index + 1)]

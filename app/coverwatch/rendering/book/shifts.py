"""A grid of variables by month, which shows where and when the applicants moved."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import Any, NamedTuple

from coverwatch.rendering.charts import Figure
from coverwatch.rendering.formats import known, local_stamp
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch_storage.queries import segment_series

_MOST_COLUMNS, _MOST_SEGMENTS, _MOST_OF_A_SEGMENT = 36, 4, 3
_HEADINGS = {"month": ("%Y", "%b"), "week": ("%b %Y", "%d"), "day": ("%b %Y", "%d"), "hour": ("%d %b", "%H")}


class Cell(NamedTuple):
    """A variable's PSI as a month ended, and its limit."""

    psi: float
    limit: float

    @property
    def text(self) -> str:
        """Its PSI, rounded to three characters."""
        forms = (f"{self.psi:.{places}f}".removeprefix("0") for places in (2, 1, 0))
        return next((form for form in forms if len(form) <= 3), "999")

    @property
    def shade(self) -> int:
        """How far it has moved: 0 under a quarter of the limit, 1 under half, 2 up to it, and 3 past it."""
        return sum(self.psi > share * self.limit for share in (0.25, 0.5, 1))


_Rows = dict[tuple[str, str], dict[datetime, Cell]]  # by variable and segment, and then by time


@dataclass
class ShiftGrid(Figure):
    """Each variable's cells by time, with the variables that moved most first."""

    segment: str
    bucket: str
    window: str  # the span of applicants that each PSI is of
    times: list[datetime]  # in the model's time zone
    rows: _Rows
    title: str = "Where the scores and features moved"

    @property
    def shown(self) -> list[datetime]:
        return self.times[-_MOST_COLUMNS:]

    @property
    def groups(self) -> list[tuple[str, int]]:
        """The upper headings, such as years, each with the number of its columns."""
        names = (time.strftime(_HEADINGS[self.bucket][0]) for time in self.shown)
        return [(name, len(list(run))) for name, run in groupby(names)]

    def heading(self, time: datetime) -> str:
        return time.strftime(_HEADINGS[self.bucket][1])

    def data(self) -> list[list[Any]]:
        rows = ([*key, local_stamp(time), *cell] for key, cells in self.rows.items() for time, cell in cells.items())
        return [["Variable", "Segment", "Time", "PSI", "Limit"], *rows]


def shift_grid(charts: SegmentCharts) -> ShiftGrid:
    """Return each variable's PSI at the end of each month, or of each week or day of a short range.

    One segment's shift is diluted in the whole book, so the book's grid also has the largest ones that raised alerts.
    """
    rows = _cells(charts, charts.segment, charts.settings.variables)
    if charts.segment == "all":
        for shifted in segment_series.shifted_segments(charts.scope, _MOST_SEGMENTS):
            rows |= dict(list(_cells(charts, shifted["segment"], shifted["variables"]).items())[:_MOST_OF_A_SEGMENT])
    times = sorted({time for row in rows.values() for time in row})
    bucket = charts.bucket if charts.bucket in _HEADINGS else "hour"
    return ShiftGrid(charts.segment, bucket, charts.settings.stability_window, times, rows)


def _cells(charts: SegmentCharts, segment: str, variables: Collection[str]) -> _Rows:
    """Return a segment's rows, those that moved most first."""
    rows: _Rows = {}
    for row in segment_series.stability_by(charts.scope.given(segment=segment), charts.bucket):
        time = row["time"].astimezone(charts.settings.calendar.zone)
        for name, psi, limit in zip(row["variables"], row["psi"], row["psi_limit"], strict=True):
            if name in variables and known(psi) and known(limit):
                rows.setdefault((name, segment), {})[time] = Cell(psi, limit)
    return dict(sorted(rows.items(), key=lambda item: -max(cell.psi / cell.limit for cell in item[1].values())))

"""Charts as SVG, laid out on the server.

Positions are percentages, so a chart fills any width while its text keeps its size, and it needs no script: the same
drawing serves a phone, a page under a strict content policy, and a printed report.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from coverwatch.rendering.formats import known, local_stamp, show

X = datetime | float
_MOST_DOTS, _MOST_HINTS, _MOST_EVENTS = 40, 60, 9
_FORMATS = {"percent": "{:.{places}%}", "level": "{:.{places}f}", "number": "{:,.{places}f}"}


class Line(NamedTuple):
    """One series of a chart. A missing value leaves a gap."""

    name: str
    points: Sequence[tuple[X, Any]]
    style: str = "main"  # a class of the style sheet; each has its own dash as well as its own colour


class Band(NamedTuple):
    """A shaded range of a chart. Each point has an x, a low and a high."""

    name: str
    points: Sequence[tuple[X, float, float]]
    style: str = ""


class Figure:
    """Something drawn whose data can be downloaded."""

    title: str
    href: str = ""  # of the download; a page sets it, and a report does not

    @property
    def key(self) -> str:
        """Its name in a URL, and that of its file."""
        return "-".join(re.findall("[a-z0-9]+", self.title.lower()))[:80]

    def data(self) -> list[list[Any]]:
        """Return a row of headings, and then the rows."""
        raise NotImplementedError


@dataclass
class Chart(Figure):
    """A line chart's data, and the geometry that the template draws it with."""

    title: str
    lines: list[Line]
    caption: str = ""
    empty: str = "There are no figures yet."
    kind: str = "level"
    zone: str = "UTC"
    bands: list[Band] = field(default_factory=list)
    x_range: tuple[X, X] | None = None
    x_kind: str = "number"
    x_title: str = ""
    from_zero: bool = False
    y_reach: float = 0  # the axis goes at least this high, so that panels can share a scale
    awaiting_from: datetime | None = None  # from here on, labels are still to come
    over: Literal["periods", "cohorts", "looks"] = "periods"  # the times on its axis; a look is one test by a signal
    marks: list[tuple[datetime, str]] = field(default_factory=list)
    events: list[tuple[datetime, str]] = field(default_factory=list)  # unlike marks, they never widen the axis

    @cached_property
    def placed_events(self) -> list[tuple[float, str]]:
        """The newest events on the axis: each one's position and words."""
        shown = [(x, words) for at, words in self.events if self._is_over_time and 0 <= (x := self.across(at)) <= 100]
        return shown[-_MOST_EVENTS:]

    @property
    def is_empty(self) -> bool:
        return not any(known(y) for line in self.lines if line.style != "guide" for _, y in line.points)

    @property
    def highest(self) -> float:
        return max(self._ys, default=0)

    @property
    def description(self) -> str:
        """The title and each line's first and last value, for someone who cannot see the drawing."""
        sentences = [f"{show(self.title)}."]
        for line in self.lines:
            if values := [y for _, y in line.points if known(y)]:
                ends = dict.fromkeys(show(y, self.kind) for y in (values[0], values[-1]))
                sentences.append(f"{show(line.name)}: {', and at the end '.join(ends)}.")
        return " ".join(sentences)

    def data(self) -> list[list[Any]]:
        series = [(line.name, dict(line.points)) for line in self.lines]
        for band in filter(lambda band: band.points, self.bands):
            series.append((f"{band.name}, low", {x: low for x, low, _ in band.points}))
            series.append((f"{band.name}, high", {x: high for x, _, high in band.points}))
        rows: list[list[Any]] = [["Time" if self._is_over_time else self.x_title or "x", *(name for name, _ in series)]]
        for x in sorted({x for _, values in series for x in values}, key=_number):
            place = local_stamp(x.astimezone(ZoneInfo(self.zone))) if isinstance(x, datetime) else x
            rows.append([place, *(float(values[x]) if known(values.get(x)) else None for _, values in series)])
        return rows

    @cached_property
    def y_ticks(self) -> list[tuple[float, str]]:
        return [(self.down(value), label) for value, label in _labelled(self._y_values, self.kind)]

    def x_ticks(self, most: int) -> list[tuple[float, str]]:
        """Return the positions and labels of ticks. A time axis has about `most`, and at least two."""
        low, high = self._x_limits
        if self._is_over_time:
            start, end = (datetime.fromtimestamp(at, ZoneInfo(self.zone)) for at in (low, high))
            # One label alone gives no scale, so the steps get finer until two fit.
            finer = (_time_ticks(start, end, (most + 0.6) * factor) for factor in (1, 1.5, 2, 3, 5))
            ticks = next((found for found in finer if sum(low <= x <= high for x, _ in found) > 1), [])
        else:
            ticks = _labelled(_round_steps(low, high), self.x_kind)
        return [(self.across(x), label) for x, label in ticks if low <= x <= high]

    def across(self, x: X) -> float:
        """Return a position as a percentage of the width, from the left."""
        low, high = self._x_limits
        return round(100 * (_number(x) - low) / (high - low), 2)

    def down(self, y: float) -> float:
        """Return a position as a percentage of the height, from the top."""
        low, high = self._y_values[0], self._y_values[-1]
        return round(100 * (high - float(y)) / (high - low), 2)

    def path(self, line: Line) -> str:
        """Return a line as SVG path data."""
        runs = (run for is_known, run in groupby(line.points, lambda point: known(point[1])) if is_known)
        return " ".join("M" + "L".join(f"{self.across(x)} {self.down(y)}" for x, y in run) for run in runs)

    def area(self, band: Band) -> str:
        """Return a band's outline as SVG path data."""
        outline = [*((x, high) for x, _, high in band.points), *((x, low) for x, low, _ in reversed(band.points))]
        return f"{self.path(Line('', outline))}Z" if outline else ""

    def dots(self, line: Line) -> list[tuple[float, float]]:
        """Return the points to mark with a dot: a lone point, or all those of a short main line."""
        points = [(self.across(x), self.down(y)) for x, y in line.points if known(y)]
        return points if len(points) == 1 or (line.style == "main" and len(points) <= _MOST_DOTS) else []

    @property
    def last_dot(self) -> list[tuple[float, float]]:
        """The first line's last point, if it has one."""
        return [(self.across(x), self.down(y)) for x, y in [one for one in self.lines[0].points if known(one[1])][-1:]]

    @property
    def hints(self) -> list[tuple[float, float, str]]:
        """The tooltips, as vertical strips: each one's start, width and text."""
        values: dict[X, list[str]] = {}
        for line in (line for line in self.lines if line.style != "guide"):
            for x, y in line.points:
                values.setdefault(x, []).extend([f"{line.name} {show(y, self.kind)}"] if known(y) else [])
        places = sorted((x for x in values if values[x]), key=_number)
        places = places[:: -1 - len(places) // _MOST_HINTS][::-1]
        middles = [0, *((self.across(a) + self.across(b)) / 2 for a, b in pairwise(places)), 100]
        kind = "time" if self._is_over_time and self.x_kind != "month" else self.x_kind
        return [
            (round(start, 2), round(end - start, 2), f"{show(x, kind, self.zone)}: {', '.join(values[x])}")
            for x, start, end in zip(places, middles, middles[1:], strict=False)
        ]

    @cached_property
    def _is_over_time(self) -> bool:
        return any(isinstance(x, datetime) for line in self.lines for x, _ in line.points[:1])

    @cached_property
    def _x_limits(self) -> tuple[float, float]:
        xs = [*(x for line in self.lines for x, _ in line.points), *(self.x_range or ()), *(at for at, _ in self.marks)]
        low, high = min(map(_number, xs)), max(map(_number, xs))
        return (low, high) if high > low else (low - (pad := 86_400 if self._is_over_time else 1), high + pad)

    @cached_property
    def _ys(self) -> list[float]:
        ys = [float(y) for line in self.lines for _, y in line.points if known(y)]
        return ys + [y for band in self.bands for _, *both in band.points for y in both]

    @cached_property
    def _y_values(self) -> list[float]:
        ys = self._ys + [0.0, self.y_reach] * self.from_zero
        low, high = min(ys), max(ys)
        return _round_steps(low, high if high - low > 1e-9 else low + max(abs(low) / 10, 0.01))


@dataclass
class Panels(Figure):
    """Small charts on one scale, with one title, legend and download."""

    title: str
    charts: list[Chart]
    caption: str = ""
    empty: str = ""

    def __post_init__(self) -> None:
        highest = max((chart.highest for chart in self.charts), default=0)
        for chart in self.charts:
            chart.y_reach = highest

    @property
    def lines(self) -> list[Line]:
        """One line of each name, for the legend."""
        return list({line.name: line for chart in self.charts for line in chart.lines}.values())

    @property
    def bands(self) -> list[Band]:
        return list({band.name: band for chart in self.charts for band in chart.bands}.values())

    def data(self) -> list[list[Any]]:
        tables = [(chart.title, *chart.data()) for chart in self.charts]
        rows = [{"Panel": title} | dict(zip(names, row, strict=True)) for title, names, *body in tables for row in body]
        headings = list(dict.fromkeys(name for row in rows for name in row))
        return [headings, *([row.get(name) for name in headings] for row in rows)]


def points_of(rows: Sequence[dict[str, Any]], key: str) -> list[tuple[datetime, Any]]:
    """Return one column of rows that have a `time`, as a line's points."""
    return [(row["time"], row[key]) for row in rows]


def _number(x: X) -> float:
    return x.timestamp() if isinstance(x, datetime) else float(x)


def _round_steps(low: float, high: float) -> list[float]:
    """Return about five round values that span a range."""
    unit = 10 ** math.floor(math.log10((high - low) / 4))
    step = next(unit * times for times in (1, 2, 5, 10) if unit * times >= (high - low) / 4.5)
    return [step * count for count in range(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9) + 1)]


def _labelled(steps: list[float], kind: str) -> list[tuple[float, str]]:
    places = max(0, math.ceil(-math.log10(steps[1] - steps[0]) - 1e-9) - 2 * (kind == "percent"))
    return [(value, _FORMATS[kind].format(value, places=places)) for value in steps]


def _time_ticks(start: datetime, end: datetime, most: float) -> list[tuple[float, str]]:
    """Return axis ticks at round dates, with their labels and at most `most` steps between the ends."""
    midnight, days = start.replace(hour=0, minute=0, second=0, microsecond=0), (end - start) / timedelta(days=1)
    if days > 75:
        every = next((months for months in (1, 2, 3, 6, 12, 24, 60) if days / 30.4 / months <= most), 120)
        months = range(start.year * 12 // every * every, end.year * 12 + 12, every)
        moments = [midnight.replace(year=month // 12, month=month % 12 + 1, day=1) for month in months]
        return [(moment.timestamp(), f"{moment:%Y}" if every >= 12 else f"{moment:%b %Y}") for moment in moments]
    step = next(timedelta(hours=hours) for hours in (0.25, 1, 3, 6, 24, 72, 168, 336, 504) if 24 * days / hours <= most)
    moments = [midnight + step * count for count in range(int((end - midnight) / step) + 1)]
    return [
        (moment.timestamp(), f"{moment:%H:%M}" if moment.hour or moment.minute else f"{moment.day} {moment:%b}")
        for moment in moments
    ]

"""A plan's statuses as words, tables and charts."""

from dataclasses import dataclass
from functools import cached_property

from coverwatch.rendering.charts import Chart, Line, points_of
from coverwatch.rendering.formats import DASH, counted, show
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch_monitor.settings.plan import MEASURES, measure_of
from coverwatch_monitor.times import to_datetime, to_micros
from coverwatch_storage.queries import reviews
from coverwatch_storage.queries.adhoc import Record

_TONES = {"red": "critical", "amber": "warning", "green": "good"}
# A value that moves by less than this share of the way from amber to red is steady.
_STEADY = 0.25


@dataclass(frozen=True)
class StatusCell:
    """One measure of one model, as the grid shows it."""

    tone: str
    word: str
    value: str
    remarks: list[str]
    trend: Chart
    could_be_noise: bool

    def __str__(self) -> str:
        return ", ".join(filter(None, [self.word, self.value, *self.remarks]))


class PlanFigures:
    """A segment's statuses in the last month that had ended at the charts' `until`, and in the year up to it."""

    def __init__(self, charts: SegmentCharts) -> None:
        self._charts, months = charts, charts.settings.months
        self._month = months.index(charts.until) - 1
        year = {"since": months.start(self._month - 12), "before": months.end(self._month)}
        self._history = reviews.status_history(charts.scope.given(**{k: to_datetime(at) for k, at in year.items()}))
        self._end = to_datetime(months.end(self._month))
        latest = {row["measure"]: row for row in self._history if row["at"] == self._end}
        self.rows = [latest[name] for name in in_order(list(latest))]

    def __bool__(self) -> bool:
        return bool(self.rows)

    @cached_property
    def in_segments(self) -> list[Record]:
        return reviews.segments_past_limits(self._charts.scope, self._end) if self._charts.segment == "all" else []

    def cells(self, months: int) -> dict[str, StatusCell]:
        """Return each measure's cell, with its trend over so many months."""
        return {row["measure"]: self._cell(row, months) for row in self.rows}

    def table(self) -> DisplayTable:
        month = show(self.rows[0]["month_start"], "month", self._charts.settings.timezone) if self.rows else ""
        note = f"At the end of {month}, by the plan {self.rows[0]['plan']}." if self.rows else ""
        return self._table("Against the plan", self.rows, note, "No month has been judged by a plan.")

    def segments_table(self) -> DisplayTable:
        note = "Only those that noise cannot explain, allowing for the number of segments."
        return self._table("Segments past a limit", self.in_segments, note, "No segment is clearly past a limit.")

    def _table(self, title: str, rows: list[Record], note: str, empty: str) -> DisplayTable:
        shown = columns(
            *[("segment", "Segment", "segment")] * (rows is not self.rows),
            *(("name", "Measure"), ("verdict", "Status", "verdict"), ("value", "Value", "measure")),
            *(("low", "From", "measure"), ("high", "To", "measure"), ("amber", "Amber", "measure")),
            ("red", "Red", "measure"),
            *[("noise", "Could be noise")] * (rows is self.rows),
            ("basis", "Based on", "long"),
        )
        return DisplayTable(title, shown, [self._row(row) for row in rows], note, empty, most_shown=12)

    def _row(self, row: Record) -> Record:
        measure = measure_of(row["measure"])
        noise = {True: "Yes", False: "No", None: None}[row["could_be_noise"] if row["n"] else None]
        words = {"name": measure.title, "verdict": _verdict(row), "noise": noise, "basis": self._basis(row)}
        return row | words | {"kind": "percent" if measure.is_share else "ratio"}

    def _basis(self, row: Record) -> str:
        if row["n"] is None:
            return _sentence(row["reason"] or "the plan's own query")
        settings, zone = self._charts.settings, self._charts.settings.timezone
        first, last = (
            show(at, "month", zone) for at in (row["scored_from"], to_datetime(to_micros(row["scored_until"]) - 1))
        )
        noun = "score" if settings.is_repeated else "loan" if measure_of(row["measure"]).on_outcomes else "applicant"
        whom = f"{counted(row['n'], noun)} of {first if first == last else f'{first} to {last}'}"
        subject = row["subject"] if row["measure"] != "psi" else None
        return (f"{subject}, among {whom}" if subject else whom) + (f": {row['reason']}" if row["reason"] else "")

    def _cell(self, row: Record, months: int) -> StatusCell:
        measure, zone = measure_of(row["measure"]), self._charts.settings.timezone
        own = [past for past in self._history if past["measure"] == row["measure"]]
        before = to_datetime(self._charts.settings.months.end(self._month - months))
        remarks = [_trend(row, past) for past in own if past["at"] == before]
        remarks += ["above the reference"] * (row["measure"] == "gini_fall" and (row["value"] or 0) < 0)
        remarks += (
            [row["reason"].replace("`", "") if row["measure"] in MEASURES else "see its evidence"]
            if row["reason"]
            else []
        )
        remarks += ["could be noise"] * bool(row["could_be_noise"] and row["status"] != "green")
        if row["status"] != "red":
            reds = [past["time"] for past in own if past["at"] > before and past["status"] == "red"]
            remarks += [f"red in {show(time, 'month', zone)[:3]}" for time in reds[-1:]]
            segments = sum((one["measure"], one["status"]) == (row["measure"], "red") for one in self.in_segments)
            remarks += [f"{counted(segments, 'segment')} red"] * bool(segments)
        value = DASH if row["value"] is None else measure.show(row["value"])
        lines = [Line(measure.title, points_of(own, "value")), Line("Amber", points_of(own, "amber"), "second")]
        return StatusCell(
            *_verdict(row), value, list(filter(None, remarks)), Chart(measure.title, lines), bool(row["could_be_noise"])
        )


def plan_chart(charts: SegmentCharts, name: str) -> Chart:
    """Chart one measure by month, with the limits that each month had."""
    rows, measure = reviews.status_history(charts.scope, name), measure_of(name)
    rows = [row | {"time": row["at"]} for row in rows]
    styles = (("value", "main"), ("amber", "second"), ("red", "guide"))
    return Chart(
        measure.title,
        [Line(key.capitalize(), points_of(rows, key), style) for key, style in styles],
        "As it was known at each month's end.",
        kind="percent" if measure.is_share else "number",
        zone=charts.settings.timezone,
        over="looks",
    )


def in_order(measures: list[str]) -> list[str]:
    """Return the built-in measures in their usual order, and then the plan's own."""
    return [*(name for name in MEASURES if name in measures), *sorted({*measures} - {*MEASURES})]


def _verdict(row: Record) -> tuple[str, str]:
    return _TONES.get(row["status"], "neutral"), row["status"].capitalize()


def _trend(now: Record, before: Record) -> str:
    if now["value"] is None or before["value"] is None:
        return ""
    worsened = (now["value"] - before["value"]) / (now["red"] - now["amber"])
    return "steady" if abs(worsened) < _STEADY else "worse" if worsened > 0 else "better"


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:].replace("`", "")

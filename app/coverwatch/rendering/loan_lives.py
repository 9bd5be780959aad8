"""Take-up, early repayment and the default rate by two methods, as charts and a table."""

from coverwatch.rendering.charts import Chart, Line, points_of
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch_monitor.times import to_datetime, to_micros
from coverwatch_storage.queries import portfolio
from coverwatch_storage.queries.adhoc import Record

_MATURED_COLUMNS = (
    *(("n", "With an outcome", "count"), ("excluded", "Excluded", "count")),
    ("early_repayment_rate", "Repaid early", "percent"),
    *(("default_rate", "Default rate", "fine_percent"), ("kaplan_meier_rate", "Kaplan-Meier", "fine_percent")),
)


class LoanLives:
    """What became of a segment's offers and loans. Each part is there only if it has something to show."""

    def __init__(self, charts: SegmentCharts) -> None:
        self._charts = charts
        self._rows = [self._once_matured(row) for row in portfolio.loan_lives(charts.over_whole(1))]
        self._has_lapses = any(row["take_up"] is not None and row["take_up"] < 1 for row in self._rows)
        self._has_exits = any(row["early_repayment_rate"] or row["excluded"] for row in self._rows)

    def __bool__(self) -> bool:
        return self._has_lapses or self._has_exits

    def charts(self) -> list[Chart]:
        found = []
        if self._has_lapses:
            caption = "The share of approved applicants who took a loan, by month of scoring."
            found.append(self._chart("Take-up", [Line("Taken up", points_of(self._rows, "take_up"))], caption))
            found[-1].awaiting_from, found[-1].over = None, "periods"
        if any(row["early_repayment_rate"] for row in self._rows):
            caption = "The share of loans that were repaid early within the horizon, by month of scoring."
            lines = [Line("Repaid early", points_of(self._rows, "early_repayment_rate"))]
            found.append(self._chart("Early repayment", lines, caption))
        # Without a date of closing, the two methods agree.
        if any(abs((row["kaplan_meier_rate"] or 0) - (row["default_rate"] or 0)) > 1e-9 for row in self._rows):
            caption = (
                "Supervisors count a loan that is repaid early as good, and so does a PD. Kaplan-Meier estimates the "
                "rate if every loan had stayed to the horizon."
            )
            lines = [
                Line("As supervisors count", points_of(self._rows, "default_rate")),
                Line("Kaplan-Meier", points_of(self._rows, "kaplan_meier_rate"), "third"),
            ]
            found.append(self._chart("Default rate by two methods", lines, caption))
        return found

    def table(self) -> DisplayTable:
        offers = (("approved", "Approved", "count"), ("take_up", "Take-up", "percent"))
        shown = columns(("time", "Scored in", "month"), *offers * self._has_lapses, *_MATURED_COLUMNS * self._has_exits)
        note = "Excluded loans, such as the sold, have no outcome." if self._has_exits else ""
        rows = [row for row in self._rows if self._has_lapses or row["n"] is not None]
        return DisplayTable("Offers and loans by month of scoring", shown, rows[::-1], note)

    def _once_matured(self, row: Record) -> Record:
        """Blank the outcomes of a month that had not wholly matured at the time shown."""
        months = self._charts.settings.months
        if to_datetime(months.end(months.index(to_micros(row["time"])))) <= self._charts.judged_until:
            return row
        return row | dict.fromkeys(key for key, *_ in _MATURED_COLUMNS)

    def _chart(self, title: str, lines: list[Line], caption: str) -> Chart:
        chart = self._charts.by_cohort(title, lines)
        chart.caption, chart.kind, chart.from_zero, chart.x_kind = caption, "percent", True, "month"
        return chart

"""The tables and charts of rating migration."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from coverwatch.rendering.charts import Chart, Figure, Line
from coverwatch.rendering.formats import show
from coverwatch.rendering.tables import Column, DisplayTable, columns
from coverwatch_monitor.stats.concentration import UNGRADED
from coverwatch_monitor.stats.migration_matrix import DEFAULT, EXIT, IRREGULAR_BELOW
from coverwatch_monitor.times import to_datetime, to_micros
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries import rating_migrations as queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext

_SPANS = {"month": "in the month", "year": "over twelve months"}
_NEEDS = {
    "month": "This needs scores in the month and in the one before, and the month must be over.",
    "year": "This needs scores in the month and twelve months before, and any retention must be 13 months or more.",
}
_MOST_GRADES = 40


@dataclass
class MigrationCells(Figure):
    """A month's matrices, to download."""

    rows: list[list[Any]]
    title: str = "Migration"

    def data(self) -> list[list[Any]]:
        return [["Month", "Span", "From", "To", "Accounts", "Share"], *self.rows]


class MigrationFigures:
    """Builds the tables and charts of the month that holds an instant, or else of the latest with a matrix."""

    def __init__(self, scope: QueryContext, model: Model, at: int | None = None) -> None:
        self._scope, self._settings, calendar = scope, model.settings, model.settings.months
        rows = queries.stability(scope)
        self.months: list[datetime] = sorted({row["month_start"].astimezone(calendar.zone) for row in rows})
        start = calendar.start(calendar.index(at)) if at is not None else to_micros(self.months[-1]) if rows else 0
        self._history = [row for row in rows if to_micros(row["month_start"]) <= start]
        self.start = start
        self.measures = {row["span"]: row for row in self._history if to_micros(row["month_start"]) == start}
        self._cells = {span: queries.cells(scope, row["month_start"], span) for span, row in self.measures.items()}

    def matrix(self, span: str, *, as_counts: bool = False) -> DisplayTable:
        """Tabulate where each grade's accounts ended, as shares of the grade or as counts."""
        title = f"{'Counts' if as_counts else 'Migration'} {_SPANS[span]}"
        grades = self.measures[span]["grades"] if span in self.measures else []
        if len(grades) > _MOST_GRADES:
            return DisplayTable(title, [], [], empty=f"{len(grades):,} grades are too many to show: query the views.")
        cells = {(cell["from_grade"], cell["to_grade"]): cell for cell in self._cells.get(span, [])}
        ends = [*grades, *[UNGRADED] * any(end == UNGRADED for _, end in cells), DEFAULT, EXIT]
        what, key, kind = ("numbers", "n", "count") if as_counts else ("shares", "share", "share")
        order = "as in the rating scale" if self._settings.rating_scale else "in order of their mean PD"
        note = f"Each row has the {what} of a grade's accounts. Grades are {order}."
        titles = {DEFAULT: "Default", EXIT: "Exit"}
        if self._settings.grade_field is None:  # a band's name is too long for a heading
            titles |= {band: band.replace("PD above", ">").split(" to ")[-1] for band in grades}
            note = f"Each row has the {what} of a band's accounts. A column is headed by its band's highest PD."
        rows = []
        for start in (*grades, UNGRADED):
            own = {f"to {end}": cells.get((start, end)) for end in ends}
            if accounts := sum(cell["n"] for cell in own.values() if cell):
                shares = {name: cell and cell[key] for name, cell in own.items()}
                rows.append({"grade": start, "accounts": accounts, **shares})
        shown = [
            *columns(("grade", "From", "long"), ("accounts", "Accounts", "count")),
            *(Column(f"to {end}", show(titles.get(end, end)), kind) for end in ends),
        ]
        return DisplayTable(title, shown, rows, note, _NEEDS[span], _MOST_GRADES + 1, is_matrix=True)

    def download(self) -> MigrationCells:
        month, keys = (
            f"{to_datetime(self.start, self._settings.months.zone):%Y-%m}",
            ("from_grade", "to_grade", "n", "share"),
        )
        return MigrationCells(
            [[month, span, *(cell[key] for key in keys)] for span, cells in self._cells.items() for cell in cells]
        )

    def stability(self) -> DisplayTable:
        """Tabulate the measures of both matrices."""
        shown = columns(
            *(("name", "Span"), ("upper_bandwidth", "Bandwidth of downgrades", "level")),
            *(("lower_bandwidth", "Of upgrades", "level"), ("irregular_cells", "Irregular cells", "count")),
            *(
                ("herfindahl_index", "Herfindahl index", "level"),
                ("initial_herfindahl_index", "Initial index", "level"),
            ),
            *(("compared_with", "Taken at the"), ("concentration_p", "p of a rise", "p")),
        )
        rows = [row | {"name": span.capitalize()} for span, row in self.measures.items()]
        note = (
            "The measures of the ECB's validation instructions. A bandwidth is near 1 if the accounts that move go "
            "far. The Herfindahl index is 0 for grades of equal size, and 1 for a single grade."
        )
        return DisplayTable("Stability of the ratings", shown, rows, note, _NEEDS["month"])

    def irregular_cells(self) -> DisplayTable:
        """Tabulate the cells that fail their z-test."""
        rows = [
            cell | {"name": span.capitalize()}
            for span, cells in self._cells.items()
            for cell in cells
            if cell["p_value"] is not None and cell["p_value"] < IRREGULAR_BELOW
        ]
        shown = columns(
            *(("name", "Span"), ("from_grade", "From", "long"), ("to_grade", "To", "long"), ("n", "Accounts", "count")),
            *(("share", "Share", "percent"), ("z", "z", "ratio"), ("p_value", "p", "p")),
        )
        note = (
            "Normally, the further away a grade is, the fewer accounts move to it. These grades received more than "
            "the next nearer one, with p under 0.05. The p-values are not corrected for the number of cells."
        )
        return DisplayTable("Irregular cells", shown, rows, note, "Every cell passes its z-test.")

    def charts(self) -> list[Chart]:
        """Chart the monthly moves and the concentration, up to the month."""
        rows = [row for row in self._history if row["span"] == "month"]
        moves = [
            Line(name.capitalize(), [(row["month_start"], row[name] / row["accounts"]) for row in rows], style)
            for name, style in (("downgrades", "main"), ("upgrades", "second"), ("defaults", "third"))
        ]
        index = [Line("Herfindahl index", _points(rows, "herfindahl_index"))]
        zone = self._settings.timezone
        return [
            Chart("Moves by month", moves, "As shares of the accounts.", kind="percent", zone=zone, from_zero=True),
            Chart("Concentration in grades", index, "At each month's end.", zone=zone, from_zero=True),
        ]


def _points(rows: list[Record], name: str) -> list[tuple[datetime, float | None]]:
    return [(row["month_start"], row[name]) for row in rows]

"""Characteristic analysis: which features moved the mean PD, and each bin's share and defaults over time."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from coverwatch.rendering.formats import DASH, known
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.rendering.tables import Column, DisplayTable, columns
from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.times import YEAR
from coverwatch_storage.queries import default_analysis
from coverwatch_storage.queries.adhoc import Record

_LONG_HORIZON = 3 * YEAR // 2
_SUMMED = ("applicants", "n", "defaults", "expected_defaults")
_EMPTY = "This appears at the end of the first month in which the applicants have a reference."


class Characteristics:
    """The whole book's tables, as they were at the charts' `until`."""

    def __init__(self, charts: SegmentCharts) -> None:
        self._scope, self._settings = charts.scope, charts.settings

    def pd_move(self) -> DisplayTable:
        """Tabulate each feature's part in the latest quarter's move of the mean PD, the largest first."""
        shown = columns(
            ("variable", "Feature"),
            ("part", "Its part in the move", "change"),
            ("bin", "The bin that gained most"),
            ("reference_share", "In the reference", "percent"),
            ("share", "Now", "percent"),
        )
        rows = [_move(row) for row in self._latest]
        whole = next((row["part"] for row in rows if row["variable"] == self._settings.variables[0]), None)
        features = [row for row in rows if row["variable"] != self._settings.variables[0]]
        features.sort(key=lambda row: -abs(row["part"] or 0))
        note = f"The applicants of {self._name(self._latest[0])}." if rows else ""
        if whole is not None:
            rest = {"variable": "(not explained)", "part": whole - sum(row["part"] or 0 for row in features)}
            features.append(dict.fromkeys(column.key for column in shown) | rest)
            note += (
                f" Their mean PD lies {abs(100 * whole):.2f} percentage points {'below' if whole < 0 else 'above'} the "
                "reference's. Each part is the move of a feature's shares, times what its bins added to the PD there."
            )
        return DisplayTable("What moved the mean PD", shown, features, note, _EMPTY)

    def over_time(self, variable: str, most_columns: int = 8) -> list[DisplayTable]:
        """Tabulate one variable's bins: their shares, and their actual against expected defaults.

        Each column is a quarter, or for a long horizon a year, so that some of them have had time for defaults.
        """
        by_year = self._settings.horizon_micros > _LONG_HORIZON
        found = default_analysis.characteristics(self._scope, [variable], most_columns * (4 if by_year else 1))
        sums: dict[str, dict[str, Floats]] = {}  # by bin and column: applicants, loans, defaults and those expected
        references, applicants, still_open = {}, Counter[str](), []
        for quarter in found:
            name = self._name(quarter)[: 4 if by_year else None]
            applicants[name] += sum(quarter["applicants"])
            still_open += [name] * (not quarter["is_matured"])
            for one in _bins(quarter):
                own = sums.setdefault(one["labels"], {})
                own[name] = own.get(name, 0) + np.array([one[key] for key in _SUMMED])
                references[one["labels"]] = {"Reference": one["reference_share"]}
        names = list(applicants)[-most_columns:]
        shares = {
            b: references[b] | {at: one[0] / applicants[at] for at, one in own.items()} for b, own in sums.items()
        }
        defaults = {b: {at: _actual_and_expected(*one[1:]) for at, one in own.items()} for b, own in sums.items()}
        of_scoring = f"By {'year' if by_year else 'quarter'} of scoring."
        note = f"{of_scoring} Each cell has the actual and the expected defaults, and their ratio."
        if still_open:
            note += f" From {still_open[0]} on, both are so far, and a dash means that the reports cannot tell yet."
        return [
            _table(f"Share of applicants by {variable}", shares, ["Reference", *names], "percent", of_scoring),
            _table(f"Defaults against those expected by {variable}", defaults, names, "pair", note),
        ]

    @cached_property
    def _latest(self) -> list[Record]:
        return default_analysis.characteristics(self._scope, list(self._settings.variables), 1)

    def _name(self, quarter: Record) -> str:
        start = quarter["quarter_start"].astimezone(self._settings.calendar.zone)
        return f"{start.year} Q{start.month // 3 + 1}"


def _bins(quarter: Record) -> list[Record]:
    """Return a record for each bin that has applicants, or had some in the reference."""
    keys = ("labels", "reference_share", *_SUMMED)
    bins = (dict(zip(keys, values, strict=True)) for values in zip(*map(quarter.__getitem__, keys), strict=True))
    return [one for one in bins if one["applicants"] or one["reference_share"] > 0]


def _move(quarter: Record) -> Record:
    applicants, part = sum(quarter["applicants"]), sum(quarter["pd_shift"])
    gained = max(_bins(quarter), key=lambda one: one["applicants"] / applicants - one["reference_share"], default=None)
    row = {"variable": quarter["variable"], "part": part if known(part) else None}
    if gained is None:
        return row | dict.fromkeys(("bin", "reference_share", "share"))
    return row | {
        "bin": gained["labels"],
        "reference_share": gained["reference_share"],
        "share": gained["applicants"] / applicants,
    }


def _actual_and_expected(loans: float, actual: float, expected: float) -> str:
    if not (known(actual) and known(expected) and loans):
        return DASH
    return f"{actual:,.0f} / {expected:,.1f}" + (f" = {actual / expected:.1f}" if expected >= 1 else "")


def _table(
    title: str, cells: Mapping[str, Mapping[str, object]], names: list[str], kind: str, note: str
) -> DisplayTable:
    rows = [{**dict.fromkeys(names), **own, "bin": label} for label, own in cells.items()]
    return DisplayTable(
        title, [Column("bin", "Bin"), *(Column(name, name, kind) for name in names)], rows, note, _EMPTY, 250
    )

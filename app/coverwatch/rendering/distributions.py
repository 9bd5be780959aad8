"""A variable's recent values beside its reference, in the bins that PSI uses."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from coverwatch.rendering.charts import Figure
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.data.loans import encode_column
from coverwatch_monitor.data.segments import Segments
from coverwatch_monitor.data.values.codes import coded_column
from coverwatch_monitor.stats.binning import FIRST_RANGE, UNSEEN, Bins, BinTable, cuts_at
from coverwatch_monitor.times import BEGINNING, to_datetime, to_micros
from coverwatch_storage.ledger.read import LedgerLoanSource
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries import segment_series

# Bin counts are not stored for every period, so they are counted from the ledger. This bounds the cost.
_MOST_APPLICANTS = 50_000
_MOST_BINS = 16


@dataclass
class Distribution(Figure):
    """The shares of a variable's bins, now and in the reference."""

    variable: str
    applicants: int
    until: datetime
    bins: list[tuple[str, float, float]]  # each one's label, its share of the reference and its share now

    def __post_init__(self) -> None:
        self.title = f"Distribution of {self.variable}"

    def data(self) -> list[list[Any]]:
        return [["Bin", "Reference", "Current"], *map(list, self.bins)]

    @property
    def widest(self) -> float:
        """The largest share, which sets the scale of the bars."""
        return max(max(shares) for _, *shares in self.bins)


def distribution(charts: SegmentCharts, model: Model, variable: str, since: int = BEGINNING) -> Distribution | None:
    """Return a variable's distribution in the charts' last stability window, or None if it has no values.

    Applicants scored before `since` are left out.
    """
    settings, stored = model.settings, segment_series.bins(charts.scope, variable)
    if not stored or not charts.stability or variable not in settings.variables:
        return None
    calendar, last, segment = settings.calendar, charts.stability[-1], charts.segment
    end, periods = to_micros(last["at"]), settings.window_periods(settings.stability_window)
    grouping = () if segment == "all" else settings.grouping_fields
    wanted = [name for name in settings.attributes if name == variable or name in grouping]
    book = LedgerLoanSource(charts.scope.connection, model, end)
    start = max(calendar.start(calendar.index(end) - periods), min(since, end))
    loans = book.latest_scored(start, end, _MOST_APPLICANTS, wanted)
    if variable in loans.unrecorded:
        loans = loans.take(~loans.unrecorded[variable])
    values = loans.pd if variable == settings.variables[0] else coded_column(settings, loans, variable)
    if grouping:
        known = Segments()
        members = known.assign(loans, settings.families, len(loans) * len(settings.families))
        values = values[members.loan[members.segment == known.find(segment)]]
    if not len(values):
        return None

    labels, counts = stored["labels"], _counts(values, np.array(stored["edges"], np.float64), stored["labels"])
    reference = np.array(stored["reference_counts"])
    # The stored bins do not list the rare categories, so those are shown together with the unseen ones.
    labels[UNSEEN] = "(rare or unseen)"
    reference[UNSEEN] = reference[UNSEEN : UNSEEN + 2].sum()
    reference[UNSEEN + 1] = 0
    rows = list(zip(labels, (reference / reference.sum()).tolist(), (counts / counts.sum()).tolist(), strict=True))
    rows = [row for row in [*rows[FIRST_RANGE:], *rows[:FIRST_RANGE]] if row[1] or row[2]]
    if len(rows) > _MOST_BINS:
        rows.sort(key=lambda row: -max(row[1:]))
        rest = rows[_MOST_BINS:]
        rows = [*rows[:_MOST_BINS], (f"({len(rest)} more)", sum(row[1] for row in rest), sum(row[2] for row in rest))]
    return Distribution(variable, len(values), to_datetime(end - 1), rows)


def _counts(values: Floats, edges: Floats, labels: list[str]) -> Ints:
    """Count values into bins as they are stored, which list only the frequent categories."""
    first = FIRST_RANGE + len(edges) + 1
    codes, table = encode_column(labels[first:], {}), BinTable.for_variables(1)
    order = np.argsort(codes)
    table.add({0: [Bins(edges, codes[order], first + order, np.zeros(len(labels), np.int64), labels, cuts_at(edges))]})
    return table.count(values[:, None], np.arange(len(values)), np.zeros(len(values), np.int64))

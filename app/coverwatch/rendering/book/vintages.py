"""Vintage curves: each month's or quarter's defaults by age, against what its PDs predicted."""

from collections import Counter
from dataclasses import dataclass
from itertools import accumulate
from statistics import median

from coverwatch.rendering.charts import Band, Chart, Line, Panels
from coverwatch.rendering.formats import counted, show
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch_monitor.times import DAY, to_datetime, to_micros
from coverwatch_storage.queries import segment_series
from coverwatch_storage.queries.adhoc import Record

_MOST_PANELS = 12
# Of the usual size. The few days that a book begins with would be noise, and set the scale of all the panels.
_SMALLEST = 0.1
# From how many defaults the timing of reports is drawn at all, and from how many the book's own are preferred.
_FEWEST_TIMED, _ENOUGH_TIMED = 20, 200
_LEAST_DATED = 0.9
_EMPTY = "No default has been reported for these loans yet, or none with observed_at or defaulted_at."


@dataclass(frozen=True)
class _Month:
    """One month of loans. `reported` counts its defaults by their age in months."""

    index: int
    loans: int
    expected: float
    reported: Counter[int]
    judged: tuple[int, int]  # the labelled loans among those that have been judged, and their defaults
    is_mature: bool  # whether all its loans have been judged
    is_maturing: bool  # whether any has
    has_undated: bool  # whether it is open, and has defaults that will count only once it has matured
    projection: Record | None

    @property
    def defaults(self) -> float:
        """Its defaults so far, or once it has matured, all of them."""
        labelled, defaults = self.judged
        return defaults * self.loans / labelled if self.is_mature and labelled else self.reported.total()

    def final(self, key: str) -> float | None:
        """Return the defaults that it ends with: as judged, or else its projection's `key`, if it has one."""
        if self.projection:
            return max(self.defaults, self.projection[key] * self.loans)
        return self.defaults if self.is_maturing else None  # hardly any are then to come


def vintages(charts: SegmentCharts) -> Panels:
    """Draw a panel for each of the latest months of loans, or quarters if there are many, on one scale."""
    settings = charts.settings
    oldest, now = -(-settings.horizon_micros // (30 * DAY + DAY // 2)) + 1, settings.months.index(charts.until)
    # An account's default is reported against its latest score alone, so accounts have no curves.
    months = [] if settings.is_repeated or charts.span is None else _months(charts, oldest, 1)
    if (size := 3 if len(months) > _MOST_PANELS else 1) > 1:
        months = _months(charts, oldest, size)
    if not any(month.reported for month in months):
        return Panels("Vintage curves", [], empty=_EMPTY)
    timing = _timing(charts, oldest)
    panels, least = [], _SMALLEST * size * median(month.loans for month in months)
    for vintage in sorted({month.index // size for month in months}):
        own = [month for month in months if month.index // size == vintage]
        # A curve ends at the age that all its loans have reached.
        if (reached := min(oldest, now - own[-1].index - 1)) >= 0 and sum(month.loans for month in own) >= least:
            start = to_datetime(settings.months.start(vintage * size))
            name = f"{vintage // 4} Q{vintage % 4 + 1}" if size == 3 else show(start, "month", settings.timezone)
            panels.append(_panel(name, own, reached, timing, oldest))
    caption = f"Defaults by months since scoring, as a share of each {'quarter' if size == 3 else 'month'}'s loans. "
    caption += (
        "The prediction is their mean PD, spread over the ages at which defaults are usually reported."
        if timing
        else "The prediction is their mean PD, which they should reach at maturity."
    )
    return Panels("Vintage curves", panels[-_MOST_PANELS:], caption, _EMPTY)


def _panel(name: str, months: list[_Month], reached: int, timing: list[float], oldest: int) -> Chart:
    loans = sum(month.loans for month in months)
    predicted = sum(month.expected for month in months) / loans
    so_far = [total / loans for total in accumulate(sum(m.reported[age] for m in months) for age in range(reached + 1))]
    shares = timing or [1.0] * (oldest + 1)
    lines, bands = [Line("Actual", list(enumerate(so_far)))], []
    ends = [[month.final(key) for month in months] for key in ("projected", "low", "high")]
    outcome = f"{so_far[-1]:.1%} so far"
    defaults, dated = sum(month.defaults for month in months), sum(month.reported.total() for month in months)
    # A curve of the dated defaults alone would read as fewer defaults, or none.
    is_undated = dated < _LEAST_DATED * defaults or any(month.has_undated for month in months)
    if all(month.is_mature for month in months) or (reached == oldest and not is_undated):
        outcome = f"Ended at {defaults / loans:.1%}" + " (undated)" * is_undated
        lines = [Line("Actual", [(oldest, defaults / loans)])] if is_undated else lines
    elif is_undated:
        outcome, lines = "Not known: its undated defaults count at maturity", []
    elif None not in ends[0]:
        # The months' errors are largely shared, so their bounds are added.
        middle, low, high = (sum(filter(None, finals)) / loans for finals in ends)
        ages, left = range(reached, oldest + 1), 1 - shares[reached]
        passed = [
            (shares[age] - shares[reached]) / left if left else (age - reached) / (oldest - reached) for age in ages
        ]
        path, below, above = (
            [so_far[-1] + (end - so_far[-1]) * part for part in passed] for end in (middle, low, high)
        )
        lines.append(Line("Heading for", list(zip(ages, path, strict=True)), "projected"))
        bands.append(Band("90% interval", list(zip(ages, below, above, strict=True)), "outlook"))
        outcome = f"Heading for {middle:.1%}"
    lines.append(Line("Predicted", [(age, predicted * share) for age, share in enumerate(shares)], "second"))
    caption = f"{outcome}, predicted {predicted:.1%}"
    return Chart(
        f"{name}, {counted(loans, 'loan')}",
        lines,
        caption,
        kind="percent",
        bands=bands,
        x_title="Months since scoring",
        from_zero=True,
    )


def _months(charts: SegmentCharts, oldest: int, size: int) -> list[_Month]:
    """Return the months of each vintage of that size that the range touches."""
    calendar, reported = charts.settings.months, _reported(charts, charts.segment, oldest)
    projections = {row["time"]: row for row in charts.projections}
    return [
        _Month(
            index := calendar.index(to_micros(row["time"])),
            owed,
            row["pd_sum"] * owed / row["accepted"],
            reported.get(index, Counter()),
            (row["n"] or 0, row["defaults"] or 0),
            calendar.end(index) <= to_micros(charts.judged_until),
            calendar.start(index) < to_micros(charts.judged_until),
            row["time"] in charts.undated_months,
            projections.get(row["time"]),
        )
        for row in segment_series.outcomes(charts.over_whole(size), "month")
        if (owed := row["accepted"] - (row["not_owed"] or 0))
    ]


def _reported(charts: SegmentCharts, segment: str, oldest: int) -> dict[int, Counter[int]]:
    """Count a segment's reported defaults by month of scoring and age."""
    found: dict[int, Counter[int]] = {}
    for row in segment_series.vintages(charts.scope.given(segment=segment)):
        scored, reported = (charts.settings.months.index(to_micros(row[key])) for key in ("month_start", "reported"))
        found.setdefault(scored, Counter())[min(oldest, max(0, reported - scored))] += row["defaults"]
    return found


def _timing(charts: SegmentCharts, oldest: int) -> list[float]:
    """Return the share of defaults that is usually reported by each age, or nothing if too few defaults show it.

    It comes from the whole book's matured months, and while those have few defaults, also from the reference.
    """
    first_open = charts.settings.months.index(to_micros(charts.judged_until))
    by_age = sum(
        (ages for month, ages in _reported(charts, "all", oldest).items() if month < first_open), Counter[int]()
    )
    if by_age.total() < _ENOUGH_TIMED:
        by_age.update({row["age"]: row["defaults"] for row in segment_series.reference_ages(charts.scope, oldest)})
    total = by_age.total()
    return (
        [] if total < _FEWEST_TIMED else [known / total for known in accumulate(by_age[a] for a in range(oldest + 1))]
    )

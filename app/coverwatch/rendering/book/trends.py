"""Charts of a segment's volume, approvals, PDs, defaults and ranking over time."""

from datetime import datetime
from statistics import fmean
from typing import Any

from coverwatch.rendering.book.effects import track_record
from coverwatch.rendering.charts import Band, Chart, Line, points_of
from coverwatch.rendering.formats import known, ks_interval, wilson
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.times import DAY, to_datetime, to_micros
from coverwatch_storage.queries.adhoc import Record

Points = list[tuple[datetime, Any]]
# A month's first few matured loans say little about it.
_LEAST_MATURED = 0.25
# An estimate is contradicted if it lies this share outside the interval of the latest so many matured buckets.
_LEEWAY, _LATEST_BUCKETS = 0.1, 6
ESTIMATED = "Estimated, if the PDs hold"
_NOBODY = "Nobody was scored in this time."


def volume_points(charts: SegmentCharts) -> Points:
    """Return the applicants of a mean period in each bucket, or for accounts the scores of each month.

    A mean keeps short months, and months of five weeks, level with the rest. A bucket without applicants is a zero.
    A bucket at either end is left out if it is too short to stand for the whole.
    """
    if charts.span is None:
        return []
    settings, (first, last) = charts.settings, charts.span
    buckets = Calendar("month" if settings.is_repeated else charts.bucket, settings.calendar.zone)
    counts: dict[int, int] = {}
    for row in charts.outcomes_by(buckets.period):
        index = buckets.index(to_micros(row["time"]))
        counts[index] = counts.get(index, 0) + row["applicants"]
    points: Points = []
    short: Points = []
    calendar = settings.calendar
    for index in range(buckets.index(first), buckets.index(last - 1) + 1):
        whole = [calendar.boundary_from(at) for at in (buckets.start(index), buckets.end(index))]
        start, end = max(first, whole[0]), min(last, whole[1])
        if periods := calendar.index(end) - calendar.index(start):
            count, time = counts.get(index, 0), to_datetime(buckets.start(index))
            if settings.is_repeated:
                (points if whole[1] <= charts.until else short).append((time, float(count)))
            else:
                (points if end - start >= min(7 * DAY, whole[1] - whole[0]) else short).append((time, count / periods))
    return points or short


def approval_points(charts: SegmentCharts) -> Points:
    """Return the approval rates, or nothing if the scores hold no declined applicant."""
    rows = charts.outcomes
    if all(row["approved"] == row["decided"] for row in rows):
        return []
    return [(row["time"], row["approved"] / row["decided"]) for row in rows if row["decided"]]


def default_lines(charts: SegmentCharts) -> list[Line]:
    """Return the actual, projected and predicted default rates."""
    return [
        Line("Actual", [(row["time"], row["defaults"] / row["n"]) for row in _matured(charts)]),
        Line("Heading for", points_of(_projected(charts), "projected"), "projected"),
        Line("Predicted", points_of(charts.outcomes, "predicted"), "second"),
    ]


def estimated_gini_points(charts: SegmentCharts) -> Points:
    """Return the Gini that the PDs promise for the loans that have not matured, unless they do not hold."""
    rows = [row for row in charts.outcomes if not row["matured"] and known(row["estimated_auc"])]
    return [(row["time"], 2 * row["estimated_auc"] - 1) for row in rows] if rows and ranking_holds(charts) else []


def ranking_holds(charts: SegmentCharts) -> bool:
    """Return whether no alert, and not the latest year's Gini, contradicts the Gini that the PDs promise."""
    year = next((row for row in reversed(charts.backtests) if row["span"] == "year" and known(row["gini_low"])), None)
    promised = [row["estimated_auc"] for row in _matured(charts)[-_LATEST_BUCKETS:] if known(row["estimated_auc"])]
    is_off = year and promised and _lies_outside(2 * fmean(promised) - 1, year["gini_low"], year["gini_high"])
    return not is_off and "ranking" not in charts.alerted_signals


def _level_holds(charts: SegmentCharts) -> bool:
    """Return whether no alert, no projection and not the latest matured loans contradict the estimated defaults."""
    if not charts.alerted_signals.isdisjoint(("early_defaults", "calibration")):
        return False
    estimates = [row["estimated"] for row in charts.outcomes if not row["matured"] and known(row["estimated"])]
    if (projected := _projected(charts)) and estimates:
        low, high = (fmean(row[end] for row in projected) for end in ("low", "high"))
        return not _lies_outside(fmean(estimates), low, high)
    if not (rows := [row for row in _matured(charts)[-_LATEST_BUCKETS:] if known(row["estimated"])]):
        return True
    loans, defaults = (sum(row[key] for row in rows) for key in ("n", "defaults"))
    return not _lies_outside(sum(row["estimated"] * row["n"] for row in rows) / loans, *wilson(defaults / loans, loans))


def _lies_outside(estimate: float, low: float, high: float) -> bool:
    return not low - _LEEWAY * abs(low) <= estimate <= high + _LEEWAY * abs(high)


def gini_points(charts: SegmentCharts) -> Points:
    """Return the Gini of the year up to each matured month. For accounts, that is the month's own."""
    return points_of([row for row in charts.backtests if row["span"] == "year"], "gini")


def volume(charts: SegmentCharts) -> Chart:
    if charts.settings.is_repeated:
        title, name, caption = "Accounts scored", "Scores", "The scores of each month, leaving out accounts in default."
    else:
        title, name = (
            "Volume",
            f"Applicants {'an' if charts.settings.period == 'hour' else 'a'} {charts.settings.period}",
        )
        caption = f"{name}, declined ones included."
        caption += f" The mean of each {charts.bucket}." * (charts.bucket != charts.settings.period)
    return _of_applicants(charts, title, Line(name, volume_points(charts)), caption, "number")


def approvals(charts: SegmentCharts) -> Chart:
    caption = f"The share of applicants who were accepted, by {charts.bucket}."
    chart = _of_applicants(charts, "Approval rate", Line("Approved", approval_points(charts)), caption, "percent")
    if charts.outcomes:
        chart.empty = "Every applicant in this time was accepted. For a rate, send the declined ones' scores too."
    return chart


def mean_pd(charts: SegmentCharts) -> Chart:
    of_whom = "the accounts" if charts.settings.is_repeated else "accepted loans"
    caption = f"The mean PD of {of_whom}, by {charts.bucket} of scoring."
    caption += " The PDs come from the master scale." * charts.settings.has_scale
    return _of_applicants(
        charts, "Mean PD", Line("Mean PD", points_of(charts.outcomes, "predicted")), caption, "percent"
    )


def defaults(charts: SegmentCharts) -> Chart:
    """Chart actual against predicted default rates, and what to expect of the loans that have not matured."""
    actual, projected, predicted = default_lines(charts)
    lines, unmatured = [actual, projected, predicted], [row for row in charts.outcomes if not row["matured"]]
    caption = f"The default rate of {charts.loans}s, by {charts.bucket} of scoring."
    if projected.points:
        caption += " Those that have not matured are projected from their defaults so far."
        caption += f" {track_record(charts)}".rstrip()
    differs = any(known(row["estimated"]) and abs(row["estimated"] - row["predicted"]) > 1e-6 for row in unmatured)
    if differs and _level_holds(charts):
        lines.append(Line(ESTIMATED, points_of(unmatured, "estimated"), "third"))
        caption += " The estimate is the PDs, adjusted for how the reference's loans turned out."
        caption += " It assumes that they still hold."
    chart = charts.by_cohort("Predicted and actual defaults", [line for line in lines if line.points])
    chart.bands = [
        Band(
            "95% interval", [(row["time"], *wilson(row["defaults"] / row["n"], row["n"])) for row in _matured(charts)]
        ),
        Band("90% interval", [(row["time"], row["low"], row["high"]) for row in _projected(charts)], "outlook"),
    ]
    chart.caption, chart.kind, chart.from_zero = caption, "percent", True
    chart.empty = "Nobody was accepted in this time."
    return chart


def gini(charts: SegmentCharts) -> Chart:
    """Chart each matured month's Gini with its interval, the reference's, and the estimate for later loans."""
    months = _months(charts)
    lines = [
        Line("Gini", points_of(months, "gini")),
        Line("Over twelve months", [] if charts.settings.is_repeated else gini_points(charts), "second"),
        Line(ESTIMATED, estimated_gini_points(charts), "third"),
        Line("Reference", points_of(months, "reference_gini"), "guide"),
    ]
    caption = "How well the PDs put defaulters above the rest, by month of scoring: 0 is chance and 1 is perfect."
    if lines[2].points:
        caption += (
            " The estimate assumes that the PDs hold, so it moves only with the mix of applicants, and cannot show "
            "that the model ranks worse."
        )
    return _of_ranking(charts, "Gini", lines, caption, "gini")


def ks(charts: SegmentCharts) -> Chart:
    caption = "The widest gap between the shares of defaulters and of the rest that any one cut-off would turn away."
    return _of_ranking(charts, "KS", [Line("KS", points_of(_months(charts), "ks"))], caption, "ks")


def ranking_table(charts: SegmentCharts) -> DisplayTable:
    """Tabulate Gini and KS for each matured month, the newest first."""
    shown = columns(
        *(("time", "Scored in", "month"), ("n", "Loans", "count"), ("defaults", "Defaults", "count")),
        *(("gini", "Gini", "level"), ("gini_low", "Gini from", "level"), ("gini_high", "Gini to", "level")),
        *(("ks", "KS", "level"), ("ks_low", "KS from", "level"), ("ks_high", "KS to", "level")),
    )
    note = "The whole book, with 95% intervals."
    return DisplayTable("Gini and KS by month", shown, _months(charts)[::-1], note, charts.no_backtest, most_shown=12)


def with_ks_interval(backtest: Record) -> Record:
    low, high = ks_interval(backtest["ks"], backtest["defaults"], backtest["n"])
    return backtest | {"ks_low": low, "ks_high": high}


def _of_applicants(charts: SegmentCharts, title: str, line: Line, caption: str, kind: str) -> Chart:
    chart = charts.by_cohort(title, [line])
    chart.caption, chart.kind, chart.from_zero, chart.empty = caption, kind, True, _NOBODY
    chart.awaiting_from, chart.over = None, "periods"
    return chart


def _of_ranking(charts: SegmentCharts, title: str, lines: list[Line], caption: str, key: str) -> Chart:
    chart = charts.by_cohort(title, [line for line in lines if any(known(y) for _, y in line.points)])
    ends = [(row["time"], row[f"{key}_low"], row[f"{key}_high"]) for row in _months(charts)]
    chart.bands = [Band("95% interval", [point for point in ends if known(point[1])])]
    chart.caption, chart.from_zero = caption, True
    chart.empty = f"{title} needs a whole month of matured {charts.loans}s with defaults, and this time has none."
    return chart


def _months(charts: SegmentCharts) -> list[Record]:
    return [with_ks_interval(row) for row in charts.backtests if row["span"] == "month"]


def _matured(charts: SegmentCharts) -> list[Record]:
    rows = [row for row in charts.outcomes if row["n"]]
    # Loans that were never booked or are excluded do not mature, so a whole bucket can fall short of its accepted.
    return [
        row
        for row in rows
        if row["last_cohort"] < charts.judged_until or row["matured"] >= _LEAST_MATURED * row["accepted"]
    ] or rows


def _projected(charts: SegmentCharts) -> list[Record]:
    """Return the projections of the months in the range."""
    if charts.span is None:
        return []
    first, last = (to_datetime(at) for at in charts.span)
    start = to_datetime(charts.settings.months.start(charts.settings.months.index(charts.span[0])))
    earliest = start if charts.bucket == "month" else first
    return [row | {"time": max(earliest, row["time"])} for row in charts.projections if start <= row["time"] < last]

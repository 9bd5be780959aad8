"""Default rates weighted by exposure, as a chart and a table."""

from coverwatch.rendering.charts import Chart, Line, points_of
from coverwatch.rendering.formats import show
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch_storage.queries import portfolio

_FLAWS = {"missing": "is missing for", "negative": "is negative for", "unreadable": "is not a number for"}


def weighted_defaults(charts: SegmentCharts) -> Chart:
    rows = portfolio.weighted_rates(charts.scope, charts.bucket)
    actual, predicted = (points_of(rows, key) for key in ("actual", "predicted"))
    chart = charts.by_cohort(
        "Defaults weighted by exposure", [Line("Actual", actual), Line("Predicted", predicted, "second")]
    )
    totals = {key: sum(row[key] for row in rows) for key in ("accepted", *_FLAWS)}
    flaws = " and ".join(f"{words} {totals[key]:,}" for key, words in _FLAWS.items() if totals[key])
    gap = f" The exposure {flaws} of {totals['accepted']:,} loans. Those are left out here." if flaws else ""
    chart.caption = f"The share of accepted exposure that defaulted, by {charts.bucket} of scoring.{gap}"
    chart.kind, chart.from_zero, chart.empty = "percent", True, f"No accepted loan here has an exposure yet.{gap}"
    return chart


def rates_side_by_side(charts: SegmentCharts, segment: str | None = None) -> DisplayTable:
    """Tabulate a year of matured loans by count and by exposure, for one segment or for each."""
    rows, settings, note = portfolio.matured_year(charts.scope, segment), charts.settings, ""
    if rows:
        span = " to ".join(dict.fromkeys(show(rows[0][key], "month", settings.timezone) for key in ("first", "last")))
        note = f"Matured loans of {span}, each weighted by its exposure at scoring."
    if settings.is_repeated:
        rows = [row | {key: row[key] / row["months"] for key in ("n", "exposure")} for row in rows]
        note += " Loans and exposure are a month's average, so that an account counts once."
    shown = columns(
        *(("segment", "Segment", "segment"), ("n", "Loans", "count"), ("exposure", "Exposure", "count")),
        *(("mean_pd", "Mean PD", "fine_percent"), ("default_rate", "Default rate", "fine_percent")),
        ("weighted_pd", "Weighted PD", "fine_percent"),
        ("weighted_default_rate", "Weighted default rate", "fine_percent"),
    )
    return DisplayTable("Default rates by count and by exposure", shown, rows, note, "No loan has matured yet.")

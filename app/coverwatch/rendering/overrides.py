"""Overrides: their rate and reasons on each side of the cut-off, and how those loans did."""

from coverwatch.rendering.charts import Chart, Line
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch_monitor.settings.model import NO_CUTOFF
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.queries import reviews

_SIDES = {"above": "Model says decline", "below": "Model says approve"}


def overrides_table(charts: SegmentCharts) -> DisplayTable:
    settings, months = charts.settings, charts.settings.months
    rows = [
        row
        | {
            "side": _SIDES[row["side"]],
            "reason": row["reason"] or "(no override)",
            "default_rate": row["defaults"] / row["n"] if row["n"] else None,
            "mean_pd": row["expected_defaults"] / row["n"] if row["n"] else None,
        }
        for row in reviews.overrides(charts.scope, to_datetime(months.start(months.index(charts.until - 1) - 11)))
    ]
    shown = columns(
        *(("side", "Side"), ("reason", "Reason", "long"), ("applicants", "Applicants", "count")),
        *(("share", "Of that side", "percent"), ("approved", "Approved", "count"), ("n", "Matured", "count")),
        *(("defaults", "Defaults", "count"), ("default_rate", "Default rate", "fine_percent")),
        ("mean_pd", "Mean PD", "fine_percent"),
    )
    note = "The applicants of the last twelve months, beside the earlier loans that matured in them. "
    note += (
        "No cut-off is set, so an override is taken to reverse what the model said."
        if settings.cutoff == NO_CUTOFF
        else f"The model says decline from a PD of {settings.cutoff:.2%}."
    )
    return DisplayTable("Overrides by reason", shown, rows, note, "Nobody was scored in the last twelve months.")


def overrides_chart(charts: SegmentCharts) -> Chart:
    rows = reviews.override_rates(charts.over_whole(1))
    lines = [
        Line(name, [(row["time"], row["rate"]) for row in rows if row["side"] == side], style)
        for (side, name), style in zip(_SIDES.items(), ("main", "second"), strict=True)
    ]
    caption = "The share of each side's applicants for whom a person overruled the model, by month."
    zone = charts.settings.timezone
    return Chart("Override rate", lines, caption, kind="percent", zone=zone, x_kind="month", from_zero=True)

"""The charts of one alert, as its signal declares them, and the one that best shows an incident."""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

from coverwatch.rendering.book import trends
from coverwatch.rendering.book.effects import effects
from coverwatch.rendering.book.vintages import vintages
from coverwatch.rendering.charts import Band, Chart, Line, Panels, points_of
from coverwatch.rendering.distributions import Distribution, distribution
from coverwatch.rendering.formats import known
from coverwatch.rendering.plans import plan_chart
from coverwatch.rendering.segment_charts import ON_EVIDENCE, SegmentCharts
from coverwatch.rendering.time_range import TimeRange
from coverwatch_monitor.alerting.wording import spec_of
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.base import ReadingsChart
from coverwatch_monitor.times import BEGINNING, to_datetime, to_micros
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries import segment_series
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext

# The dashboard's own charts, by the names that signals use for them.
_CHARTS: dict[str, Callable[[SegmentCharts, Record], Chart | Panels]] = {
    "level": lambda charts, alert: charts.level(),
    "coverage": lambda charts, alert: charts.coverage(),
    "defaults": lambda charts, alert: trends.defaults(charts),
    "gini": lambda charts, alert: trends.gini(charts),
    "vintages": lambda charts, alert: vintages(charts),
    "completeness": lambda charts, alert: charts.completeness(),
    "psi": lambda charts, alert: charts.psi(alert["variable"]),
    "evidence": lambda charts, alert: charts.evidence(alert["signal"]),
    "plan": lambda charts, alert: plan_chart(charts, alert["variable"]),
    "group_rates": lambda charts, alert: charts.group_rates(alert["variable"]),
}
_LEAD_IN = timedelta(days=90)
_FEWEST_DAYS_TO_SMOOTH = 28


def alert_charts(scope: QueryContext, model: Model, alert: Record, shown: TimeRange) -> dict[str, Any]:
    """Return the alert's `charts`, the first marked with its times, its `panels`, and its `distribution` or None."""
    charts = SegmentCharts(scope, model, alert["segment"], shown=shown)
    figures = [_draw(charts, one, alert) for one in spec_of(alert["signal"]).charts if one != "distribution"]
    drawn = [figure for figure in figures if isinstance(figure, Chart)]
    for chart in drawn[:1]:
        _add_marks(charts, chart, {"Fired": alert["fired_at"], "Resolved": alert["resolved_at"]})
    panels = [figure for figure in figures if isinstance(figure, Panels)]
    return {"charts": drawn, "panels": panels, "distribution": _distribution(scope, model, alert)}


def incident_charts(
    scope: QueryContext, model: Model, incident: Record, lead: Record, shown: TimeRange
) -> dict[str, Any]:
    """Return, as `charts`, what best shows an incident with this leading alert, and its `distribution`.

    A chart of applicants `is_zoomed`: unless a range is chosen, it starts a little before the onset.
    """
    spec, zone = spec_of(lead["signal"]), model.settings.calendar.zone
    onset, end = incident["onset_at"] or incident["opened_at"], incident["resolved_at"]
    is_zoomed = spec.reset_on == "population"
    if is_zoomed and not shown.is_chosen:
        margin = max(_LEAD_IN, timedelta(microseconds=12 * model.settings.calendar.length))
        shown = TimeRange("", (onset - margin).astimezone(zone).date(), end and (end + margin / 3).date())
    charts, declared = SegmentCharts(scope, model, lead["segment"], shown=shown), list(spec.charts)
    # Default rates say more to a person than a test's evidence does.
    is_early = "vintages" in declared and bool(charts.projections) and end is None
    best = ["defaults"] if is_early or "defaults" in declared else [one for one in declared if one != "distribution"]
    # Gini shows how much ranking was lost, but only once the loans have matured, so the evidence stays beside it.
    best = [*best[:1], "gini"] if lead["signal"] == "ranking" else best[:1]
    drawn = [figure for one in best if isinstance(figure := _draw(charts, one, lead), Chart)]
    for chart in drawn:
        chart.over = "looks" if is_early else chart.over
        chart.marks += [(onset, "Began")] * (onset < incident["opened_at"])
        _add_marks(charts, chart, {"Fired": incident["opened_at"], "Resolved": end})
    if incident["vintage_share"] is not None:
        split = effects(SegmentCharts(scope, model, incident["segment"], shown=shown))
        drawn += [] if split.is_empty else [split]
    return {"charts": drawn, "is_zoomed": is_zoomed, "distribution": _distribution(scope, model, lead)}


def _draw(charts: SegmentCharts, declared: ReadingsChart | str, alert: Record) -> Chart | Panels:
    figure = (
        _readings(charts, declared, alert) if isinstance(declared, ReadingsChart) else _CHARTS[declared](charts, alert)
    )
    figure.title += "" if alert["segment"] == "all" else f" in {alert['segment']}"
    return charts.marked(figure) if isinstance(figure, Chart) else figure


def _add_marks(charts: SegmentCharts, chart: Chart, times: dict[str, datetime | None]) -> None:
    """Mark some times on a chart, and drop any mark that lies outside the chosen range."""
    marks = chart.marks + [_mark(charts.settings, chart, words, at) for words, at in times.items() if at is not None]
    since, before = (charts.scope.parameters[key] for key in ("since", "before"))
    chart.marks = [(at, words) for at, words in marks if since <= at < before]


def _distribution(scope: QueryContext, model: Model, alert: Record) -> Distribution | None:
    """Return the distribution of the alert's variable: as it is now, or for a resolved alert, as it was on firing."""
    spec = spec_of(alert["signal"])
    if "distribution" not in spec.charts:
        return None
    then = None if alert["resolved_at"] is None else to_micros(alert["fired_at"])
    # A break is sudden, and the sound values before it would dilute it.
    since = to_micros(alert["since"]) if spec.role == "break" and alert["since"] else BEGINNING
    return distribution(SegmentCharts(scope, model, alert["segment"], then), model, alert["variable"], since)


def _readings(charts: SegmentCharts, declared: ReadingsChart, alert: Record) -> Chart:
    """Chart a signal's stored readings between their limits."""
    rows = segment_series.readings(charts.scope, alert["signal"], alert["variable"] or "")
    low, value, high = (points_of(rows, name) for name in ("low", "value", "high"))
    limits = [Line(name, points, "guide") for name, points in (("Low limit", low), ("High limit", high))]
    between = [(row["time"], row["low"], row["high"]) for row in rows if known(row["low"]) and known(row["high"])]
    limits = [] if between else [line for line in limits if any(known(y) for _, y in line.points)]
    title, settings = declared.title.format(variable=alert["variable"]), charts.settings
    by_cohort = any(
        to_micros(row["at"]) >= settings.judged_at(settings.calendar.index(to_micros(row["time"]))) for row in rows[-1:]
    )
    is_evidence = spec_of(alert["signal"]).role == "outcome"
    return Chart(
        title,
        [
            Line("Evidence" if is_evidence else "Measured", value),
            *_weekly_mean(value if between and settings.period == "day" else []),
            *limits,
        ],
        f"{declared.caption} {ON_EVIDENCE}" if is_evidence else declared.caption,
        kind=declared.kind,
        zone=settings.timezone,
        bands=[Band("Within the limits", between)],
        from_zero=True,
        over="cohorts" if by_cohort else "periods",
    )


def _weekly_mean(days: list[tuple[datetime, Any]]) -> list[Line]:
    """Return the trailing mean of daily readings, which shows a step that their noise hides; or nothing for a few."""
    days = [(at, value) for at, value in days if known(value)]
    means = [(days[end - 1][0], sum(value for _, value in days[end - 7 : end]) / 7) for end in range(7, len(days) + 1)]
    return [Line("Mean of seven days", means, "second")] if len(days) > _FEWEST_DAYS_TO_SMOOTH else []


def _mark(settings: ModelSettings, chart: Chart, words: str, at: datetime) -> tuple[datetime, str]:
    """Return where on a chart's axis to mark a time, and the mark's label.

    On a chart by period or cohort, that is the start of the one that had last closed or been judged.
    """
    if chart.over == "looks":
        return at, words
    calendar, by_cohort = settings.calendar, chart.over == "cohorts"
    start = calendar.start((settings.first_unjudged if by_cohort else calendar.index)(to_micros(at) - 1))
    return to_datetime(start), f"{words} on this cohort" if by_cohort else words

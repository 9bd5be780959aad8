"""The effects of vintage and calendar as a chart, and how far past projections were out."""

from statistics import median

from coverwatch.rendering.charts import Band, Chart, Line
from coverwatch.rendering.formats import counted
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch_monitor.times import DAY, to_datetime, to_micros
from coverwatch_storage.queries import default_analysis

_NAMES = {"vintage": "Lending: loans made in that month", "calendar": "Economy: all loans open in that month"}
_STYLES = {"vintage": "main", "calendar": "second"}
_FEWEST_TO_JUDGE = 3


def effects(charts: SegmentCharts) -> Chart:
    """Chart both effects by month, each with its interval."""
    settings, months = charts.settings, charts.settings.months
    paths: dict[str, dict[int, tuple[float, float, float]]] = {"vintage": {}, "calendar": {}}
    for fit in default_analysis.effects(charts.scope):
        first, width = months.index(to_micros(fit["month_start"])), fit["step_months"]
        kept = {month: step for month, step in paths[fit["effect"]].items() if month < first}
        steps = enumerate(zip(fit["ratio"], fit["low"], fit["high"], strict=True))
        paths[fit["effect"]] = kept | {first + width * number: step for number, step in steps}
    since, before = (charts.over_whole(1).parameters[key] for key in ("since", "before"))
    lines, bands = [], []
    for effect, path in paths.items():
        points = [(to_datetime(months.start(month)), step) for month, step in path.items()]
        if points := [(time, step) for time, step in points if since <= time < before]:
            lines.append(Line(_NAMES[effect], [(time, step[0]) for time, step in points], _STYLES[effect]))
            name = f"{_NAMES[effect].partition(':')[0]}: 90% interval"
            bands.append(Band(name, [(time, *step[1:]) for time, step in points], f"of-{effect}"))
    times = [time for line in lines for time, _ in line.points]
    lines += [Line("As expected", [(min(times), 1), (max(times), 1)], "guide")] if times else []
    caption = (
        "Defaults as a multiple of those expected. Accounts have no vintages, so all of it is put down to the month."
        if settings.is_repeated
        else "Defaults as a multiple of those expected, in two factors. Bad lending raises the defaults of some "
        "months' loans at every age. A bad economy raises those of all open loans at once. A slow, steady rise fits "
        "both alike."
    )
    empty = "This needs dated defaults that are reported before the horizon. It appears once some have been due."
    return Chart(
        "Is it the lending or the economy?",
        lines,
        caption,
        empty,
        "number",
        settings.timezone,
        bands,
        x_kind="month",
        from_zero=True,
        over="looks",
    )


def track_record(charts: SegmentCharts) -> str:
    """Say how far the projections of matured months were out half-way through their horizon, if there are enough."""
    months, days = charts.settings.months, 31 + charts.settings.horizon_micros // (2 * DAY)
    matured_before = to_datetime(months.start(months.index(to_micros(charts.judged_until))))
    rows = default_analysis.past_projections(charts.scope, matured_before, days)
    if len(rows) < _FEWEST_TO_JUDGE:
        return ""
    error = median(abs(row["projected"] - row["default_rate"]) for row in rows)
    below, above = (
        sum(row["default_rate"] < row["low"] - 1e-9 for row in rows),
        sum(row["default_rate"] > row["high"] + 1e-9 for row in rows),
    )
    return (
        f"Half-way through the horizon, past projections were typically out by {100 * error:.2f} percentage points. "
        f"Of {counted(len(rows), 'month')}, {below} ended below the 90% interval and {above} above it."
    )

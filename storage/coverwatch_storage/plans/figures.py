"""The stored figures that each measure is read from, as they stood at the ends of some months."""

from collections.abc import Sequence
from typing import Any

from psycopg.rows import dict_row

from coverwatch_monitor.settings.plan import MEASURES
from coverwatch_monitor.times import parse_duration, to_datetime, to_micros
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.ledger.labelling import HAS_LABELS
from coverwatch_storage.models.horizons import postgres_zone
from coverwatch_storage.models.records import Model

Row = dict[str, Any]
_OWN = "model_id = %(model_id)s"
# Long enough for a book that is scored each quarter.
_RECENT = "month_end - interval '100 days'"


def _newest(table: str, after: str, condition: str = "true") -> str:
    """Return SQL for the time of a table's latest row up to the month's end."""
    return f"""(
        SELECT at FROM coverwatch.{table} WHERE {_OWN} AND at > {after} AND at <= month_end AND {condition}
        ORDER BY at DESC LIMIT 1
    )"""


def _latest_of_each(table: str, condition: str = "true") -> str:
    """Return SQL for each segment's latest row, if it is within four weeks of the table's latest."""
    return f"""(
        SELECT DISTINCT ON (segment) own.* FROM {_newest(table, _RECENT, condition)} newest, coverwatch.{table} own
        WHERE {_OWN} AND own.at > newest.at - interval '28 days' AND own.at <= newest.at AND {condition}
        ORDER BY segment, own.at DESC
    )"""


def _months_later(time: str, months: str) -> str:
    return f"coverwatch.later({time}, {months}, '0', %(zone)s)"


_BACKTESTS = f"""
    SELECT segment, NULL AS subject, n, defaults, mean_pd, auc, auc_low, auc_high, reference_auc, reference_auc_error,
        {_months_later("month_start", "1 - %(pooled_months)s")} AS scored_from,
        {_months_later("month_start", "1")} AS scored_until
    FROM coverwatch.backtests WHERE {_OWN} AND span = 'year' AND n > 0 AND at = {_newest("backtests", "year_start")}
"""
_COVERAGE = """
    SELECT segment, NULL AS subject, sum(n) AS n, round(sum(n * issued_coverage)) AS covered,
        min(cohort_start) AS scored_from, max(cohort_start) AS last_period
    FROM coverwatch.coverage
    WHERE model_id = %(model_id)s AND at > year_start AND at <= month_end AND issued_coverage <> 'NaN' GROUP BY segment
"""
_VARIABLES = f"""
    SELECT segment, v.subject, n, reference_n, v.psi, v.bins, round(v.missing * n) AS hits, at AS scored_until,
        at - make_interval(secs => %(stability_seconds)s) AS scored_from
    FROM {_latest_of_each("stability")} s,
        unnest(variables, psi, bins, missing) WITH ORDINALITY v (subject, psi, bins, missing, place)
    WHERE v.psi <> 'NaN'
"""
_OVERRIDES = f"""
    SELECT segment, NULL AS subject, sum(applicants) AS n, sum(applicants * (reason <> '')::int) AS hits,
        min(period_start) AS scored_from, max(period_start) AS last_period
    FROM {_newest("overrides", _RECENT, "applicants > 0")} newest, coverwatch.overrides own
    WHERE {_OWN} AND applicants > 0 AND own.at <= newest.at
        AND own.at > date_trunc('month', newest.at - interval '1 microsecond', %(zone)s)
    GROUP BY segment
"""
_GROUPS = f"""
    SELECT 'all' AS segment, segment AS subject, n, rate, compared_n, compared_rate, at AS scored_until,
        at - make_interval(secs => %(fairness_seconds)s) AS scored_from
    FROM {_latest_of_each("fairness", "measure = 'approval'")} f WHERE alert_limit <> 'NaN' AND segment <> compared_with
"""
_SOURCES = {
    "gini_fall": _BACKTESTS,
    "actual_over_expected": _BACKTESTS,
    "psi": f"{_VARIABLES} AND place = 1",
    "feature_psi": f"{_VARIABLES} AND place > 1",
    "missing_share": f"{_VARIABLES} AND place > 1 AND v.missing IS NOT NULL",
    "coverage": _COVERAGE,
    "override_rate": _OVERRIDES,
    "impact_ratio": _GROUPS,
}


def figures_of(connection: Connection, model: Model, measure: str, months: Sequence[int]) -> dict[int, list[Row]]:
    """Return a measure's rows for each of these months, which are given by their index."""
    settings, calendar = model.settings, model.settings.calendar
    has_outcomes = HAS_LABELS.replace("%(until)s", "month_end") if settings.label_feed == "defaults_only" else "true"
    query = f"""
        SELECT month, figures.* FROM unnest(%(months)s::int[], %(ends)s::timestamptz[], %(starts)s::timestamptz[])
            m (month, month_end, year_start), LATERAL ({_SOURCES[measure]} OFFSET 0) figures
        WHERE {has_outcomes if MEASURES[measure].on_outcomes else "true"}
    """
    parameters = {
        "model_id": model.id,
        "zone": postgres_zone(settings),
        "months": list(months),
        "ends": [to_datetime(settings.months.end(month)) for month in months],
        "starts": [to_datetime(settings.months.end(month - 12)) for month in months],
        "pooled_months": 1 if settings.is_repeated else 12,
        "stability_seconds": parse_duration(settings.stability_window) / 1e6,
        "fairness_seconds": parse_duration(settings.fairness_window) / 1e6,
    }
    found: dict[int, list[Row]] = {month: [] for month in months}
    for row in connection.cursor(row_factory=dict_row).execute(query, parameters, prepare=False):
        last = row.get("last_period")
        row["scored_until"] = calendar.end(calendar.index(to_micros(last))) if last else to_micros(row["scored_until"])
        # A window holds whole periods.
        start = to_micros(row["scored_from"]) + calendar.length // 2
        row["scored_from"] = calendar.start(calendar.index(min(start, row["scored_until"] - 1)))
        found[row["month"]].append(row)
    return found

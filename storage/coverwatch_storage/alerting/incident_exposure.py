"""Adding up the loans and exposures behind an incident from the stored figures, which outlast the loans."""

from functools import partial

from coverwatch_monitor.alerting.exposure import Sums, Window, add_sizes
from coverwatch_monitor.alerting.incidents import Incident
from coverwatch_monitor.times import BEGINNING, to_datetime
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.models.records import Model

# A period's rows are written as it ends, so `at` finds them in the index. Numeric sums do not depend on the order.
_OWN = "(model_id, segment) = (%(model)s, %(segment)s) AND at > %(scored_from)s"
_SUMS = f"""
    WITH periods AS (
        SELECT * FROM coverwatch.estimates WHERE {_OWN} AND at <= %(scored_until)s
    ), amounts AS (
        SELECT * FROM coverwatch.exposures WHERE {_OWN} AND at <= %(scored_until)s
    ), defaulted AS (
        SELECT defaults, defaulted_exposure FROM coverwatch.matured_exposures
        WHERE %(is_matured)s AND {_OWN} AND at <= %(reported_until)s
            AND cohort_start >= %(scored_from)s AND cohort_start < %(scored_until)s
        UNION ALL
        SELECT defaults, defaulted_exposure FROM coverwatch.reported_exposures
        WHERE NOT %(is_matured)s AND {_OWN} AND at > %(reported_from)s AND at <= %(reported_until)s
            AND (%(by_report)s OR cohort_start >= %(scored_from)s AND cohort_start < %(scored_until)s)
    )
    SELECT sum(p.applicants), sum(p.accepted),
        CASE WHEN count(a.at) = count(*) THEN sum(a.applied::numeric)::float8 END,
        sum(a.exposure::numeric)::float8, sum(a.missing + a.negative + a.unreadable),
        (sum(a.expected_exposure::numeric) / nullif(sum(a.expected_defaults::numeric), 0))::float8,
        (SELECT (sum(defaulted_exposure::numeric) / nullif(sum(defaults), 0))::float8 FROM defaulted),
        (sum(a.expected_loss::numeric) FILTER (WHERE a.usual_loss <> 'NaN')
            / nullif(sum(a.expected_exposure::numeric) FILTER (WHERE a.usual_loss <> 'NaN'), 0))::float8,
        sum(nullif(a.usual_loss, 'NaN')::numeric)::float8
    FROM periods p LEFT JOIN amounts a USING (at) JOIN coverwatch.models m ON m.id = %(model)s
    GROUP BY CASE WHEN %(is_repeated)s THEN date_trunc('month', p.period_start, m.zone) END
    ORDER BY 2 DESC, max(p.at) DESC LIMIT 1
"""


def with_sizes(connection: Connection, model: Model, incident: Incident) -> Incident:
    return add_sizes(incident, model.settings, partial(_sums, connection, model))


def _sums(connection: Connection, model: Model, window: Window) -> Sums | None:
    times = ("scored_from", "scored_until", "reported_from", "reported_until")
    parameters = window._asdict() | {name: to_datetime(getattr(window, name)) for name in times}
    parameters |= {"model": model.id, "is_repeated": model.settings.is_repeated}
    parameters["by_report"] = window.reported_from != BEGINNING
    row = connection.execute(_SUMS, parameters, prepare=False).fetchone()
    return None if row is None else Sums(*row)

"""The Prometheus gauges that are read from the database, and so are the same on every worker."""

from dataclasses import dataclass
from typing import Any

from coverwatch_storage.db.connection import Connection
from coverwatch_storage.queries.alerts import FIRING
from coverwatch_storage.queries.issued_sets import recent_query

_RECENT = f"""coverwatch.models m, LATERAL ({recent_query("m.id", "'all'")}) recent"""


@dataclass(frozen=True)
class Gauge:
    """A metric, and the query that gives its values."""

    name: str
    meaning: str
    labels: tuple[str, ...]
    query: str  # gives the labels, then the value

    def read(self, connection: Connection) -> list[tuple[Any, ...]]:
        return [row for row in connection.execute(self.query) if row[-1] is not None]


GAUGES = (
    Gauge(
        "clock_seconds",
        "The model's clock, since 1970.",
        ("model",),
        "SELECT name, extract(epoch FROM clock) FROM coverwatch.models",
    ),
    Gauge(
        "figures_behind_seconds",
        "Event time between the clock and the newest figures.",
        ("model",),
        "SELECT name, extract(epoch FROM clock - computed_to) FROM coverwatch.models",
    ),
    Gauge(
        "restating",
        "Whether earlier figures are being recomputed.",
        ("model",),
        "SELECT name, sweep IS NOT NULL FROM coverwatch.models",
    ),
    Gauge(
        "unread_events",
        "Offsets not yet in the ledger.",
        ("model", "feed"),
        "SELECT model, feed, unread FROM monitoring.feeds",
    ),
    Gauge(
        "incidents_open",
        "Incidents that need a person, acknowledged or not.",
        ("model", "cause", "severity"),
        f"""
        SELECT model, cause, severity, count(*) FROM monitoring.incidents
        WHERE {FIRING} AND severity <> 'info' GROUP BY 1, 2, 3
        """,
    ),
    Gauge(
        "notes_open",
        "Open incidents that are notes, and need nobody.",
        ("model", "cause"),
        f"SELECT model, cause, count(*) FROM monitoring.incidents WHERE {FIRING} AND severity = 'info' GROUP BY 1, 2",
    ),
    Gauge(
        "alerts_firing",
        "Warnings and critical alerts that are firing, acknowledged or not.",
        ("model", "signal", "severity"),
        f"""
        SELECT model, signal, severity, count(*) FROM monitoring.alerts
        WHERE {FIRING} AND severity <> 'info' GROUP BY 1, 2, 3
        """,
    ),
    Gauge(
        "issued_coverage",
        "The share of the latest 90 days of matured loans whose set held their outcome.",
        ("model", "outcome"),
        f"""
        SELECT m.name, own.* FROM {_RECENT},
            LATERAL (VALUES ('any', coverage), ('default', default_coverage), ('good', good_coverage)) own
        """,
    ),
    Gauge(
        "review_share",
        "The share of those loans whose set sent them to review.",
        ("model",),
        f"SELECT m.name, review_share FROM {_RECENT}",
    ),
    Gauge(
        "notifications",
        "Notifications that wait or have failed, and all that were ever delivered or cancelled.",
        ("state",),
        """
        SELECT state, count(*) FROM coverwatch.notifications WHERE state = 'pending' OR state = 'failed' GROUP BY 1
        UNION ALL SELECT state, sum(total)::bigint FROM coverwatch.notification_totals GROUP BY 1
        """,
    ),
    Gauge(
        "oldest_pending_notification_seconds",
        "How long the oldest undelivered notification has been tried.",
        (),
        """
        SELECT coalesce(extract(epoch FROM now() - min(trying_since)), 0)
        FROM coverwatch.notifications WHERE state = 'pending'
        """,
    ),
)

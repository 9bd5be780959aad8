"""Alerts about feeds and about the open period. They fire and resolve by the wall clock, and no replay repeats them."""

from dataclasses import dataclass
from datetime import timedelta

from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.alerting.alerts import lock_alerts
from coverwatch_storage.alerting.incidents import settle_operational_incidents
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import postgresql, sa, schema


@dataclass(frozen=True)
class OperationalAlert:
    """What an operational alert reports."""

    severity: str
    message: str
    value: float | None = None
    limit: float | None = None
    impact: Impact | None = None


def fire(connection: Connection, model_id: int, signal: str, variable: str, alert: OperationalAlert) -> None:
    """Fire an operational alert, unless it is firing already."""
    # Looking first keeps a conflicting insert from using up an alert id at every check.
    if connection.exists(schema.alerts.select().where(_firing(model_id, signal)).filter_by(variable=variable)):
        return
    insert = postgresql.insert(schema.alerts).values(
        model_id=model_id,
        signal=signal,
        segment="all",
        variable=variable,
        operational=True,
        severity=alert.severity,
        cause="data",
        message=alert.message,
        value=alert.value,
        alert_limit=alert.limit,
        fired_at=sa.func.now(),
        confirmed_at=sa.func.now(),
    )
    if impact := alert.impact:
        insert = insert.values(since=to_datetime(impact.onset), loans=impact.loans, impact=impact.encoded())
    _change(connection, model_id, insert.on_conflict_do_nothing())


def resolve(connection: Connection, model_id: int, signal: str, variable: str, resolution: str = "recovered") -> None:
    """Resolve an operational alert, if it is firing."""
    _resolve(connection, model_id, _firing(model_id, signal) & (schema.alerts.c.variable == variable), resolution)


def expire(connection: Connection, model_id: int, signal: str, after_seconds: float) -> None:
    """Resolve a signal's alerts once they are old enough. This is for one-off events, which have no recovery."""
    old = schema.alerts.c.fired_at < sa.func.now() - timedelta(seconds=after_seconds)
    _resolve(connection, model_id, _firing(model_id, signal) & old, "expired")


def firing_limit(connection: Connection, model_id: int, signal: str) -> float | None:
    """Return the limit that the signal's firing alert passed, if there is one."""
    return connection.run(sa.select(schema.alerts.c.alert_limit).where(_firing(model_id, signal))).scalar()


def firing_variables(connection: Connection, model_id: int, signal: str) -> set[str]:
    """Return the variables on which an operational alert of the signal is firing."""
    return set(connection.run(sa.select(schema.alerts.c.variable).where(_firing(model_id, signal))).scalars())


def _resolve(connection: Connection, model_id: int, which: "sa.ColumnElement[bool]", resolution: str) -> None:
    if connection.exists(schema.alerts.select().where(which)):
        update = schema.alerts.update().where(which).values(resolved_at=sa.func.now(), resolution=resolution)
        _change(connection, model_id, update)


def _change(connection: Connection, model_id: int, statement: "sa.Executable") -> None:
    """Run a statement that changes operational alerts, and bring their incidents in line."""
    with connection.transaction():
        lock_alerts(connection, model_id)
        connection.run(statement)
        settle_operational_incidents(connection, model_id)


def _firing(model_id: int, signal: str) -> "sa.ColumnElement[bool]":
    alert = schema.alerts.c
    return sa.and_(alert.model_id == model_id, alert.signal == signal, alert.operational, alert.resolved_at.is_(None))

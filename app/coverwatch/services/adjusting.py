"""Adding, approving and ending an adjustment, in the same way from a command, a request, a page or a program."""

from collections.abc import Iterator
from contextlib import contextmanager

from coverwatch.config.http import HttpSettings
from coverwatch.services.replay import parse_instant
from coverwatch_monitor.data.adjustment import Recalibration
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.times import parse_span
from coverwatch_storage.alerting import adjustments
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection, Database
from coverwatch_storage.models.records import Model, load_model, model_lock
from coverwatch_storage.queries import adjustments as queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import read_snapshot


def add(
    database: Database,
    audit: AuditContext,
    http: HttpSettings,
    model: str,
    *,
    segment: str,
    odds_ratio: float,
    start: str | None,
    duration: str,
    reason: str,
    owner: str | None = None,
    slope: float = 1,
    pivot: float | None = None,
) -> Record:
    """Add an adjustment, and return its row. It waits for a second person if `http` lets several sign in."""
    if slope != 1 and pivot is None:
        raise UsageError("a slope needs a pivot, the PD at which the odds ratio holds: give one such as the mean PD")
    try:
        lasts = parse_span(duration)
    except ValueError as error:
        raise UsageError(f"the duration {error}") from None
    line = Recalibration(float(odds_ratio), float(slope), 0.5 if pivot is None or slope == 1 else float(pivot))
    with _locked(database, model) as (connection, stored):
        valid_from = parse_instant(start, stored.settings, "the start") if start else None
        request = adjustments.Request(segment, line, valid_from, lasts, reason, owner)
        number = adjustments.add_adjustment(connection, audit, stored, request, needs_approval=http.has_several_admins)
    return _row(database, number)


def approve(database: Database, audit: AuditContext, number: int) -> Record:
    with _locked(database, _model_of(database, number)) as (connection, stored):
        adjustments.approve_adjustment(connection, audit, stored, number)
    return _row(database, number)


def end(database: Database, audit: AuditContext, number: int, reason: str | None = None) -> Record:
    with _locked(database, _model_of(database, number)) as (connection, stored):
        adjustments.end_adjustment(connection, audit, stored, number, reason)
    return _row(database, number)


@contextmanager
def _locked(database: Database, name: str) -> Iterator[tuple[Connection, Model]]:
    """Hold the model's clock still, so that no step can pass an adjustment's times without knowing of it."""
    with database.session() as connection, model_lock(connection, name), connection.transaction():
        yield connection, load_model(connection, name)


def _model_of(database: Database, number: int) -> str:
    with database.session() as connection:
        return adjustments.model_of(connection, number)


def _row(database: Database, number: int) -> Record:
    with read_snapshot(database) as scope:
        return queries.adjustment(scope, number)

"""Accepting an incident or undoing that, and bringing the figures in line."""

from coverwatch_monitor.times import NEVER
from coverwatch_storage.alerting.acceptances import accept_incident, undo_acceptance
from coverwatch_storage.alerting.acknowledgements import lock_incident
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Database
from coverwatch_storage.models.records import load_model, model_lock, save_progress
from coverwatch_storage.results.restatements import mark_stale
from coverwatch_streaming.processing.runner import EngineRunner

# A worker holds the model for one slice at a time. If that takes longer than this, the worker finishes the job.
_LOCK_SECONDS = 30


def accept(database: Database, audit: AuditContext, number: int, reason: str | None, *, undo: bool = False) -> None:
    """Take an incident's change as the new normal, which ends that incident alone. With `undo`, take that back."""
    with database.transaction() as connection:
        name = lock_incident(connection, number).model
    runner = EngineRunner(database, name, live=True)
    _catch_up(runner)
    with database.session() as connection, model_lock(connection, name), connection.transaction():
        lock_incident(connection, number)  # a restatement may have removed it meanwhile
        model = load_model(connection, name)
        since = (undo_acceptance if undo else accept_incident)(connection, audit, model, number, reason)
        mark_stale(connection, model, [(since, NEVER)], "an undone acceptance" if undo else "an accepted incident")
        save_progress(connection, model)
    _catch_up(runner)


def _catch_up(runner: EngineRunner) -> None:
    for _ in runner.advance(wait_seconds=_LOCK_SECONDS):
        pass

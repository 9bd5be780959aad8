"""Seeing a model's figures as they were at an earlier time, before later labels restated them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.serialization import restore
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.times import BEGINNING, NEVER
from coverwatch_storage.alerting.acceptances import load_acceptances
from coverwatch_storage.alerting.adjustments import load_adjustments
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.ledger.read import LedgerLoanSource
from coverwatch_storage.models.records import Model
from coverwatch_storage.plans.judging import judge_plan
from coverwatch_storage.results import checkpoints, rating_migrations, tables
from coverwatch_storage.results.late_events import first_step_changed_since
from coverwatch_storage.results.references import load_references
from coverwatch_streaming.processing.slices import compute_slice


@contextmanager
def as_known_at(connection: Connection, model: Model, until: int) -> Iterator[None]:
    """Let the connection see the figures up to `until` as the events dated by then give them. Call it in a snapshot.

    Usually the stored figures are those. If later labels have restated some, they are computed again and written in
    their place, which nobody else sees and which is rolled back.
    """
    then = replace(model, clock=until, computed_to=until, stale=[], sweep=None)
    with connection.transaction(force_rollback=True):
        if (first := first_step_changed_since(connection, then, model.clock or until)) < NEVER:
            _recompute(connection, then, first, until)
            judge_plan(connection, then, first)
        if model.settings.is_repeated:
            rating_migrations.forget_labels_since(connection, then, model.clock or until)
        yield


def _recompute(connection: Connection, model: Model, first: int, until: int) -> None:
    start = checkpoints.latest_before(connection, model.id, first)
    state = None if start is None else restore(checkpoints.load(connection, model.id, start.at), State)
    decisions = load_acceptances(connection, model), load_adjustments(connection, model)
    position = BEGINNING if start is None else start.at
    engine = Engine(model.settings, load_references(connection, model), state, position, *decisions)
    loans = LedgerLoanSource(connection, model, until)
    while (after := engine.position) < until:
        figures, _ = compute_slice(engine, loans, until, until)
        tables.replace(connection, model.id, after, engine.position, figures)
        tables.clear_staged(connection)
    tables.release_held(connection, model.id)

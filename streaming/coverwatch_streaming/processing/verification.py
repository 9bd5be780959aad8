"""Recomputing a model's figures from its ledger, and comparing them with those stored."""

from collections.abc import Callable
from dataclasses import dataclass, field

from coverwatch_monitor.alerting.operational_incidents import STALLED
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.serialization import restore
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.settings.fingerprint import fingerprint_of
from coverwatch_monitor.times import BEGINNING, NEVER
from coverwatch_storage.alerting.acceptances import load_acceptances
from coverwatch_storage.alerting.adjustments import load_adjustments
from coverwatch_storage.alerting.operational_alerts import firing_variables
from coverwatch_storage.alerting.settling import count_unsettled
from coverwatch_storage.db.connection import Connection, Database, snapshot
from coverwatch_storage.db.wholeness import require_whole
from coverwatch_storage.ledger.extent import newest_event, oldest_score
from coverwatch_storage.ledger.read import LedgerLoanSource
from coverwatch_storage.models.records import Model, load_model, model_lock, save_progress
from coverwatch_storage.plans.judging import check_statuses
from coverwatch_storage.results import checkpoints, rating_migrations
from coverwatch_storage.results.late_events import find_late_events
from coverwatch_storage.results.references import load_references
from coverwatch_storage.results.restatements import computed_part, mark_stale
from coverwatch_storage.results.tables import Difference, differences, discard_after
from coverwatch_streaming.processing.slices import Slice, compute_slice
from coverwatch_streaming.runtime import now

_DIFFERENCES_KEPT = 20


@dataclass
class Verification:
    """The result of `verify`: how many rows were compared, and which differ."""

    rows: int = 0
    difference_count: int = 0
    differences: list[Difference] = field(default_factory=list)  # the first few
    unchecked_from: int | None = None  # figures from here on await a restatement
    frozen_at: int = BEGINNING
    missing_until: int | None = None  # the ledger has ended periods up to here, whose figures are overdue

    def note(self, difference: Difference) -> None:
        self.difference_count += 1
        if len(self.differences) < _DIFFERENCES_KEPT:
            self.differences.append(difference)


def verify(database: Database, name: str, on_slice: Callable[[Slice], None] = lambda _: None) -> Verification:
    """Recompute a model's figures from the ledger, and return how they differ from those stored.

    It uses no checkpoint but the one that retention has frozen. It takes no lock, so it can run beside the daemon.
    """
    found = Verification()
    with database.session() as connection, snapshot(connection):
        require_whole(connection)
        model = load_model(connection, name)
        if model.clock is None or model.computed_to is None:
            for difference in differences(connection, model.id, BEGINNING, NEVER, ResultRows()):
                found.note(difference)
            found.missing_until = _missing_until(connection, model, found.rows)
            return found
        found.frozen_at, found.unchecked_from = model.frozen_at, _first_outdated(connection, model, model.clock)
        until = model.computed_to if found.unchecked_from is None else found.unchecked_from - 1
        state = None if found.unchecked_from == BEGINNING else _frozen_state(connection, model)
        references, acceptances = load_references(connection, model), load_acceptances(connection, model)
        engine = Engine(
            model.settings, references, state, model.frozen_at, acceptances, load_adjustments(connection, model)
        )
        loans = LedgerLoanSource(connection, model, model.clock)
        while (after := engine.position) < until:
            out, done = compute_slice(engine, loans, until, until)
            # The last comparison runs to the end of time, to catch rows planted beyond the clock.
            last = NEVER if engine.position == model.computed_to else engine.position
            for difference in differences(connection, model.id, after, last, out):
                found.note(difference)
            found.rows += sum(rows.count for chunks in out.tables.values() for rows in chunks)
            on_slice(done)
        for result in rating_migrations.check(connection, model, until):
            found.rows += 1
            if result is not None:
                found.note(result)
        if found.unchecked_from is None and not model.alerts_due:
            for result in check_statuses(connection, model):
                found.rows += 1
                if result is not None:
                    found.note(result)
            alerts, incidents = count_unsettled(connection, model, model.clock)
            if alerts:
                found.note(Difference("alerts", {}, f"{alerts} do not follow from the figures"))
            if incidents:
                found.note(Difference("incidents", {}, f"{incidents} do not follow from the alerts"))
        found.missing_until = _missing_until(connection, model, found.rows)
    return found


def awaits_recomputing(database: Database, name: str) -> bool:
    """Return whether a new release or changed settings have outdated every figure."""
    with database.session() as connection:
        model = load_model(connection, name)
    return model.clock is not None and model.fingerprint != fingerprint_of(model.settings)


def request_restatement(database: Database, name: str) -> None:
    """Have every figure recomputed from the ledger at the model's next advance."""
    with database.session() as connection, model_lock(connection, name), connection.transaction():
        model = load_model(connection, name)
        checkpoints.discard_after(connection, model.id, model.frozen_at)
        discard_after(connection, model.id, model.frozen_at)
        rating_migrations.mark_outdated(connection, model)
        model.wake_at = None
        mark_stale(connection, model, [(BEGINNING, NEVER)], "a repair after verify")
        save_progress(connection, model)


def _missing_until(connection: Connection, model: Model, rows: int) -> int | None:
    """Return the end of the last period that has ended without figures, unless the figures are only catching up."""
    first, newest = oldest_score(connection, model).at, newest_event(connection, model).at
    is_stalled = bool(firing_variables(connection, model.id, STALLED))
    if first is None or newest is None or ((rows or model.as_of is not None) and not is_stalled):
        return None
    calendar = model.settings.calendar
    ended = calendar.start(calendar.index(min(newest, now())))
    return ended if ended > max(first, model.closed_until) else None


def _frozen_state(connection: Connection, model: Model) -> State | None:
    return (
        None
        if model.frozen_at == BEGINNING
        else restore(checkpoints.load(connection, model.id, model.frozen_at), State)
    )


def _first_outdated(connection: Connection, model: Model, clock: int) -> int | None:
    if model.fingerprint != fingerprint_of(model.settings):
        return BEGINNING
    late = find_late_events(connection, model, clock)
    swept = [] if model.sweep is None else [(model.sweep.first, NEVER)]  # some of its rows are still held back
    outdated = computed_part(model, [*model.stale, *swept, *late.scores, *late.labels])
    return min((first for first, _ in outdated), default=None)

"""Moving a model's figures up to its clock, and restating them after late events.

The work is cut into slices. Each is one transaction on one snapshot of the ledger, under the model's lock,
and commits its figures with the state to resume from. Any worker can take the next slice.

A slice belongs to the head, which goes on from the latest checkpoint, or to the sweep, which follows it from the
earliest stale step and takes its place on reaching it.
"""

import logging
import math
import time
from collections.abc import Iterator

from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.serialization import restore, save
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.settings.fingerprint import fingerprint_of
from coverwatch_monitor.times import BEGINNING, NEVER, parse_duration
from coverwatch_storage.alerting.acceptances import load_acceptances
from coverwatch_storage.alerting.adjustments import load_adjustments
from coverwatch_storage.alerting.alerts import confirm_alerts, lock_alerts
from coverwatch_storage.alerting.settling import settle_alerts
from coverwatch_storage.db.connection import Connection, Database, snapshot
from coverwatch_storage.ledger.labelling import champion_of
from coverwatch_storage.ledger.read import LedgerLoanSource
from coverwatch_storage.maintenance import retention
from coverwatch_storage.models.records import Model, Sweep, load_model, model_lock, save_progress
from coverwatch_storage.plans.judging import judge_plan
from coverwatch_storage.results import checkpoints, rating_migrations, tables
from coverwatch_storage.results.checkpoints import Checkpoint
from coverwatch_storage.results.clock_moves import note_move
from coverwatch_storage.results.late_events import (
    find_late_events,
    has_unprocessed_batches,
    mark_absorbed,
)
from coverwatch_storage.results.references import load_references
from coverwatch_storage.results.restatements import (
    end_sweep,
    last_sweep_ended,
    mark_restated,
    mark_stale,
    next_stale_step,
    record_progress,
)
from coverwatch_streaming.processing import pacing
from coverwatch_streaming.processing.clock import is_ahead_of_wall_time, settle_clock
from coverwatch_streaming.processing.frozen_state import carry_over_frozen_state
from coverwatch_streaming.processing.label_arrivals import note_arrivals, withhold_alerts
from coverwatch_streaming.processing.plan_queries import ask_queries
from coverwatch_streaming.processing.slices import Slice, compute_slice
from coverwatch_streaming.runtime import now

log = logging.getLogger(__name__)

_GAPS_REPORTED = 5


def has_unfinished_work(model: Model) -> bool:
    """Return whether the model's figures or alerts are invalid, or short of its clock. Late events alone do neither."""
    outdated = model.awaits_sweep or model.fingerprint != fingerprint_of(model.settings)
    return model.clock is not None and (outdated or model.alerts_due or model.computed_to != model.clock)


class EngineRunner:
    """Runs the engine for one model, and stores its figures, checkpoints and alerts.

    A command restates the past first. A `live` runner puts new periods first, and leaves the past to `sweep`.
    """

    def __init__(self, database: Database, name: str, *, live: bool = False) -> None:
        self._database, self._name, self._live = database, name, live
        self._cached: tuple[bytes, State] | None = None

    def advance(self, clock: int | None = None, *, is_as_of: bool = True, wait_seconds: float = 0) -> Iterator[Slice]:
        """Bring the figures up to the clock, and yield each slice.

        A `clock` moves the model's clock forward: with `is_as_of` on an operator's word, and otherwise only as far as
        the ledger bears out. A live runner stops if another worker has the model for over `wait_seconds`.
        """
        return self._run(clock, is_as_of, wait_seconds if self._live else None, sweeping=not self._live)

    def sweep(self) -> Iterator[Slice]:
        """Go on restating the past if a sweep is due and no other worker has the model, and yield each slice."""
        return self._run(None, False, 0, sweeping=True)

    def _run(self, clock: int | None, is_as_of: bool, wait_seconds: float | None, *, sweeping: bool) -> Iterator[Slice]:
        sweeps_seen = set[int | None]()
        while True:
            with (
                self._database.session() as connection,
                model_lock(connection, self._name, wait_seconds=wait_seconds) as held,
            ):
                if not held:
                    return
                with snapshot(connection):
                    model = load_model(connection, self._name)
                    settled = settle_clock(connection, model, clock, is_as_of=is_as_of)
                    done, ended = self._slice(connection, model, settled, sweeping)
                clock = None  # offered once, so that two workers cannot move it to and fro
                finished = model.computed_to == model.clock and not model.awaits_sweep
                if finished and model.clock is not None:
                    self._settle_alerts(connection, model)
                    finished = _apply_retention(connection, model, ended)
                if self._live:
                    finished &= not sweeping or model.sweep is None
                elif model.stale:
                    # More may keep coming, but this sweep and the next take in all that was late at the start.
                    sweeps_seen.add(last_sweep_ended(connection, model.id))
                    finished &= len(sweeps_seen) > 2
            if done is not None:
                yield done
            if finished:
                return

    def _slice(
        self, connection: Connection, model: Model, clock: int | None, sweeping: bool
    ) -> tuple[Slice | None, Sweep | None]:
        """Compute one slice. Returns it, and the sweep if that has ended."""
        if clock is None:
            return None, None
        self._take_in_changes(connection, model, clock)
        done, ended, is_head_due = None, None, model.wake_at is None or model.wake_at <= clock

        past_first = bool(model.stale or model.sweep) and (
            not self._live or model.awaits_sweep or (is_head_due and pacing.sweep_goes_first(connection, model))
        )
        if model.sweep is None and (past_first or pacing.is_sweep_due(model)):
            model.sweep = Sweep(clock)
        if (sweep := model.sweep) is not None and (past_first or (sweeping and not is_head_due)):
            if sweep.reached == BEGINNING:
                sweep.newest_label = model.label_rhythm.newest
            done = self._restate(connection, model, sweep, clock)
            ended = sweep if model.sweep is None else None
        # The head moves as a sweep ends, or one short sweep after another could hold it back for ever.
        if ended or not past_first:
            if model.wake_at is None or model.wake_at <= clock:
                done = self._extend(connection, model, clock)
            else:
                model.computed_to = clock
        withhold_alerts(model, clock, ended)
        rating_migrations.refresh(connection, model, sweep_has_ended=ended is not None)
        save_progress(connection, model)
        return done, ended

    def _take_in_changes(self, connection: Connection, model: Model, clock: int) -> None:
        """Move the clock, and mark the steps that changed settings or late events have made stale."""
        if model.fingerprint != (fingerprint := fingerprint_of(model.settings)):
            checkpoints.discard_after(connection, model.id, model.frozen_at)
            if model.frozen_at != BEGINNING:
                self._checkpoint(connection, model, carry_over_frozen_state(connection, model, clock))
            model.fingerprint, model.wake_at, model.alerts_due = fingerprint, None, True
            mark_stale(connection, model, [(BEGINNING, NEVER)], "changed settings or a new release")
            rating_migrations.mark_outdated(connection, model)
        if clock != model.clock or has_unprocessed_batches(connection, model.id):
            late = find_late_events(connection, model, clock)
            urgent = pacing.is_flood(connection, model, late.count)
            mark_stale(connection, model, late.scores, "late or corrected scores", urgent=urgent)
            mark_stale(connection, model, late.labels, "late or corrected labels", urgent=urgent)
            rating_migrations.note_late_events(connection, model, clock)
            note_arrivals(connection, model, clock)
            note_move(connection, model, clock, now())
            months = model.settings.months
            model.alerts_due |= bool(model.settings.plan) and months.index(clock) != months.index(model.clock or 0)
            model.clock = clock
            mark_absorbed(connection, model.id, clock)

    def _extend(self, connection: Connection, model: Model, clock: int) -> Slice:
        """Compute the next slice of new figures from the latest checkpoint."""
        engine = self._resume(connection, model, checkpoints.latest_before(connection, model.id, NEVER))
        engine.position = BEGINNING if model.computed_to is None else model.computed_to
        write = tables.early_writer(connection, model.id)
        out, done = compute_slice(engine, LedgerLoanSource(connection, model, clock), clock, clock, write)
        tables.append(connection, model.id, out)
        _log_calibration_offsets(model.name, out)
        model.computed_to = engine.position
        model.alerts_due |= "alert_changes" in out.tables or "version_steps" in out.tables
        self._checkpoint(connection, model, engine)
        return done

    def _restate(self, connection: Connection, model: Model, sweep: Sweep, clock: int) -> Slice | None:
        """Recompute from the checkpoint before the sweep's next stale step to the next one, and compare the states."""
        began, done, changed_rows = time.monotonic(), None, 0
        if (first := next_stale_step(model)) is not None:
            assert model.computed_to is not None
            engine = self._resume(connection, model, checkpoints.latest_before(connection, model.id, first))
            after = engine.position
            stored = checkpoints.first_after(connection, model.id, after)
            until = model.computed_to if stored is None else stored.at
            out, done = compute_slice(engine, LedgerLoanSource(connection, model, clock), until, clock)
            changed_rows = tables.replace(connection, model.id, after, engine.position, out)
            rejoined = self._checkpoint(connection, model, engine) == stored
            sweep.first = min(sweep.first, model.stale[0][0])
            mark_restated(model, after, engine.position, rejoined=rejoined)
        sweep.seconds += time.monotonic() - began
        if has_ended := next_stale_step(model) is None:
            changed_rows += tables.release_held(connection, model.id)
        record_progress(connection, model, sweep.reached, changed_rows)
        if has_ended:
            model.next_sweep_at = pacing.rest_until(sweep)
            end_sweep(connection, model)
        return done

    def _resume(self, connection: Connection, model: Model, checkpoint: Checkpoint | None) -> Engine:
        # The engine changes the state in place, so the cache is given up until the slice has succeeded.
        cached, self._cached = self._cached, None
        if checkpoint is None:
            state = State()
        elif cached is not None and cached[0] == checkpoint.digest:
            state = cached[1]
        else:
            state = restore(checkpoints.load(connection, model.id, checkpoint.at), State)
        references = load_references(connection, model, state.references_opened)
        position = BEGINNING if checkpoint is None else checkpoint.at
        decisions = load_acceptances(connection, model), load_adjustments(connection, model)
        return Engine(model.settings, references, state, position, *decisions)

    def _checkpoint(self, connection: Connection, model: Model, engine: Engine) -> Checkpoint:
        saved, calendar = save(engine.state), model.settings.calendar
        checkpoints.store(connection, model, engine.position, saved)
        if engine.position == model.computed_to:
            model.wake_at = min(engine.next_timer(), calendar.end(calendar.index(engine.position)))
        self._cached = checkpoints.digest_of(saved), engine.state
        return Checkpoint(engine.position, self._cached[0])

    def _settle_alerts(self, connection: Connection, model: Model) -> None:
        """Reconcile the stored alerts and incidents with the figures.

        Call it only once caught up, so that nobody is notified of an alert that fired and resolved in the past.
        """
        assert model.clock is not None
        if (model.alerts_due or not self._live) and (champion := champion_of(connection, model)) != model.champion:
            model.champion, model.alerts_settled_to, model.alerts_due = champion, BEGINNING, True
        if model.alerts_due:
            ask_queries(self._database, connection, model)
        with connection.transaction():
            lock_alerts(connection, model.id)
            if model.alerts_due:
                since = model.alerts_settled_to
                model.alerts_settled_to = min(since, judge_plan(connection, model, since))
                settle_alerts(connection, model, model.clock)
                save_progress(connection, model)
            confirm_alerts(connection, model.id, model.clock, parse_duration(model.settings.min_duration))


def _apply_retention(connection: Connection, model: Model, ended: Sweep | None) -> bool:
    """Freeze old figures and remove some of their loans. Returns whether none are left to remove."""
    if model.settings.retention is None or model.clock is None or is_ahead_of_wall_time(model.clock):
        return True
    if not model.stale:
        retention.freeze(connection, model, model.clock)
    elif ended is not None:  # under a trickle of late events, some step is always stale
        retention.freeze(connection, model, min(ended.clock, model.clock))
    return not retention.prune(connection, model)


def _log_calibration_offsets(name: str, out: ResultRows) -> None:
    """Warn of the largest segments where a new reference is miscalibrated. The view `baselines` has them all."""
    gaps = sorted((row for row in out.records("baselines") if row["odds_ratio"] != 1), key=lambda row: -row["n"])
    for gap in gaps[:_GAPS_REPORTED]:
        if math.isnan(gap["odds_ratio"]):
            log.warning(
                "%s, %s: %d of the reference's %d loans defaulted, which is too far from its PDs to serve as a "
                "baseline, so a rise in defaults cannot be detected there. Check that no segment is made from the "
                "outcome.",
                *(name, gap["segment"], gap["defaults"], gap["n"]),
            )
            continue
        log.warning(
            "%s, %s: the reference's odds of default are %.2f times what its PDs predict (%d defaults, %.0f "
            "expected). A steady gap is not drift, so only a rise above %.2f times will count towards an alert.",
            *(name, gap["segment"], gap["odds_ratio"], gap["defaults"], gap["expected_defaults"], gap["odds_high"]),
        )

"""Advancing a live model's event-time clock as its topics and sources are read."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from coverwatch_monitor.errors import TransientError
from coverwatch_monitor.times import BEGINNING, DAY, SECOND
from coverwatch_storage.alerting.notification_history import next_timer
from coverwatch_storage.db.connection import Connection, Database
from coverwatch_storage.ledger.extent import newest_event
from coverwatch_storage.ledger.offsets import positions
from coverwatch_storage.models.records import Model, load_model
from coverwatch_storage.results.late_events import has_unprocessed_batches
from coverwatch_streaming.delivery.enqueue import enqueue_notifications
from coverwatch_streaming.kafka.barrier import Barrier, has_read_all_readable
from coverwatch_streaming.kafka.metadata import ClusterMetadata
from coverwatch_streaming.kafka.routes import topics_of
from coverwatch_streaming.processing.clock import is_ahead_of_wall_time, is_unsupported
from coverwatch_streaming.processing.pacing import is_sweep_due
from coverwatch_streaming.processing.runner import EngineRunner, has_unfinished_work
from coverwatch_streaming.processing.slices import Slice
from coverwatch_streaming.runtime import now
from coverwatch_streaming.sources.polling import held_by_sources, reached_by_ledger

# A model is catching up if its figures trail the ledger by more than this and by more than two periods.
_LIVE_WITHIN = 2 * DAY
# Models share a few threads, so one with a backlog gives up its thread after this long and goes on at its next tick.
_TURN_SECONDS = 10
# A sweep's turn is short, since the clock stands still meanwhile.
_SWEEP_TURN_SECONDS = 0.8
# A period that is due queues for the model's lock, which a command that restates would otherwise never leave free.
_LOCK_SECONDS = 2
# A worker's threads share one core. So one that has a backlog in hand leaves another to idle workers for this long.
_IDLE_WORKERS_FIRST_SECONDS = 2


class WatermarkTracker:
    """Moves one model's clock once all earlier events are in the ledger, and runs the engine up to it."""

    def __init__(
        self,
        database: Database,
        cluster: ClusterMetadata,
        name: str,
        stopping: threading.Event,
        backlog: threading.Lock,
        wake: Callable[[list[str]], None] = lambda _: None,
    ) -> None:
        """All of a worker's trackers share the lock `backlog`. `wake` hears when the model's backlog has been read."""
        self._backlog, self._wake = backlog, wake
        self._database, self._cluster, self._name, self._stopping = database, cluster, name, stopping
        self._runner = EngineRunner(database, name, live=True)
        self._barrier: Barrier | None = None
        self._has_read_backlog = False

    def tick(self) -> float | None:
        """Bring the figures up to the clock, then spend a turn on restating the past, even if the first has failed.

        If there was nothing to do, return the seconds until there will be, should no event come.
        """
        with self._database.session() as connection:
            model = load_model(connection, self._name)
            candidate = candidate_clock(connection, model)
        has_work, had_read_backlog = has_unfinished_work(model) or is_sweep_due(model), self._has_read_backlog
        try:
            has_work |= self._move_clock(model, candidate)
        finally:
            if self._has_read_backlog and not had_read_backlog:
                self._wake([self._name])
            if has_work:
                self._sweep()
        return None if has_work else seconds_until_work(model)

    def _move_clock(self, model: Model, candidate: int | None) -> bool:
        """Finish any pending work, then move the clock if the consumers have passed a barrier.

        Return False if the clock has to wait for new events, or for the consumers.
        """
        if was_unfinished := has_unfinished_work(model):
            with self._after_idle_workers():
                if not self._advance(None):
                    return True
        if candidate is None and self._has_read_backlog:
            self._barrier = None
            return False
        try:
            # The order matters: the time was read first, and the ends of the partitions are sampled after it.
            topics = topics_of(model.settings).values()
            extents = self._cluster.extents(topics) if topics else {}
        except TransientError:
            self._has_read_backlog = True  # with Kafka down, notify from what the database holds
            raise
        latest = Barrier(BEGINNING if candidate is None else candidate, extents)
        if self._barrier is None or self._barrier.outdated(extents):
            self._barrier = latest
        with self._database.session() as connection:
            read_to = positions(connection, model.id)
        if has_read_all_readable(extents, read_to):  # an open transaction stops the clock, but not notifications
            self._has_read_backlog = True
        if passed := next((barrier for barrier in (latest, self._barrier) if barrier.passed(read_to)), None):
            self._barrier, self._has_read_backlog = None if passed is latest else latest, True
            if passed.clock != BEGINNING:
                # Unfinished work that this worker could not do is in another's hands, and is left there.
                is_due = model.wake_at is not None and passed.clock >= model.wake_at and not was_unfinished
                is_backlog = not was_unfinished and _is_far_behind(model, model.computed_to or BEGINNING, passed.clock)
                with self._after_idle_workers() if is_backlog else nullcontext():
                    self._advance(passed.clock, _LOCK_SECONDS if is_due else 0)
        return passed is not None

    @contextmanager
    def _after_idle_workers(self) -> Iterator[None]:
        """Wait a little if this worker is computing another model's backlog. The block runs in any case."""
        is_only = self._backlog.acquire(timeout=_IDLE_WORKERS_FIRST_SECONDS)
        try:
            yield
        finally:
            if is_only:
                self._backlog.release()

    def _sweep(self) -> None:
        with self._database.session() as connection:
            model = load_model(connection, self._name)
        if self._stopping.is_set() or model.awaits_sweep or not is_sweep_due(model):
            return
        self._take_turn(self._runner.sweep(), _SWEEP_TURN_SECONDS)

    def notify(self) -> float:
        """Queue notifications for the model's incidents, and return the seconds until time alone could bring more."""
        wall = now()
        with self._database.session() as connection:
            model = load_model(connection, self._name)
            enqueue_notifications(connection, self._name, wall, catching_up=not self.is_live(connection, model))
            due = next_timer(connection, model.id, wall)
        return (due - wall) / SECOND

    def is_live(self, connection: Connection, model: Model) -> bool:
        """Return whether the model has worked through its backlog, in Kafka and in the ledger."""
        return self._has_read_backlog and not is_catching_up(connection, model)

    def _advance(self, clock: int | None, wait_seconds: float = 0) -> bool:
        return self._take_turn(self._runner.advance(clock, is_as_of=False, wait_seconds=wait_seconds), _TURN_SECONDS)

    def _take_turn(self, slices: Iterator[Slice], seconds: float) -> bool:
        """Run the engine for about this long at most, and return whether it finished."""
        if self._stopping.is_set():
            return False
        deadline = time.monotonic() + seconds
        for _ in slices:
            if self._stopping.is_set() or time.monotonic() > deadline:
                return False
        self.notify()
        return True


def seconds_until_work(model: Model) -> float:
    """Return the seconds until a sweep may begin, or a retired model has its next step."""
    timers = [model.next_sweep_at if model.stale else None, model.wake_at if model.settings.retired else None]
    return min(((at - now()) / SECOND for at in timers if at is not None), default=math.inf)


def is_catching_up(connection: Connection, model: Model) -> bool:
    """Return whether the model's figures are far behind its ledger or in the future, or its alerts are due."""
    reached = min(newest_event(connection, model).at or BEGINNING, now())
    behind = _is_far_behind(model, model.computed_to or reached, reached)
    return behind or model.alerts_due or is_ahead_of_wall_time(model.clock)


def _is_far_behind(model: Model, computed_to: int, reached: int) -> bool:
    return reached - computed_to > max(_LIVE_WITHIN, 2 * model.settings.calendar.length)


def candidate_clock(connection: Connection, model: Model) -> int | None:
    """Return the time that the clock could move to, or None if there is nothing new."""
    newest = newest_event(connection, model).at
    if (reached := reached_by_ledger(model, newest)) is None:
        return None
    if (candidate := held_by_sources(connection, model, reached)) is None:
        return None
    if model.clock is None or candidate > model.clock or has_unprocessed_batches(connection, model.id):
        return candidate
    return candidate if is_ahead_of_wall_time(model.clock) or is_unsupported(model, model.clock, newest) else None

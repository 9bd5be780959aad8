"""Polling a model's queries and folders, and holding its clock to what they have delivered.

A topic and a polled source obey one rule: the clock passes a time only once the feed has been read to its end after
the ledger reached that time. So no loan matures while its label waits in a source that is slow or down.
"""

import math
import threading
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from coverwatch_monitor.errors import CoverwatchError, TransientError
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.text import printable
from coverwatch_storage.alerting.feed_health import record_reached
from coverwatch_storage.db.background import in_background
from coverwatch_storage.db.connection import Connection, Database
from coverwatch_storage.ledger import source_positions
from coverwatch_storage.ledger.extent import newest_event
from coverwatch_storage.ledger.source_positions import SourceKey, SourceState
from coverwatch_storage.models.records import Model, load_model
from coverwatch_streaming.runtime import now
from coverwatch_streaming.sources.chunks import Chunk, Unfinished
from coverwatch_streaming.sources.folders import read_folder
from coverwatch_streaming.sources.names import key_of
from coverwatch_streaming.sources.storing import store

# After a failure, or a file that was not whole yet, the next poll comes this soon at the latest.
_RETRY_SECONDS = 15


@dataclass(frozen=True)
class Access:
    """What a worker needs to reach a model's sources, beside the stored settings."""

    folder: Path
    url_of: Callable[[Feed], str]

    def read(
        self, settings: ModelSettings, field_names: list[str], feed: Feed, position: Mapping[str, Any]
    ) -> Generator[Chunk, None, None]:
        """Yield what is new in a feed's source since a position."""
        if settings.polled[feed].path is not None:
            yield from read_folder(self.folder, settings, field_names, feed, position)
        else:
            from coverwatch_streaming.sources.queries import read_query  # loads pyarrow

            yield from read_query(self.url_of(feed), self.folder, settings, field_names, feed, position)


def reached_by_ledger(model: Model, newest: int | None) -> int | None:
    """Return how far the ledger's newest event would let the clock go."""
    if newest is None:
        return None
    wall = now()
    # An event stamped a little ahead must not close a period that is still under way.
    return wall if model.settings.retired and wall >= (model.wake_at or 0) else min(newest, wall)


def held_by_sources(connection: Connection, model: Model, clock: int) -> int | None:
    """Return a clock, lowered to the time to which every polled source is complete. None if one never was."""
    complete = [
        source_positions.state_of(connection, key_of(model, feed)).complete_to for feed in model.settings.polled
    ]
    return None if None in complete else min([clock, *filter(None, complete)])


class Poller:
    """Polls one feed's source when it is due, unless another worker is doing so."""

    def __init__(
        self,
        database: Database,
        name: str,
        feed: Feed,
        access: Access,
        counts: Counter[tuple[str, str]],
        stopping: threading.Event,
    ) -> None:
        self._database, self._name, self._feed, self._access = database, name, feed, access
        self._counts, self._stopping = counts, stopping

    def tick(self) -> float:
        """Poll if it is due, or else return the seconds until it is.

        Raise for as long as the last poll has failed, whichever worker made it.
        """
        with self._database.session() as connection:
            model = load_model(connection, self._name)
            if self._feed not in model.settings.polled:
                return math.inf
            key = key_of(model, self._feed)
            with source_positions.polling_lock(connection, key) as held:
                state = source_positions.state_of(connection, key)
                reached = reached_by_ledger(model, newest_event(connection, model).at)
                seconds_left = self._seconds_until_due(model, state, reached)
                is_due = held and seconds_left <= 0
                problem = self._poll(connection, model, key, reached) if is_due else state.problem
        if problem is not None:
            raise TransientError(f"sources.{self._feed} cannot be read: {problem}")
        return seconds_left

    def _seconds_until_due(self, model: Model, state: SourceState, reached: int | None) -> float:
        seconds, period_of = model.settings.polled[self._feed].seconds, model.settings.calendar.index
        if state.polled_seconds is None:
            return 0
        if not state.is_complete:
            return min(seconds, _RETRY_SECONDS) - state.polled_seconds
        # A period that could close does not wait for the next turn.
        holds_a_period = reached is not None and (
            state.complete_to is None or period_of(state.complete_to) < period_of(reached)
        )
        return 0 if holds_a_period else seconds - state.polled_seconds

    def _poll(self, connection: Connection, model: Model, key: SourceKey, reached: int | None) -> str | None:
        """Read the source to its end, and return the problem if that fails."""
        position = source_positions.begin_poll(connection, key)
        chunks = self._access.read(model.settings, model.field_names, self._feed, position)
        is_complete, problem = False, None
        try:
            if not self._store_all(connection, model, key, chunks):
                return None
            is_complete = True
        except Unfinished:
            pass
        except TransientError:  # the monitor's own database, or its settings
            raise
        except CoverwatchError as error:
            problem = printable(str(error))
        with connection.transaction():
            source_positions.end_poll(connection, key, is_complete=is_complete, reached=reached, problem=problem)
            if is_complete:
                record_reached(connection, model.id, self._feed, key.name)
        return problem

    def _store_all(
        self, connection: Connection, model: Model, key: SourceKey, chunks: Generator[Chunk, None, None]
    ) -> bool:
        """Write each chunk while the next is being read, and return whether all were written."""
        with closing(chunks), in_background() as writer:
            written = writer.submit(lambda: None)
            try:
                for chunk in chunks:
                    written.result()
                    if self._stopping.is_set():
                        return False
                    written = writer.submit(partial(self._store, connection, model, key, chunk))
            finally:
                written.result()
        return True

    def _store(self, connection: Connection, model: Model, key: SourceKey, chunk: Chunk) -> None:
        with connection.transaction():
            batch = store(connection, model, self._feed, chunk.events, chunk.rejections)
            if not source_positions.move_position(connection, key, chunk.position):
                raise TransientError(f"the {self._feed} were reset, so their source is read again")
            if chunk.events:  # a long first poll is no outage
                record_reached(connection, model.id, self._feed, key.name)
        self._counts[model.name, self._feed] += len(chunk.events)
        self._counts[model.name, "rejected"] += len(batch.faulty)

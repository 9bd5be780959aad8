"""Writing polled records to the ledger.

The commit order, which makes any crash harmless:
1. Events, rejections and offsets commit to Postgres in one transaction.
2. The same offsets are committed to Kafka, only for tools that show lag.
After a crash before 1 the records are read again, and after one before 2 nothing is.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from kafka import TopicPartition

from coverwatch_monitor.errors import TransientError
from coverwatch_storage.alerting.feed_health import record_intake, record_match
from coverwatch_storage.alerting.operational_alerts import OperationalAlert, fire
from coverwatch_storage.db.connection import Connection, Database
from coverwatch_storage.ledger.erasure import hold_off_erasure
from coverwatch_storage.ledger.events import Batch
from coverwatch_storage.ledger.offsets import Position, lock_position, move_position, reset_position
from coverwatch_storage.ledger.write import write_batch
from coverwatch_storage.models.records import Model, find_model
from coverwatch_streaming.kafka.metadata import Extent
from coverwatch_streaming.kafka.routes import Route, topics_of
from coverwatch_streaming.kafka.schema_registry import Registry


class OutOfStep(TransientError):
    """The database's offsets are behind the consumer's."""


class SettingsChanged(OutOfStep):
    """A model has other settings than those that its records were decoded with, or was removed."""


@dataclass
class PollResult:
    """The result of one poll: a batch for each model, and the offsets that it covers."""

    batches: dict[int, Batch] = field(default_factory=dict)
    spans: dict[TopicPartition, tuple[Position, int]] = field(default_factory=dict)


class Ingestion:
    """Decodes polled records for every model that reads their topic, and commits them to the ledger."""

    def __init__(
        self,
        database: Database,
        models: Sequence[Model],
        counts: Counter[tuple[str, str]],
        registry: Registry | None = None,
        wakes: Mapping[str, int] | None = None,
    ) -> None:
        """`wakes` counts each model's changes in the database. Without it, every check covers every model."""
        self._database, self._counts, self._wakes = database, counts, wakes
        self._checked: dict[str, int] = {}  # the counts at the last check
        self._models = {model.id: model for model in models}
        self.routes: dict[str, dict[int, Route]] = {}
        self._filtered: set[tuple[int, str]] = set()
        for model in models:
            for feed, topic in topics_of(model.settings).items():
                if model.settings.reading(feed).where:
                    self._filtered.add((model.id, feed))
                route = Route(model.settings, model.field_names, feed, registry)
                self.routes.setdefault(topic, {})[model.id] = route

    def starting_position(
        self, partition: TopicPartition, extent: Extent, refresh_extent: Callable[[], Extent]
    ) -> Position:
        """Return where to start reading a partition.

        If records were lost, fire an alert and start at the first left.
        """
        first, offsets = Position(extent.topic_id, extent.first), []
        with self._database.transaction() as connection:
            self._check_settings(connection, self.routes[partition.topic])
            for model_id in self.routes[partition.topic]:
                stored = lock_position(connection, model_id, partition, first)
                if stored.offset > extent.end:  # perhaps only because the last owner read on after the sample
                    extent = refresh_extent()
                if loss := _describe_loss(partition, stored, extent):
                    where = f"{partition.topic}/{partition.partition}@{stored.offset}"
                    fire(connection, model_id, "events_lost", where, OperationalAlert("critical", loss))
                    reset_position(connection, model_id, partition, first)
                elif stored.topic_id != extent.topic_id:  # the brokers began or ceased to give ids
                    reset_position(connection, model_id, partition, Position(extent.topic_id, stored.offset))
                offsets.append(first.offset if loss else stored.offset)
        return Position(extent.topic_id, min(offsets))

    def decode(self, partition: TopicPartition, records: Sequence[Any], polled: PollResult) -> None:
        """Add all of the records to `polled`, or none if the schema registry is unavailable."""
        routes = self.routes[partition.topic]
        decoded = {model_id: route.batch(records) for model_id, route in routes.items()}
        for model_id, (events, rejections) in decoded.items():
            batch = polled.batches.setdefault(model_id, Batch())
            batch.of(routes[model_id].feed).extend(events)
            batch.rejections += rejections

    def commit(self, polled: PollResult) -> None:
        """Write the events, rejections and offsets in one transaction."""
        with self._database.transaction() as connection:
            topics = {partition.topic for partition in polled.spans}
            self._check_settings(connection, {model_id for topic in topics for model_id in self.routes[topic]})
            batches = sorted(polled.batches.items())
            batch_ids = [write_batch(connection, model_id, batch) for model_id, batch in batches]
            for partition, (start, end) in sorted(polled.spans.items()):
                _move(connection, self.routes[partition.topic], partition, start, end)
            # Last, because all workers write to the same row.
            for (model_id, batch), batch_id in zip(batches, batch_ids, strict=True):
                record_intake(connection, model_id, batch, batch_id)
                for feed, usable in (("scores", batch.scores), ("labels", batch.labels)):
                    if usable and (model_id, feed) in self._filtered:
                        record_match(connection, model_id, feed)
        for model_id, batch in batches:
            for kind, events in (("scores", batch.scores), ("labels", batch.labels), ("rejected", batch.faulty)):
                self._counts[self._models[model_id].name, kind] += len(events)

    def check(self, read_to: Mapping[TopicPartition, Position]) -> None:
        """Raise if a model has other settings by now, or if its stored offsets have moved back, as after a restore."""
        wakes = dict(self._wakes or {})
        changed = {
            model.id
            for model in self._models.values()
            if self._wakes is None or wakes.get(model.name) != self._checked.get(model.name)
        }
        if changed:
            with self._database.transaction() as connection:
                self._check_settings(connection, changed)
                for partition, at in sorted(read_to.items()):
                    _move(connection, sorted(changed & self.routes[partition.topic].keys()), partition, at, at.offset)
        self._checked = wakes

    def _check_settings(self, connection: Connection, model_ids: Iterable[int]) -> None:
        for model_id in sorted(model_ids):
            hold_settings(connection, self._models[model_id])


def _move(
    connection: Connection, model_ids: Iterable[int], partition: TopicPartition, start: Position, end: int
) -> None:
    for model_id in model_ids:
        if not move_position(connection, model_id, partition, start, end):
            raise OutOfStep(f"the stored offsets of {partition.topic!r} moved back; reading from them")


def hold_settings(connection: Connection, known: Model) -> None:
    """Raise if a model's settings have changed, and keep them from changing until the transaction ends."""
    hold_off_erasure(connection, known.id)
    found = find_model(connection, known.name)
    if found is None or (found.id, found.settings) != (known.id, known.settings):
        raise SettingsChanged(f"the settings of {known.name} have changed in the database")


def _describe_loss(partition: TopicPartition, stored: Position, extent: Extent) -> str | None:
    place = f"partition {partition.partition} of the topic {partition.topic}"
    if stored.topic_id and extent.topic_id and stored.topic_id != extent.topic_id:
        loss = f"The topic was deleted and made again: whatever {place} held from offset {stored.offset} on is gone."
    elif stored.offset < extent.first:
        loss = f"Offsets {stored.offset} to {extent.first - 1} of {place} were deleted before they were read."
    elif stored.offset > extent.end:
        loss = f"Offsets {extent.end} to {stored.offset - 1} of {place} were read, but the broker no longer has them."
    else:
        return None
    return f"{loss} Reading carries on from the first record there is. Load what is missing with `coverwatch replay`."

"""Reading a model's files and topics without storing anything, to show how they would be read."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec

from coverwatch_monitor.checks.registry import findings
from coverwatch_monitor.checks.sampler import Sampler
from coverwatch_monitor.settings.events import EVENT_TYPES, Event
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import to_datetime
from coverwatch_shared.errors import InvalidEvent
from coverwatch_storage.ledger.events import Events
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_streaming.decoding.field_mapping import TIME_FIELDS
from coverwatch_streaming.files.loading import Tally
from coverwatch_streaming.files.prescan import Survey
from coverwatch_streaming.files.rows import Row
from coverwatch_streaming.files.source import FileSource
from coverwatch_streaming.kafka.deserializer import Deserializer, registry_of
from coverwatch_streaming.kafka.routes import Route, position_of
from coverwatch_streaming.kafka.sampling import sample_topic
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.sources.chunks import Unfinished
from coverwatch_streaming.sources.names import name_of
from coverwatch_streaming.sources.polling import Access

Decoded = tuple[Events, list[Rejection], int]  # with the number of records that were skipped
TOPIC_RECORDS = 2000
_EVENTS_SHOWN, _SOURCE_ROWS = 3, 100_000
# What users call the fields that the ledger names otherwise.
_SHOWN_AS = {"loan_id": "id", "is_default": "default", "tape_status": "status", "attributes": "fields"}


@dataclass
class Preview:
    """How one file or topic would be read: its counts, its first events and its problems."""

    source: str
    feed: Feed
    tally: Tally = field(default_factory=Tally)
    events: list[dict[str, Any]] = field(default_factory=list)  # the first few, as they would be stored
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Trial:
    """A dry run of one model's input. It previews each source, and samples the loans to look for mistakes."""

    def __init__(self, settings: ModelSettings) -> None:
        self._settings, self._fields = settings, list(settings.attributes)
        self._sampler, self._is_whole = Sampler(settings, self._fields), True

    def of_file(self, source: FileSource) -> Preview:
        preview = Preview(Path(source.name).name, source.feed, notes=list(source.notes))
        self._take(preview, source.batches(self._fields))
        return preview

    def of_topic(self, kafka: KafkaSettings, topic: str, feed: Feed) -> Preview:
        messages, partitions, offsets = sample_topic(kafka, topic, TOPIC_RECORDS)
        extent = "all" if len(messages) >= offsets else f"the first and last {len(messages):,}"
        preview = Preview(f"topic {topic} ({extent} of {offsets:,} records in {partitions} partitions)", feed)
        route = Route(self._settings, self._fields, feed, registry_of(kafka), topic)
        self._take(preview, [decoded(route, messages)])
        self._is_whole &= len(messages) >= offsets
        survey = Survey(self._settings, feed, None).observe(message_rows(route.reader, messages))
        preview.problems, preview.notes = survey.misreadings(), survey.notes()
        return preview

    def of_source(self, access: Access, feed: Feed) -> Preview:
        preview = Preview(name_of(self._settings.polled[feed]), feed)
        with closing(access.read(self._settings, self._fields, feed, {})) as chunks:
            try:
                for chunk in chunks:
                    self._take(preview, [(chunk.events, chunk.rejections, chunk.skipped)])
                    if preview.tally.usable + preview.tally.rejected >= _SOURCE_ROWS:
                        preview.source += " (its first rows)"
                        self._is_whole = False
                        break
            except Unfinished:
                preview.notes.append(f"{feed}: a file is left for later, as it may still be being written")
        return preview

    def mistakes(self) -> list[str]:
        """Return warnings of likely input mistakes in the sources previewed so far."""
        sample = self._sampler.sample
        if not self._is_whole:  # parts of two feeds have few loans in common
            sample = replace(sample, loans=[], histories={}, orphans=[], unscored={})
        return [found.message for found in findings(sample, self._settings)]

    def _take(self, preview: Preview, batches: Iterable[Decoded]) -> None:
        for batch in batches:
            events = add_to(self._sampler, preview.tally, preview.feed, batch)
            preview.events += [
                self._described(preview.feed, one) for one in events[: _EVENTS_SHOWN - len(preview.events)]
            ]

    def _described(self, feed: Feed, event: Event) -> dict[str, Any]:
        task = self._settings.conformal
        names = _SHOWN_AS | {"pd": task.headline}
        described = {names.get(name, name): value for name, value in event._asdict().items()}
        if feed == "reference":
            del described["id"]
            if described["weight"] is None:
                del described["weight"]
        for name in described.keys() & set(TIME_FIELDS):
            described[name] = described[name] and to_datetime(described[name], self._settings.calendar.zone)
        if (value := described.pop("value", None)) is not None:
            described |= {"default": None, task.outcome_field: task.classes[int(value)] if task.classes else value}
        values = dict(zip(self._fields, msgspec.json.decode(described.pop("fields", b"[]")), strict=False))
        return described | ({} if feed == "labels" else {name: values.get(name) for name in self._fields})


def decoded(route: Route, messages: Sequence[Any]) -> Decoded:
    events, rejections = route.batch(messages)
    return events, rejections, len(messages) - len(events) - len(rejections)


def add_to(sampler: Sampler, tally: Tally, feed: Feed, batch: Decoded) -> list[Event]:
    """Count a batch, offer it to the sampler, and return its events."""
    events, rejections, skipped = batch
    tally.add(len(events), rejections, skipped)
    records: list[Any] = list(map(EVENT_TYPES[feed]._make, events.tuples()))
    sampler.add(records)
    for rejection in rejections:
        if rejection.is_unscored and feed == "scores":
            sampler.add_unscored(rejection.loan or "", rejection.event_at or 0)
    return records


def message_rows(deserializer: Deserializer, messages: Iterable[Any]) -> Iterator[Row]:
    """Yield Kafka messages as rows like a file's, with the error in place of any that cannot be read."""
    for message in messages:
        try:
            yield Row(position_of(message), deserializer.read(message.value, message))
        except InvalidEvent as error:
            yield Row(position_of(message), error)

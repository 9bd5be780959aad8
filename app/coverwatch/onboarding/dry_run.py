"""Reading a model's files and topics without storing anything, to show how they would be read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from coverwatch.onboarding.account_sampling import AccountSampler
from coverwatch.onboarding.sampling import Sampler
from coverwatch_monitor.data.samples import Sample, SampledLoan
from coverwatch_monitor.input_checks import likely_mistakes, reference_mistakes
from coverwatch_monitor.settings.events import Event, Label, ReferenceRow
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import to_datetime
from coverwatch_monitor.value_checks import ValueSampler, value_mistakes
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_storage.queries.samples import SAMPLE_LOANS
from coverwatch_streaming.decoding.errors import InvalidEvent
from coverwatch_streaming.decoding.field_mapping import TIME_FIELDS
from coverwatch_streaming.files.loading import Tally
from coverwatch_streaming.files.prescan import Survey
from coverwatch_streaming.files.rows import Row
from coverwatch_streaming.files.source import FileSource
from coverwatch_streaming.kafka.deserializer import Deserializer, registry_of
from coverwatch_streaming.kafka.routes import Route, position_of
from coverwatch_streaming.kafka.sampling import sample_topic
from coverwatch_streaming.kafka.settings import KafkaSettings

TOPIC_RECORDS = 2000
_EVENTS_SHOWN = 3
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
        self._sampler = AccountSampler(settings) if settings.is_repeated else Sampler(settings)
        self._values = {feed: ValueSampler(self._fields, SAMPLE_LOANS) for feed in ("reference", "scores")}

    def of_file(self, source: FileSource) -> Preview:
        preview = Preview(Path(source.name).name, source.feed, notes=list(source.notes))
        events = self._watched(preview, source.events(self._fields))
        if source.feed == "reference":
            preview.notes += self._reference_mistakes(events)
        else:
            for event in events:
                self._sampler.add(event)
        return preview

    def of_topic(self, kafka: KafkaSettings, topic: str, feed: Feed) -> Preview:
        messages, partitions, offsets = sample_topic(kafka, topic, TOPIC_RECORDS)
        extent = "all" if len(messages) >= offsets else f"the first and last {len(messages):,}"
        preview = Preview(f"topic {topic} ({extent} of {offsets:,} records in {partitions} partitions)", feed)
        route = Route(self._settings, self._fields, feed, registry_of(kafka), topic)
        for event in self._watched(preview, route.events(messages)):
            if len(messages) >= offsets:  # two topics' samples would have few loans in common
                self._sampler.add(event)
        survey = Survey(self._settings, feed, None).observe(message_rows(route.reader, messages))
        preview.problems, preview.notes = survey.misreadings(), survey.notes()
        return preview

    def mistakes(self) -> list[str]:
        """Return warnings of likely input mistakes in the sources previewed so far."""
        of_values = value_mistakes(self._settings, self._values["reference"].loans, self._values["scores"].loans)
        return likely_mistakes(self._sampler.sample, self._settings) + of_values

    def _watched(self, preview: Preview, events: Iterable[Event | Rejection | None]) -> Iterator[Any]:
        """Yield the usable events, while counting all of them into the preview."""
        for event in events:
            preview.tally.count(event)
            if isinstance(event, Event):
                if len(preview.events) < _EVENTS_SHOWN:
                    preview.events.append(self._described(preview.feed, event))
                if not isinstance(event, Label):
                    self._values[preview.feed].add(event.attributes)
                yield event

    def _reference_mistakes(self, rows: Iterable[Any]) -> list[str]:
        loans, labelled = reference_loans(rows, self._settings, SAMPLE_LOANS)
        return reference_mistakes(Sample(loans, is_reference=True), labelled, self._settings)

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


def reference_loans(rows: Iterable[ReferenceRow], settings: ModelSettings, most: int) -> tuple[list[SampledLoan], int]:
    """Return an even sample of a reference's accepted loans with an outcome, and how many there are."""
    only_defaults, known = settings.label_feed == "defaults_only", []
    for row in rows:
        if row.accepted and row.weight != 0 and row.excluded is None and (row.is_default is not None or only_defaults):
            scored_at, dated = row.scored_at, row.defaulted_at or (row.observed_at if only_defaults else None)
            is_late = bool(
                scored_at and dated and dated > settings.horizon_span.after(scored_at, settings.calendar.zone)
            )
            known.append((row.pd, bool(row.is_default) and not is_late, row.weight or 1))
    loans = [
        SampledLoan("", None, pd, True, [(None, bad)], weight=weight)
        for pd, bad, weight in known[:: 1 + len(known) // most]
    ]
    return loans, len(known)


def message_rows(deserializer: Deserializer, messages: Iterable[Any]) -> Iterator[Row]:
    """Yield Kafka messages as rows like a file's, with the error in place of any that cannot be read."""
    for message in messages:
        try:
            yield Row(position_of(message), deserializer.read(message.value, message))
        except InvalidEvent as error:
            yield Row(position_of(message), error)

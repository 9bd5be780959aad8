"""Decoding a record from a topic or a file into a row of the ledger."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import msgspec

from coverwatch_monitor.settings.events import NOT_BOOKED, Event, Label, ReferenceRow, Score
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.limits import LONGEST_JOINED_ID_BYTES
from coverwatch_shared.probabilities import PdReader
from coverwatch_shared.values import (
    read_attribute,
    read_id,
    read_weight,
)
from coverwatch_streaming.decoding.attributes import AttributePacker
from coverwatch_streaming.decoding.dialect import Dialect
from coverwatch_streaming.decoding.envelopes import Envelopes
from coverwatch_streaming.decoding.field_mapping import KAFKA_KEY, Layout, Read, lookup
from coverwatch_streaming.decoding.json_events import Record
from coverwatch_streaming.decoding.labels import LabelReader
from coverwatch_streaming.decoding.parsers import vocabulary
from coverwatch_streaming.decoding.parsers.timestamps import TimeReader
from coverwatch_streaming.decoding.parsers.vocabulary import Decision
from coverwatch_streaming.decoding.predictions import PredictionReader


class Decoder:
    """Decodes the records of one model's feed from one source."""

    def __init__(
        self,
        settings: ModelSettings,
        field_names: list[str],
        feed: Feed,
        columns: Collection[str] | None = None,
        dialect: Dialect | None = None,
    ) -> None:
        self.feed, self.layout, self.dialect = feed, Layout(settings, feed, columns), dialect or Dialect()
        self.settings = settings
        reading, self._path = self.layout.reading, self.layout.path
        self._read, self._flat = self.layout.read, self.layout.is_flat
        self._has_ids = all(map(self.layout.has, self.layout.id_paths))
        self._decimal = reading.decimal or self.dialect.decimal

        order = reading.date_order or self.dialect.date_order
        self.times = TimeReader(settings.calendar.zone, order, reading.time_format)
        self._time = self.times.read
        self.pds = PdReader(msgspec.to_builtins(reading.pd_scale), reading.no_score_values, self._decimal)
        self._decision = vocabulary.decision_words(reading).read
        self._attribute = partial(read_attribute, decimal=self._decimal)
        self.labels = LabelReader(settings, self.layout, self.dialect.combined, self.times, self._decimal)

        self.attributes = AttributePacker(settings, field_names, self.layout, self.dialect)
        self._filters = [
            (
                self.layout.filters[name],
                {vocabulary.word_of(word) for word in (one if isinstance(one, tuple) else [one])},
            )
            for name, one in reading.where.items()
            if name not in self.dialect.absent_filters
        ]
        self.filter_paths = [path for path, _ in self._filters]
        if self.dialect.debezium:
            reading = msgspec.structs.replace(reading, debezium=True)
        may_be_text = columns is not None and not self.dialect.debezium
        self.envelopes = Envelopes(reading, self.layout.time_paths, self.layout.all_paths, may_be_text)
        self._marks, self._opens_all = frozenset(self.envelopes.marks), bool(reading.debezium)
        label = self._tape_row if settings.label_feed == "tape" else self._outcome
        builders: dict[Feed, Callable[[Record], Event | None]] = {
            "scores": self._score,
            "labels": label,
            "reference": self.reference_row,
        }
        if not settings.has_pd:
            self._predictions = PredictionReader(settings.conformal, self.layout, self._attribute)
            builders |= {"labels": self._value_label, "reference": self._value_reference_row}
        self._has_pd = settings.has_pd
        self._outcome_field = settings.conformal.outcome_field
        self._build = builders[feed]
        if columns is None and feed != "labels" and self._has_pd and self.layout.pd_is_grade:
            self._build = lambda record: builders[feed](self._with_grade(record))

    def event_of(self, row: Record) -> Event | None:
        """Decode a row that `row_of` has returned."""
        return self._build(row)

    def is_bare(self, names: Collection[str]) -> bool:
        """Return whether a record with these fields needs no opening."""
        return not self._opens_all and self._marks.isdisjoint(names)

    def is_accepted(self, decision: Any) -> bool:
        return self._decision(decision) in (None, Decision.ACCEPTED)

    def no_loan(self, decision: Any) -> str | None:
        """Return why no loan is made, if the applicant is neither accepted nor declined."""
        meaning = self._decision(decision)
        return str(meaning.value) if meaning is Decision.NOT_BOOKED or meaning is Decision.WITHDRAWN else None

    def row_of(self, record: Record) -> Record | None:
        """Return the row inside any envelope, or None if it is a skipped delete or does not match `input.where`."""
        row = record if self.is_bare(record) else self.envelopes.open(record)
        for path, wanted in self._filters:
            if row is None:
                break
            if (value := lookup(row, path)) is None:
                raise InvalidEvent("is missing, so input.where cannot tell whose event this is", field=path)
            row = row if self._read_path(value, path, vocabulary.word_of) in wanted else None
        return row

    def id_of(self, record: Record | None) -> str | None:
        """Return the loan id of an invalid event, if it can be read."""
        try:
            return None if record is None else self._id(self.row_of(record) or record)
        except InvalidEvent:
            return None

    def time_of(self, record: Record | None) -> int | None:
        """Return an invalid score's `scored_at` or an invalid label's `observed_at`, if it can be read."""
        name = "observed_at" if self.feed == "labels" else "scored_at"
        try:
            return None if record is None else self._read(self.row_of(record) or record, name, self._time)
        except InvalidEvent:
            return None

    def _with_grade(self, record: Record) -> Record:
        """Take a topic's grade from `pd` where it has no field of its own. A file's header settles that."""
        path = self._path["pd"]
        return record if lookup(record, path) is not None else record | {path: record.get("pd")}

    def _score(self, record: Record) -> Score:
        loan = self._id(record)
        scored_at = self._read(record, "scored_at", self._time)
        if scored_at is None:
            if self.times.is_never(written := lookup(record, self._path["scored_at"])):
                raise InvalidEvent("is in the future", written).of(self._path["scored_at"])
            raise InvalidEvent("is missing", field=self._path["scored_at"])
        accepted = self._read(record, "accepted", self.is_accepted)
        if self._has_pd:
            pd = self._read(record, "pd", self.pds.read)
        else:
            pd, outputs = self._predictions.outputs(record)
            record = record | outputs
        return Score(
            loan_id=loan,
            scored_at=scored_at,
            pd=pd,
            accepted=accepted,
            attributes=self.attributes.pack(record),
            no_loan=self._read(record, "accepted", self.no_loan),
        )

    def _value_label(self, record: Record) -> Label | None:
        loan, value = self._id(record), self._predictions.value(record)
        if value is None and not self.dialect.combined:
            raise InvalidEvent("is missing", field=self._path[self._outcome_field])
        if value is None:
            return None
        return Label(loan, is_default=False, observed_at=self._read(record, "observed_at", self._time), value=value)

    def _value_reference_row(self, record: Record) -> ReferenceRow:
        (headline, outputs), value = self._predictions.outputs(record), self._predictions.value(record)
        scored_at = self._read(record, "scored_at", self._time)
        accepted = self._read(record, "accepted", self.is_accepted)
        return ReferenceRow(
            scored_at=scored_at,
            pd=headline,
            observed_at=None,
            defaulted_at=None,
            accepted=accepted,
            no_loan=self._read(record, "accepted", self.no_loan),
            is_default=None if value is None else False,
            attributes=self.attributes.pack(record | outputs),
            value=value,
            weight=self._weight(record),
            loan_id=self._reference_id(record),
        )

    def _outcome(self, record: Record) -> Label | None:
        return self.labels.outcome(self._id(record), record)

    def _tape_row(self, record: Record) -> Label:
        return self.labels.tape_row(self._id(record), record)

    def reference_row(self, record: Record, packed: bytes | None = None) -> ReferenceRow | None:
        """Decode a row of a PD model's reference, whose attributes may have been packed already."""
        scored_at, pd = self._read(record, "scored_at", self._time), self._read(record, "pd", self.pds.read)
        if self.labels.is_scored_in_default(record, scored_at, pd):
            return None
        default, observed_at, defaulted_at, arrears_at = self.labels.of_reference(record, scored_at)
        default, excluded = self.labels.exit_of_reference(record, scored_at, default)
        accepted = self._read(record, "accepted", self.is_accepted)
        no_loan = None if accepted else self._read(record, "accepted", self.no_loan)
        if accepted and self.labels.was_never_booked(record, scored_at):
            accepted, no_loan = False, NOT_BOOKED
        return ReferenceRow(
            scored_at=scored_at,
            pd=pd,
            observed_at=observed_at,
            defaulted_at=defaulted_at,
            accepted=accepted,
            no_loan=no_loan,
            excluded=excluded,
            is_default=default,
            attributes=packed or self.attributes.pack(record),
            arrears_at=arrears_at,
            weight=self._weight(record),
            loan_id=self._reference_id(record),
        )

    def _weight(self, record: Record) -> float | None:
        name = self.settings.weight
        return None if name is None else self._read(record, name, partial(read_weight, decimal=self._decimal))

    def _reference_id(self, record: Record) -> str | None:
        """Return a reference row's id, if it has one. It serves only to erase the row."""
        try:
            return self._id(record) if self._has_ids else None
        except InvalidEvent:
            return None

    def _id(self, record: Record) -> str:
        paths = self.layout.id_paths
        try:
            if len(paths) == 1:
                return read_id(record.get(paths[0]) if self._flat else lookup(record, paths[0]))
            parts = [read_id(lookup(record, path)) for path in paths]
        except InvalidEvent as error:
            if error.cause == "is missing" and paths[0] not in record and not paths[0].startswith(KAFKA_KEY):
                error = InvalidEvent(
                    f'is missing: map your name for it under `fields`, or "{KAFKA_KEY}" for a Kafka key'
                )
            raise error.of(" and ".join(paths)) from None
        return self.joined_id(parts)

    def joined_id(self, parts: Sequence[str]) -> str:
        """Return the one id that the parts of a composite id make."""
        joined = "|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts)
        if len(joined.encode()) > LONGEST_JOINED_ID_BYTES:
            raise InvalidEvent(
                f"are longer than the limit of {LONGEST_JOINED_ID_BYTES:,} bytes",
                field=" and ".join(self.layout.id_paths),
            )
        return joined

    @staticmethod
    def _read_path(value: Any, path: str, reader: Callable[[Any], Read]) -> Read:
        try:
            return reader(value)
        except InvalidEvent as error:
            raise error.of(path) from None

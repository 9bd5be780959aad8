"""Decoding a record from a topic or a file into a row of the ledger."""

from collections.abc import Callable, Collection
from functools import partial
from operator import getitem
from typing import Any

import msgspec

from coverwatch_monitor.data.loans import Value
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_storage.ledger.write import Label, ReferenceRow, Score
from coverwatch_storage.models.field_names import NOT_RECORDED, FieldNames
from coverwatch_streaming.decoding.debezium import unless_unavailable
from coverwatch_streaming.decoding.dialect import Dialect
from coverwatch_streaming.decoding.envelopes import Envelopes
from coverwatch_streaming.decoding.errors import InvalidEvent
from coverwatch_streaming.decoding.field_mapping import KAFKA_KEY, Layout, Read, lookup
from coverwatch_streaming.decoding.json_events import Record
from coverwatch_streaming.decoding.labels import LabelReader
from coverwatch_streaming.decoding.limits import LONGEST_JOINED_ID_BYTES
from coverwatch_streaming.decoding.parsers import vocabulary
from coverwatch_streaming.decoding.parsers.probabilities import PdReader
from coverwatch_streaming.decoding.parsers.timestamps import TimeReader
from coverwatch_streaming.decoding.parsers.values import (
    Attributes,
    is_placeholder,
    read_attribute,
    read_id,
    read_name,
    read_version,
)
from coverwatch_streaming.decoding.predictions import PredictionReader

Event = Score | Label | ReferenceRow

_NO_FIELD = "\0"
_NOT_RECORDED = msgspec.Raw(NOT_RECORDED)
_encode_json = msgspec.json.Encoder().encode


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
        reading, self._path = self.layout.reading, self.layout.path
        self._read, self._flat = self.layout.read, self.layout.is_flat
        self._has_ids = all(map(self.layout.has, self.layout.id_paths))
        self._decimal = reading.decimal or self.dialect.decimal

        order = reading.date_order or self.dialect.date_order
        self._times = TimeReader(settings.calendar.zone, order, reading.time_format)
        self._time = self._times.read
        self._pd = PdReader(reading, self._decimal).read
        self._decision = vocabulary.decision_words(reading).read
        self._attribute = partial(read_attribute, decimal=self._decimal)
        self._labels = LabelReader(settings, self.layout, self.dialect.combined, self._times, self._decimal)

        # Fields that the settings no longer name keep their place in the array.
        self._field_names = [name if name in self.layout.attributes else None for name in field_names]
        added = field_names.added if isinstance(field_names, FieldNames) else {}
        self._dropped = [at for at, name in enumerate(self._field_names) if name is None]
        # An array's end implies a missing value for an original field, and no record for one that was added.
        self._shortest = max(
            (at + 1 for at, name in enumerate(field_names) if (name in added) != (at in self._dropped)), default=0
        )
        self._attribute_paths = [_NO_FIELD if name is None else self._path[name] for name in self._field_names]
        measures, names = (
            Attributes(unless_unavailable(read, reading), self._decimal) for read in (read_attribute, read_name)
        )
        self._readers = [measures if name in settings.measured_fields else names for name in self._field_names]
        self._missing = {read(word, ".") for word in reading.missing_values for read in (read_attribute, read_name)}
        self._numeric = [
            (at, settings.special_values.get(name, ()))
            for at, name in enumerate(self._field_names)
            if name is not None and name in self.dialect.numeric_fields
        ]
        self._versions = [at for at, name in enumerate(self._field_names) if name and name == settings.verbatim_field]
        self._filters = [
            (
                self.layout.filters[name],
                {vocabulary.word_of(word) for word in (one if isinstance(one, tuple) else [one])},
            )
            for name, one in reading.where.items()
            if name not in self.dialect.absent_filters
        ]
        if self.dialect.debezium:
            reading = msgspec.structs.replace(reading, debezium=True)
        may_be_text = columns is not None and not self.dialect.debezium
        self.envelopes = Envelopes(reading, self.layout.time_paths, self.layout.all_paths, may_be_text)
        self._marks, self._opens_all = self.envelopes.marks, bool(reading.debezium)
        label = self._tape_row if settings.label_feed == "tape" else self._outcome
        builders: dict[Feed, Callable[[Record], Event | None]] = {
            "scores": self._score,
            "labels": label,
            "reference": self._reference_row,
        }
        if not settings.has_pd:
            self._predictions = PredictionReader(settings.conformal, self.layout, self._attribute)
            builders |= {"labels": self._value_label, "reference": self._value_reference_row}
        self._has_pd, self._outcome_field, self._build = (
            settings.has_pd,
            settings.conformal.outcome_field,
            builders[feed],
        )
        if columns is None and feed != "labels" and self._has_pd and self.layout.pd_is_grade:
            self._build = lambda record: builders[feed](self._with_grade(record))

    def decode(self, record: Record) -> Event | None:
        """Return the record's event, or raise InvalidEvent.

        Return None if it is to be skipped, as another model's is.
        """
        if not (self._filters or self._opens_all) and record.keys().isdisjoint(self._marks):
            return self._build(record)
        row = self.row_of(record)
        return None if row is None else self._build(row)

    def row_of(self, record: Record) -> Record | None:
        """Return the row inside any envelope, or None if it is a skipped delete or does not match `input.where`."""
        is_bare = not self._opens_all and record.keys().isdisjoint(self._marks)
        row = record if is_bare else self.envelopes.open(record)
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

    def _with_grade(self, record: Record) -> Record:
        """Take a topic's grade from `pd` where it has no field of its own. A file's header settles that."""
        path = self._path["pd"]
        return record if lookup(record, path) is not None else record | {path: record.get("pd")}

    def _score(self, record: Record) -> Score:
        loan = self._id(record)
        scored_at = self._read(record, "scored_at", self._time)
        if scored_at is None:
            if self._times.is_never(written := lookup(record, self._path["scored_at"])):
                raise InvalidEvent("is in the future", written).of(self._path["scored_at"])
            raise InvalidEvent("is missing", field=self._path["scored_at"])
        accepted = self._read(record, "accepted", self._decision) is not False
        if self._has_pd:
            return loan, scored_at, self._read(record, "pd", self._pd), accepted, self._packed(record)
        headline, outputs = self._predictions.outputs(record)
        return loan, scored_at, headline, accepted, self._packed(record | outputs)

    def _value_label(self, record: Record) -> Label | None:
        loan, value = self._id(record), self._predictions.value(record)
        if value is None and not self.dialect.combined:
            raise InvalidEvent("is missing", field=self._path[self._outcome_field])
        if value is None:
            return None
        return loan, False, self._read(record, "observed_at", self._time), None, None, value, None, None, None

    def _value_reference_row(self, record: Record) -> ReferenceRow:
        (headline, outputs), value = self._predictions.outputs(record), self._predictions.value(record)
        scored_at, accepted = (
            self._read(record, "scored_at", self._time),
            self._read(record, "accepted", self._decision),
        )
        labelled = None if value is None else False
        attributes, loan = self._packed(record | outputs), self._reference_id(record)
        return scored_at, headline, None, None, accepted is not False, labelled, attributes, value, None, loan

    def _outcome(self, record: Record) -> Label | None:
        return self._labels.outcome(self._id(record), record)

    def _tape_row(self, record: Record) -> Label:
        return self._labels.tape_row(self._id(record), record)

    def _reference_row(self, record: Record) -> ReferenceRow | None:
        scored_at, pd = self._read(record, "scored_at", self._time), self._read(record, "pd", self._pd)
        if self._labels.is_scored_in_default(record, scored_at, pd):
            return None
        default, observed_at, defaulted_at, arrears_at = self._labels.of_reference(record, scored_at)
        accepted = self._read(record, "accepted", self._decision) is not False
        attributes, loan = self._packed(record), self._reference_id(record)
        return scored_at, pd, observed_at, defaulted_at, accepted, default, attributes, None, arrears_at, loan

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
        joined = "|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts)
        if len(joined.encode()) > LONGEST_JOINED_ID_BYTES:
            raise InvalidEvent(
                f"are longer than the limit of {LONGEST_JOINED_ID_BYTES:,} bytes", field=" and ".join(paths)
            )
        return joined

    def _packed(self, record: Record) -> bytes:
        find = record.get if self._flat else partial(lookup, record)
        try:
            values: list[Value] = list(map(getitem, self._readers, map(find, self._attribute_paths)))
        except (InvalidEvent, TypeError):  # once more, slowly, to name the field
            values = [
                self._read_path(find(path), path, reader.read)
                for path, reader in zip(self._attribute_paths, self._readers, strict=True)
            ]
        if self._missing:
            values = [None if value in self._missing else value for value in values]
        for position, special in self._numeric:
            if type(value := values[position]) is str and is_placeholder(value) and value not in special:
                values[position] = None
        for position in self._versions:
            values[position] = read_version(find(self._attribute_paths[position]), values[position])
        while len(values) > self._shortest and values[-1] is None:
            values.pop()
        if self._dropped:
            return _encode_json([_NOT_RECORDED if at in self._dropped else value for at, value in enumerate(values)])
        return _encode_json(values)

    @staticmethod
    def _read_path(value: Any, path: str, reader: Callable[[Any], Read]) -> Read:
        try:
            return reader(value)
        except InvalidEvent as error:
            raise error.of(path) from None

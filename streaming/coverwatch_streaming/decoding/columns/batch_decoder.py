"""Decoding a batch of records, which is how every source is read."""

from collections.abc import Iterable
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from coverwatch_monitor.arrays import Bools, Objects
from coverwatch_monitor.settings.events import EVENT_TYPES, PLAIN_LABEL_FIELDS, Time
from coverwatch_shared.errors import InvalidEvent
from coverwatch_storage.ledger.events import Events
from coverwatch_streaming.decoding.columns import fields
from coverwatch_streaming.decoding.columns.column import Column, combinations, objects
from coverwatch_streaming.decoding.columns.opening import Parsed, opened
from coverwatch_streaming.decoding.columns.records import Records
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.labels import closes_too_early
from coverwatch_streaming.decoding.parsers.vocabulary import LabelValue

# For fewer records, making columns costs more than it saves.
_FEWEST_FOR_COLUMNS = 50


class Decoded(NamedTuple):
    """A batch's events in order, and its errors by the record's place. The other records were skipped."""

    events: Events
    errors: dict[int, InvalidEvent]


def decode_batch(decoder: Decoder, parsed: Parsed) -> Decoded:
    """Decode in columns. A row with any value that is refused there is decoded alone, which words its error."""
    rows, places, errors = opened(decoder, parsed)
    batch = _Batch(decoder, rows)
    if len(rows) >= _FEWEST_FOR_COLUMNS:
        if decoder.feed == "labels":
            batch.decode_labels()
        elif decoder.settings.has_pd and decoder.feed == "scores":
            batch.decode_scores()
        elif decoder.settings.has_pd:
            batch.decode_reference()
    errors |= {int(places[at]): error for at, error in batch.decode_rest().items()}
    return Decoded(Events(batch.cells[:, ~batch.is_void]), dict(sorted(errors.items())))


class _Batch:
    """Fills in the events of some rows, which have been taken out of any envelope."""

    def __init__(self, decoder: Decoder, rows: Records) -> None:
        self._decoder, self._rows, self._path = decoder, rows, decoder.layout.path
        names = EVENT_TYPES[decoder.feed]._fields
        self.cells: Objects = np.empty((len(names), len(rows)), object)
        self._cells_of = dict(zip(names, self.cells, strict=True))  # views of `cells`
        self.is_void = np.zeros(len(rows), bool)  # skipped or rejected
        self._is_done = np.zeros(len(rows), bool)

    @cached_property
    def _columns(self) -> dict[str, Column]:
        return self._rows.columns_at(self._decoder.layout.all_paths)

    def decode_scores(self) -> None:
        decoder = self._decoder
        columns = {
            "loan_id": self._ids(),
            "scored_at": self._times("scored_at"),
            "pd": fields.pds(decoder.pds, self._columns[self._path["pd"]]),
            "accepted": fields.exactly(decoder.is_accepted, self._columns[self._path["accepted"]]),
            "attributes": self._attributes(),
        }
        if decoder.layout.reading.not_booked_values or decoder.layout.reading.withdrawn_values:
            columns["no_loan"] = fields.exactly(decoder.no_loan, self._columns[self._path["accepted"]])
        self._fill(columns)
        self._is_done = _none_refused(columns.values()) & _given(columns["scored_at"].values)

    def decode_reference(self) -> None:
        """Read the attributes in columns, and the few other fields by row: they are checked against each other."""
        packed = self._attributes()
        pairs = list(zip(self._rows.dicts(), packed.values, strict=True))
        rows = fields.each(lambda pair: self._decoder.reference_row(*pair), pairs)
        self.cells[:], self.is_void = self._fields_of(rows.values), ~_given(rows.values)
        self._is_done = _none_refused([packed, rows])

    def decode_labels(self) -> None:
        loans, has_no_id = self._ids()
        if self._decoder.settings.has_pd and self._decoder.labels.has_simple_outcomes:
            self._decode_simple_outcomes()
            self._is_done &= ~has_no_id
        if (left := ~self._is_done & ~has_no_id).any():
            self._decode_alike_labels(left)
        self._cells_of["loan_id"][:] = loans

    def decode_rest(self) -> dict[int, InvalidEvent]:
        """Decode the rows that are left one by one, and return their errors."""
        left, errors = np.flatnonzero(~self._is_done), {}
        for at, row in zip(left.tolist(), self._rows.take(left).dicts() if len(left) else (), strict=True):
            try:
                event = self._decoder.event_of(row)
            except InvalidEvent as error:
                event, errors[at] = None, error.detached()
            self.cells[:, at], self.is_void[at] = event, event is None
        return errors

    def _decode_simple_outcomes(self) -> None:
        """Decode the labels that say good or default, with their plain fields."""
        word = fields.exactly(self._decoder.labels.read_word, self._columns[self._path["default"]])
        default, good = (np.equal(word.values, objects([kind])) for kind in (LabelValue.DEFAULT, LabelValue.GOOD))
        columns, defaulted_at = {"observed_at": self._times("observed_at")}, self._times("defaulted_at")
        for name, reader in self._decoder.labels.plain_readers.items():
            column = self._columns[self._path[name]]
            if not column.passing(lambda value: value is None).all():
                is_time = PLAIN_LABEL_FIELDS[name] is Time
                columns[name] = self._times(name) if is_time else fields.exactly(reader, column)
        self._fill(columns)
        self._cells_of["is_default"][:] = default
        self._cells_of["defaulted_at"][default] = defaulted_at.values[default]
        self._is_done = (default | good) & _none_refused([defaulted_at, *columns.values()])
        if "closed_at" in columns and "scored_at" in self._path:
            scored_at, closed_at = self._times("scored_at"), columns["closed_at"].values
            dated = _given(closed_at) & _given(scored_at.values)
            self._is_done[dated] &= ~closes_too_early(closed_at[dated], scored_at.values[dated])
            self._is_done &= ~scored_at.refused

    def _decode_alike_labels(self, chosen: Bools) -> None:
        """Decode one of each group of labels that differ only in their ids, as most of a tape's rows do."""
        at = np.flatnonzero(chosen)
        firsts, groups = combinations([self._columns[path].where(chosen) for path in self._path.values()])
        labels, refused = fields.each(self._decoder.event_of, self._rows.take(at[firsts]).dicts())
        self.cells[:, at] = self._fields_of(labels)[:, groups]
        self._is_done[at], self.is_void[at] = ~refused[groups], ~_given(labels)[groups]

    def _fill(self, columns: dict[str, fields.Read]) -> None:
        for name, read in columns.items():
            self._cells_of[name][:] = read.values

    def _fields_of(self, events: Objects) -> Objects:
        blank = [None] * len(self.cells)
        values = chain.from_iterable([event or blank for event in events])
        return np.fromiter(values, object, len(events) * len(blank)).reshape(-1, len(blank)).T

    def _attributes(self) -> fields.Read:
        packer, count = self._decoder.attributes, len(self._rows)
        columns = [fields.attributes(reader, self._columns[reader.path]) for reader in packer.readers]
        packed = objects(packer.pack_columns([read.values for read in columns], count))
        return fields.Read(packed, ~np.broadcast_to(_none_refused(columns), count))

    def _ids(self) -> fields.Read:
        parts = [fields.ids(self._columns[path]) for path in self._decoder.layout.id_paths]
        if len(parts) == 1:
            return parts[0]
        whole = _none_refused(parts)
        loans, refused = np.empty(len(whole), object), ~whole
        each_loan = list(zip(*(part.values[whole] for part in parts), strict=True))
        loans[whole], refused[whole] = fields.each(self._decoder.joined_id, each_loan)
        return fields.Read(loans, refused)

    def _times(self, name: str) -> fields.Read:
        return fields.times(self._decoder.times, self._columns[self._path[name]])


def _none_refused(columns: Iterable[fields.Read]) -> Bools:
    return np.logical_not(np.any([read.refused for read in columns], axis=0))  # type: ignore[no-any-return]


def _given(values: Objects) -> Bools:
    return np.not_equal(values, objects([None]))

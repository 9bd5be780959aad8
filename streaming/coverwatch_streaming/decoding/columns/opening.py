"""Taking many records out of their envelopes, and leaving out those that are not the model's."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from coverwatch_monitor.arrays import Ints
from coverwatch_shared.errors import InvalidEvent
from coverwatch_streaming.decoding.columns.column import combinations, objects
from coverwatch_streaming.decoding.columns.records import RecordList, Records
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.json_events import Record

# A table's records, or what parsing each line or message gave.
Parsed = Records | Sequence[Record | InvalidEvent]


class Opened(NamedTuple):
    """The rows that are the model's, their places among all the records, and the errors by place."""

    rows: Records
    places: Ints
    errors: dict[int, InvalidEvent]


def opened(decoder: Decoder, parsed: Parsed) -> Opened:
    """Return what `decoder.row_of` gives for each record."""
    records, places, errors = (
        Opened(parsed, np.arange(len(parsed)), {}) if isinstance(parsed, Records) else _sorted_out(parsed)
    )
    if not decoder.is_bare(records.names):
        rows, kept, refused = _sorted_out([_row_of(decoder, record) for record in records.dicts()])
    elif decoder.filter_paths:
        firsts, groups = combinations([records.column(path) for path in decoder.filter_paths])
        verdicts = [_row_of(decoder, record) for record in records.take(firsts).dicts()]
        _, wanted, failed = _sorted_out(verdicts)
        rows = records.take(kept := np.flatnonzero(np.isin(groups, wanted)))
        refused = {at: failed[groups[at]] for at in np.flatnonzero(np.isin(groups, list(failed))).tolist()}
    else:
        return Opened(records, places, errors)
    return Opened(rows, places[kept], errors | {int(places[at]): error for at, error in refused.items()})


def _row_of(decoder: Decoder, record: Record) -> Record | InvalidEvent | None:
    try:
        return decoder.row_of(record)
    except InvalidEvent as error:
        return error.detached()


def _sorted_out(found: Sequence[Record | InvalidEvent | None]) -> Opened:
    if set(map(type, found)) == {dict}:
        return Opened(RecordList(cast(list[Record], found)), np.arange(len(found)), {})
    is_record = np.fromiter(map(dict.__instancecheck__, found), bool, len(found))
    others = ((at, found[at]) for at in np.flatnonzero(~is_record).tolist())
    errors = {at: error for at, error in others if isinstance(error, InvalidEvent)}
    return Opened(RecordList(objects(found)[is_record].tolist()), np.flatnonzero(is_record), errors)

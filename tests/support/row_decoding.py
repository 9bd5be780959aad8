"""Decoding one record at a time: the slow twin that the product's batches are compared with."""

from pathlib import Path

from coverwatch_shared.errors import InvalidEvent
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.files.reading import read_rows
from coverwatch_streaming.files.source import _request, rejection_of


def decode(decoder, record):
    """The record's event, or None if it is skipped. It raises InvalidEvent."""
    if isinstance(record, InvalidEvent):
        raise record
    row = decoder.row_of(record)
    return None if row is None else decoder.event_of(row)


def file_events(source, field_names):
    """For each row its event, its rejection or None, once the file's batches are seen to hold the same."""
    decoder, found = Decoder(source.settings, field_names, source.feed, source.columns, source.dialect), []
    for row in read_rows(source.path, _request(source.settings, source.feed), source.name):
        try:
            found.append(decode(decoder, row.record))
        except InvalidEvent as error:
            found.append(rejection_of(decoder, Path(source.name).name, row, error, source.digest))
    _assert_same(found, source.batches(field_names))
    return found


def topic_events(route, messages):
    """The same for Kafka records."""
    found, messages = [], list(messages)
    for message in messages:
        record = route._parsed(message)
        try:
            found.append(decode(route.decoder, record))
        except InvalidEvent as error:
            found.append(route._rejection(message, record, error))
    _assert_same(found, [route.batch(messages)])
    return found


def _assert_same(found, batches):
    batches = list(batches)
    assert [tuple(one) for one in found if isinstance(one, tuple)] == [one for b in batches for one in b[0].tuples()]
    assert [one.reason for one in found if isinstance(one, Rejection)] == [one.reason for b in batches for one in b[1]]

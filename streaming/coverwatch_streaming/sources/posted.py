"""Events that were posted over HTTP."""

from typing import NamedTuple

import msgspec

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.input import Feed
from coverwatch_shared.errors import InvalidEvent
from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.events import Batch
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_storage.models.records import load_model
from coverwatch_streaming.decoding.columns.batch_decoder import decode_batch
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.json_events import Record, as_record, parse_json
from coverwatch_streaming.files.rows import Row
from coverwatch_streaming.files.source import rejection_of
from coverwatch_streaming.sources.names import HTTP
from coverwatch_streaming.sources.storing import store

MOST_EVENTS = 10_000


class _Wrapped(msgspec.Struct):
    events: list[msgspec.Raw] | None = None


class Stored(NamedTuple):
    """What became of a request's events."""

    batch: Batch
    rejected: dict[int, Rejection]  # by place in the request
    skipped: int


def store_posted(database: Database, name: str, feed: Feed, body: bytes, *, is_lines: bool) -> Stored:
    """Decode and store the events in a request's body. They are committed when this returns."""
    payloads = [line for line in body.splitlines() if line.strip()] if is_lines else _split(body)
    if len(payloads) > MOST_EVENTS:
        raise UsageError(f"the request has {len(payloads):,} events: send at most {MOST_EVENTS:,} at once")
    with database.session() as connection:
        model = load_model(connection, name)
        decoder, records = Decoder(model.settings, model.field_names, feed), list(map(_parsed, payloads))
        events, errors = decode_batch(decoder, records)
        # The position is the same for all, so that an event which is sent again is set aside once.
        rows = {at: Row("a request", records[at], payloads[at].decode(errors="surrogateescape")) for at in errors}
        rejected = {at: rejection_of(decoder, HTTP, rows[at], error) for at, error in errors.items()}
        with connection.transaction():
            batch = store(connection, model, feed, events, list(rejected.values()))
    return Stored(batch, rejected, len(payloads) - len(events) - len(errors))


def _split(body: bytes) -> list[bytes]:
    """Return each event of a JSON array, or of an object's `events`. Any other object is one event."""
    try:
        found = msgspec.json.decode(body, type=list[msgspec.Raw] | _Wrapped)
    except (msgspec.MsgspecError, RecursionError, UnicodeError):
        raise UsageError(
            "the body is not a JSON array of events: send one, with null for a missing number. For one event on each "
            "line, set the content type to application/x-ndjson"
        ) from None
    events = found.events if isinstance(found, _Wrapped) else found
    return [body] if events is None else list(map(bytes, events))


def _parsed(payload: bytes) -> Record | InvalidEvent:
    try:
        return as_record(parse_json(payload))
    except InvalidEvent as error:
        return error.detached()

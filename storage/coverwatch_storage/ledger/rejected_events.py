"""Events that could not be used. Each is kept with its reason, so that it can be tried again."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from coverwatch_monitor.settings.input import Feed
from coverwatch_shared.probabilities import NO_SCORE
from coverwatch_storage.db.connection import Connection, copy_rows, one, optional_datetime
from coverwatch_storage.ledger.erasure import id_hash

# Only the beginning of an oversized event is kept, which is enough to identify its source.
_WHOLE_UP_TO_BYTES, _BEGINNING_BYTES = 1_048_576, 65_536
_COLUMNS = {
    **{"digest": "bytea", "feed": "text", "source": "text", "position": "text", "reason": "text", "cause": "text"},
    **{"payload": "text", "raw_payload": "bytea", "context": "bytea", "file_digest": "bytea", "id_hash": "bytea"},
    **{"event_at": "timestamptz", "row_digest": "bytea"},
}
_PAGE_ROWS, _PAGE_BYTES = 10_000, 32 * 2**20
HAS_WORDS = "(strpos(lower(reason), lower(%(words)s)) > 0 OR strpos(lower(cause), lower(%(words)s)) > 0)"

# When the event `e` is the one that the rejection `r` of the same loan stood for. An account has many scores and a
# tape many rows, so there the time must agree too.
_IS_PER_LOAN = "NOT (SELECT repeated FROM coverwatch.models WHERE id = %(model)s)"
_SAME_EVENT = {
    "scores": f"e.scored_at = r.event_at OR {_IS_PER_LOAN}",
    "labels": f"""e.observed_at = r.event_at
        OR r.event_at IS NULL AND e.is_default IS NOT NULL AND e.tape_status IS NULL AND {_IS_PER_LOAN}""",
}
# A locked row is being deleted by another writer, and waiting for it could deadlock.
_DELETE = "DELETE FROM coverwatch.rejected_events WHERE id = ANY (ARRAY({} FOR UPDATE SKIP LOCKED))"


@dataclass(frozen=True)
class Rejection:
    """An unusable event, with where it came from and why it was rejected."""

    feed: Feed
    source: str
    position: str
    reason: str
    cause: str
    payload: bytes | None
    context: bytes | None = None  # what a retry needs beside the payload; None if there can be none
    loan: str | None = None  # its id, if that much could be read
    event_at: int | None = None  # a score's `scored_at` or a label's `observed_at`, likewise
    file_digest: bytes | None = None

    @property
    def is_unscored(self) -> bool:
        """Whether it is no fault, but an applicant whom the model gave no score."""
        return self.cause.endswith(NO_SCORE)


def write_unscored(connection: Connection, model_id: int, applicants: Sequence[Rejection]) -> None:
    """Store the ids and times of applicants who got no score."""
    connection.execute(
        """
        INSERT INTO coverwatch.unscored SELECT %s, * FROM unnest(%s::text[], %s::timestamptz[]) ORDER BY 2, 3
        ON CONFLICT DO NOTHING
        """,
        [model_id, [one.loan for one in applicants], [optional_datetime(one.event_at) for one in applicants]],
    )


def write_rejections(connection: Connection, model_id: int, rejections: Iterable[Rejection]) -> None:
    """Store rejected events, skipping any that are already stored."""
    declared = ", ".join(f"{name} {kind}" for name, kind in _COLUMNS.items())
    connection.execute(
        f"CREATE TEMP TABLE IF NOT EXISTS new_rejections ({declared}) ON COMMIT DELETE ROWS; DELETE FROM new_rejections"
    )
    copy_rows(connection, "new_rejections", _COLUMNS, map(_row, rejections))
    connection.execute(
        f"""
        INSERT INTO coverwatch.rejected_events (model_id, {", ".join(_COLUMNS)})
        SELECT %s, * FROM new_rejections ON CONFLICT DO NOTHING
        """,
        [model_id],
    )


def forget_file(connection: Connection, model_id: int, feed: Feed, file_digest: bytes) -> None:
    """Delete a file's rejected events before the file is read again. Those erased or dismissed must not come back."""
    found = """
        SELECT id FROM coverwatch.rejected_events
        WHERE (model_id, feed, file_digest) = (%s, %s, %s) AND reason <> 'erased' AND dismissed_at IS NULL
    """
    connection.execute(_DELETE.format(found), [model_id, feed, file_digest])


def clear_mended(connection: Connection, model_id: int, feed: Feed, events: str, loans: Sequence[str] = ()) -> None:
    """Delete the rejections of the events in `events`, which is a table or a subquery. That may use `loans`."""
    of_feed = "FROM coverwatch.rejected_events r WHERE model_id = %(model)s AND feed = %(feed)s AND id_hash IS NOT NULL"
    parameters = {"model": model_id, "feed": feed, "loans": list(loans)}
    if not one(connection, f"SELECT EXISTS (SELECT {of_feed})", parameters)[0]:
        return
    mended = f"""
        SELECT own.id FROM {events} e, LATERAL (
            SELECT r.id {of_feed} AND id_hash = sha256(convert_to(e.loan_id, 'UTF8')) AND reason <> 'erased'
                AND ({_SAME_EVENT[feed]})
            OFFSET 0
        ) own
    """
    found = f"SELECT id FROM coverwatch.rejected_events WHERE id = ANY (ARRAY({mended}))"
    connection.execute(_DELETE.format(found), parameters, prepare=False)


def clear_already_stored(connection: Connection, model_id: int, rejections: dict[int, Rejection]) -> set[int]:
    """Delete those of the rejections whose events came in good order before them, and return their ids."""
    for feed in ("scores", "labels"):
        # A label without a time may be meant to correct the one that is stored.
        known = [event for event in rejections.values() if event.feed == feed and (feed == "scores" or event.event_at)]
        loans = {event.loan for event in known if event.loan}
        stored = f"(SELECT * FROM coverwatch.{feed} WHERE model_id = %(model)s AND loan_id = ANY (%(loans)s))"
        clear_mended(connection, model_id, feed, stored, sorted(loans))
    left = connection.execute("SELECT id FROM coverwatch.rejected_events WHERE id = ANY (%s)", [list(rejections)])
    return set(rejections) - {number for (number,) in left}


def next_to_retry(connection: Connection, model_id: int, after: int, words: str) -> dict[int, Rejection]:
    """Return the next page of rejected scores and labels whose reason or cause contains `words`, by id."""
    query = f"""
        SELECT id, feed, source, position, reason, cause, coalesce(raw_payload, textsend(payload)), context FROM (
            SELECT *, sum(coalesce(octet_length(payload), 0)) OVER (ORDER BY id) AS bytes
            FROM coverwatch.rejected_events
            WHERE id > %(after)s AND model_id = %(model)s AND feed <> 'reference' AND context IS NOT NULL
                AND dismissed_at IS NULL AND {HAS_WORDS}
            ORDER BY id LIMIT %(rows)s
        ) page WHERE bytes <= %(bytes)s
    """
    parameters = {"model": model_id, "after": after, "words": words, "rows": _PAGE_ROWS, "bytes": _PAGE_BYTES}
    return {number: Rejection(*rest) for number, *rest in connection.execute(query, parameters, binary=True)}


def settle(connection: Connection, done: list[int], changed: dict[int, Rejection]) -> None:
    """Record a retry: delete the events that are `done`, and update the reason and cause of those `changed`."""
    connection.execute("DELETE FROM coverwatch.rejected_events WHERE id = ANY (%s)", [done])
    connection.cursor().executemany(
        "UPDATE coverwatch.rejected_events SET reason = %s, cause = %s WHERE id = %s AND reason <> 'erased'",
        [(_storable(event.reason), _storable(event.cause), number) for number, event in changed.items()],
    )


def _row(rejection: Rejection) -> tuple[Any, ...]:
    raw, context = rejection.payload, rejection.context
    if raw is not None and len(raw) > _WHOLE_UP_TO_BYTES:
        raw, context = raw[:_BEGINNING_BYTES], None
    text = None if raw is None else _storable(raw)
    place = rejection.feed, _storable(rejection.source), _storable(rejection.position)
    # Equal rows of a reference are different loans, and a Kafka record's id or time can lie outside its value.
    is_known_by_content = raw and rejection.file_digest and rejection.feed != "reference"
    return (
        hashlib.sha256(repr((*place, raw)).encode()).digest(),
        *place,
        _storable(rejection.reason),
        _storable(rejection.cause),
        text,
        None if text is None or text.encode() == raw else raw,
        context,
        rejection.file_digest,
        None if rejection.loan is None else id_hash(rejection.loan),
        optional_datetime(rejection.event_at),
        hashlib.sha256(repr((rejection.feed, raw)).encode()).digest() if is_known_by_content else None,
    )


def _storable(text: bytes | str) -> str:
    raw = text.encode(errors="backslashreplace") if isinstance(text, str) else text
    return raw.decode(errors="backslashreplace").replace("\0", "\\x00")

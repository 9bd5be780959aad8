"""Writing events to the ledger. Every write is idempotent, and its result does not depend on arrival order."""

import logging
from dataclasses import replace
from typing import Any

from psycopg import errors

from coverwatch_monitor.settings.events import Event, Label, Score, Time, fields_of
from coverwatch_monitor.settings.input import Feed
from coverwatch_storage.db.binary_copy import copy_columns
from coverwatch_storage.db.connection import Connection, one
from coverwatch_storage.ledger.erasure import BLANKED, erased_among, erased_hashes, hold_off_erasure, named_in
from coverwatch_storage.ledger.events import Batch, Events
from coverwatch_storage.ledger.plain_insert import PlainInserts
from coverwatch_storage.ledger.rejected_events import Rejection, clear_mended, write_rejections, write_unscored
from coverwatch_storage.ledger.score_versions import ACCOUNT_SCORES, LOAN_SCORES, SCORE_COLUMNS, settle_conflicts

log = logging.getLogger(__name__)
_plain_scores, _plain_labels = PlainInserts(), PlainInserts()

# The time by which all that a label says is known; null if it is undated.
LABEL_TIME = "coalesce(observed_at, greatest(defaulted_at, arrears_at, cured_at, booked_at, closed_at))"
# Stands for the id of a loan that retention has removed.
SHORT_HASH = "hashtextextended(loan_id, 0)"

# A dated label leaves the ledger by its date, but an undated one of a removed loan would stay for ever.
_DROP_LABELS_OF_REMOVED = f"""
    DELETE FROM new_labels l USING coverwatch.models m
    WHERE m.id = %(model)s AND m.pruned_before IS NOT NULL AND {LABEL_TIME} IS NULL
        AND (l.scored_at < m.pruned_before OR EXISTS (
            SELECT FROM coverwatch.removed_loans WHERE model_id = m.id AND short_hash = {SHORT_HASH} OFFSET 0
        ))
        AND NOT EXISTS (SELECT FROM coverwatch.scores WHERE model_id = m.id AND loan_id = l.loan_id OFFSET 0)
"""
# For each kind of field, the type that COPY sends and the type of its column.
_POSTGRES_TYPES = {
    Time: ("timestamptz", "timestamptz"),
    float: ("float8", "float8"),
    bool: ("bool", "boolean"),
    str: ("text", 'text COLLATE "C"'),
    bytes: ("bytea", 'text COLLATE "C"'),
}


def _copy_types(event_type: type[Event]) -> dict[str, str]:
    return {field.name: _POSTGRES_TYPES[field.kind][0] for field in fields_of(event_type)}


def _staging_table(name: str, event_type: type[Event]) -> str:
    """Return the SQL for an empty temporary table. It is emptied, as one transaction can write for several models."""
    columns = ", ".join(f"{field.name} {_POSTGRES_TYPES[field.kind][1]}" for field in fields_of(event_type))
    return f"CREATE TEMP TABLE IF NOT EXISTS {name} ({columns}) ON COMMIT DELETE ROWS; DELETE FROM {name};"


_SCORE_TYPES, _LABEL_TYPES = _copy_types(Score), _copy_types(Label)
_STAGING = _staging_table("new_scores", Score) + _staging_table("new_labels", Label)


def write_batch(connection: Connection, model_id: int, batch: Batch) -> int | None:
    """Write the events, and return the id of their row in `batches`, or None if there are no scores or labels.

    Call it inside a transaction, so that the events commit together with the row that marks them as unprocessed.
    """
    if hold_off_erasure(connection, model_id):
        batch = _without_erased(connection, model_id, batch)
    batch_id = _write_storable(connection, model_id, batch) if batch.scores or batch.labels else None
    # They come last, so that no event of this batch clears one: it may be that event's correction.
    if faulty := batch.faulty:
        write_rejections(connection, model_id, faulty)
    if unscored := [one for one in batch.rejections if one.is_unscored and one.feed == "scores"]:
        write_unscored(connection, model_id, unscored)
    return batch_id


def _without_erased(connection: Connection, model_id: int, batch: Batch) -> Batch:
    """Leave out the events of erased ids. A record that only mentions one may be another's, so it leaves a blank."""
    batch = batch.without(erased_among(connection, model_id, batch.loans()))
    if any(rejection.loan is None for rejection in batch.rejections):
        hashes = erased_hashes(connection, model_id)
        for place, rejection in enumerate(batch.rejections):
            if rejection.loan is None and named_in(rejection.payload, rejection.context, hashes):
                batch.rejections[place] = replace(rejection, **BLANKED)
    return batch


def _write_storable(connection: Connection, model_id: int, batch: Batch) -> int | None:
    """Write the events. Any that Postgres can never store is found by halving the batch, and set aside."""
    try:
        with connection.transaction():
            return _write_events(connection, model_id, batch)
    except (errors.ProgramLimitExceeded, errors.DataError) as error:
        problem = error.diag.message_primary or str(error)
    count = len(batch.scores) + len(batch.labels)
    if count == 1:
        feed: Feed = "scores" if batch.scores else "labels"
        (event,), (loan,), cause = batch.of(feed).tuples(), batch.of(feed).ids, "cannot be stored"
        log.warning("one of the %s cannot be stored (%s); `coverwatch rejected` lists it", feed, problem)
        rejection = Rejection(feed, "the ledger", "", f"{cause}: {problem}", cause, repr(event).encode(), loan=loan)
        write_rejections(connection, model_id, [rejection])
        return None
    scores, labels = count // 2, max(0, count // 2 - len(batch.scores))
    halves = (
        Batch(batch.scores.take(slice(scores)), batch.labels.take(slice(labels))),
        Batch(batch.scores.take(slice(scores, None)), batch.labels.take(slice(labels, None))),
    )
    return max(filter(None, [_write_storable(connection, model_id, half) for half in halves]), default=None)


def _write_events(connection: Connection, model_id: int, batch: Batch) -> int:
    connection.execute(_STAGING)
    (batch_id,) = one(connection, "SELECT nextval(pg_get_serial_sequence('coverwatch.batches', 'id'))")
    changed, late = _write_scores(connection, model_id, batch.scores) if batch.scores else ([], 0)
    new_labels = _write_labels(connection, model_id, batch_id, batch.labels) if batch.labels else 0
    for feed in ("scores", "labels"):
        if batch.of(feed):
            clear_mended(connection, model_id, feed, f"new_{feed}")
    connection.execute(
        f"""
        INSERT INTO coverwatch.batches (id, model_id, first_score, last_score, late_scores, has_labels, newest_event)
        VALUES (%s, %s, %s, %s, %s, %s, greatest(
            (SELECT max(scored_at) FROM new_scores), (SELECT max({LABEL_TIME}) FROM new_labels)
        ))
        """,
        [batch_id, model_id, min(changed, default=None), max(changed, default=None), late, new_labels > 0],
    )
    return int(batch_id)


def _write_scores(connection: Connection, model_id: int, scores: Events) -> tuple[list[Any], int]:
    """Write the scores. Returns times that span every score that was added or replaced, and how many may be late."""
    copy_columns(connection, "new_scores", _SCORE_TYPES, scores.columns)
    # Read under the writers' lock, so that a worker with outdated settings still writes to the right table.
    (repeated,) = one(connection, "SELECT repeated FROM coverwatch.models WHERE id = %s", [model_id])
    table = ACCOUNT_SCORES if repeated else LOAN_SCORES
    insert = f"INSERT INTO {table.name} (model_id, {SCORE_COLUMNS}) SELECT %s, {SCORE_COLUMNS} FROM new_scores"
    all_added = _plain_scores.attempt(connection, model_id, insert % model_id, len(scores))
    added, late, *span = one(
        connection,
        f"""
        WITH added AS ({"TABLE new_scores" if all_added else f"{insert} ON CONFLICT DO NOTHING RETURNING scored_at"})
        SELECT count(*), count(*) FILTER (WHERE scored_at < (SELECT computed_to FROM coverwatch.models WHERE id = %s)),
            min(scored_at), max(scored_at)
        FROM added
        """,
        [model_id] if all_added else [model_id, model_id],
    )
    _plain_scores.record(model_id, len(scores), added)
    if added < len(scores):
        replaced = settle_conflicts(connection, model_id, table)
        span += replaced
        late += len(scores) - added if any(replaced) else 0
    return [at for at in span if at is not None], late


def _write_labels(connection: Connection, model_id: int, batch_id: int, labels: Events) -> int:
    copy_columns(connection, "new_labels", _LABEL_TYPES, labels.columns)
    staged, column = len(labels), dict(zip(Label._fields, labels.columns, strict=True))
    if (None, None) in zip(column["observed_at"].tolist(), column["defaulted_at"].tolist(), strict=True):
        staged -= connection.execute(_DROP_LABELS_OF_REMOVED, {"model": model_id}, prepare=False).rowcount
    columns = ", ".join(_LABEL_TYPES)
    insert = f"INSERT INTO coverwatch.labels (model_id, batch_id, {columns}) SELECT %s, %s, * FROM new_labels"
    if not _plain_labels.attempt(connection, model_id, insert % (model_id, batch_id), added := staged):
        added = connection.execute(f"{insert} ON CONFLICT DO NOTHING", [model_id, batch_id]).rowcount
    _plain_labels.record(model_id, staged, added)
    return added

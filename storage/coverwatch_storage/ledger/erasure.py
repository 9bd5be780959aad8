"""Permanently erasing an applicant's data."""

from collections import Counter
from collections.abc import Container
from typing import Any

import msgspec

from coverwatch_shared.values import id_hash as id_hash
from coverwatch_storage.db.connection import Connection, one
from coverwatch_storage.db.core import postgresql, sa, schema
from coverwatch_storage.ledger.id_search import possible_ids

# What becomes of a rejected event that is erased. Its place stays, to show that something was there.
BLANKED: dict[str, Any] = {"payload": None, "context": None, "event_at": None, "reason": "erased", "cause": "erased"}
_LOCK_KEY = "hashtext('coverwatch.erase'), %s"
ERASED_HASHES = """
    SELECT id_hash FROM coverwatch.erased WHERE model_id = %(model)s UNION ALL TABLE coverwatch.erased_everywhere
"""


def hold_off_erasure(connection: Connection, model_id: int) -> bool:
    """Keep erasures waiting until this transaction ends. Returns whether any applies to the model."""
    connection.execute(f"SELECT pg_advisory_xact_lock_shared({_LOCK_KEY})", [model_id])
    return bool(one(connection, f"SELECT EXISTS ({ERASED_HASHES})", {"model": model_id})[0])


def exclude_writers(connection: Connection, model_id: int) -> None:
    """Wait for the batches under way, and keep new ones waiting until this transaction ends."""
    connection.execute(f"SELECT pg_advisory_xact_lock({_LOCK_KEY})", [model_id])


def erased_among(connection: Connection, model_id: int, loans: set[str]) -> set[str]:
    """Return those of the ids that have been erased."""
    by_hash = {id_hash(loan): loan for loan in loans}
    query = f"SELECT id_hash FROM ({ERASED_HASHES}) erased WHERE id_hash = ANY (%(hashes)b)"
    rows = connection.execute(query, {"model": model_id, "hashes": list(by_hash)}, prepare=False)
    return {by_hash[found] for (found,) in rows}


def erased_hashes(connection: Connection, model_id: int) -> set[bytes]:
    return {found for (found,) in connection.execute(ERASED_HASHES, {"model": model_id})}


def named_in(payload: bytes | None, context: bytes | None, hashes: Container[bytes]) -> bytes | None:
    """Return one of the hashes whose id stands in an unparsed record or in its Kafka key, if any does."""
    key = context and msgspec.msgpack.decode(context).get("key")
    loans = (loan for part in (payload, key) if part for loan in possible_ids(part))
    return next((found for found in map(id_hash, loans) if found in hashes), None)


def erase_from_later_models(connection: Connection, loans: list[str]) -> None:
    """Turn these ids away from every model, including any that is added later."""
    insert = postgresql.insert(schema.erased_everywhere).on_conflict_do_nothing()
    connection.run(insert, [{"id_hash": id_hash(loan)} for loan in loans])


def erase(connection: Connection, model_id: int, loans: list[str]) -> list[int]:
    """Erase loans, and return the number of rows removed or blanked for each. Call it inside a transaction."""
    exclude_writers(connection, model_id)
    hashes = [id_hash(loan) for loan in loans]
    insert = postgresql.insert(schema.erased).on_conflict_do_nothing()
    connection.run(insert, [{"model_id": model_id, "id_hash": each} for each in hashes])
    # Record the deletion as a batch, so that the clock is checked and the periods it affects are recomputed.
    connection.execute(
        """
        INSERT INTO coverwatch.batches (model_id, first_score, last_score, has_labels)
        SELECT model_id, scored_at, scored_at, false FROM coverwatch.scores
        WHERE model_id = %(model)s AND loan_id = ANY (%(loans)s)
        UNION ALL SELECT %(model)s, NULL, NULL, false
        """,
        {"model": model_id, "loans": loans},
    )
    blanked = _blank_rejections(connection, model_id, set(hashes))
    return [blanked[id_hash(loan)] + delete_loans(connection, model_id, [loan]) for loan in loans]


def _blank_rejections(connection: Connection, model_id: int, hashes: set[bytes]) -> Counter[bytes]:
    """Blank the rejected events of these ids, and count them by id."""
    query = """
        SELECT id, id_hash, coalesce(raw_payload, textsend(payload)), context FROM coverwatch.rejected_events
        WHERE model_id = %s AND reason <> 'erased' AND (id_hash IS NULL OR id_hash = ANY (%b))
    """
    owners = {}
    with connection.cursor("rejections", binary=True) as cursor:
        for number, known, payload, context in cursor.execute(query, [model_id, list(hashes)]):
            if owner := known or named_in(payload, context, hashes):
                owners[number] = owner
    events = schema.rejected_events
    chosen = events.c.id == sa.any_(sa.literal(list(owners), sa.ARRAY(sa.BigInteger)))
    connection.run(events.update().where(chosen).values(raw_payload=None, **BLANKED))
    return Counter(owners.values())


def delete_loans(connection: Connection, model_id: int, loans: list[str]) -> int:
    """Delete the loans' scores, labels and exploration rows, and return the number of rows deleted."""
    query = "DELETE FROM coverwatch.{} WHERE model_id = %s AND loan_id = ANY (%s)"
    tables = ("scores", "score_versions", "unscored", "labels", "exploration")
    return sum(connection.execute(query.format(table), [model_id, loans], prepare=False).rowcount for table in tables)

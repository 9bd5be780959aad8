"""A model's references. Their rows are kept in the database, so that no worker needs the file."""

import hashlib
import logging
from collections import Counter
from dataclasses import dataclass, field

import msgspec

from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.events import NOT_BOOKED, ReferenceRow
from coverwatch_monitor.times import BEGINNING, NEVER, to_micros
from coverwatch_storage.db.connection import (
    POSTGRES_EPOCH,
    Connection,
    copy_rows,
    one,
    optional_datetime,
    optional_micros,
)
from coverwatch_storage.db.core import schema
from coverwatch_storage.ledger.account_queries import IN_RANGE, falls_into_arrears, outcome
from coverwatch_storage.ledger.erasure import ERASED_HASHES, erased_among, id_hash
from coverwatch_storage.ledger.exit_queries import exit_of
from coverwatch_storage.ledger.read import FIRST_ARREARS, reference_loans
from coverwatch_storage.models.horizons import horizon_parameters
from coverwatch_storage.models.records import REFERENCE_REPLACED, Model
from coverwatch_storage.results import rating_migrations
from coverwatch_storage.results.restatements import mark_stale

log = logging.getLogger(__name__)

_KEEP = """
    INSERT INTO coverwatch.reference_rows (
        reference_id, row_number, scored_at, pd, observed_at, defaulted_at, accepted, is_default, attributes, value,
        arrears_at, id_hash, no_loan, excluded
    )
    SELECT
        %(reference)s,
        row_number() OVER (ORDER BY s.scored_at, s.loan_id)
            + (SELECT coalesce(max(row_number), 0) FROM coverwatch.reference_rows WHERE reference_id = %(reference)s),
"""
_WAS_BOOKED = "s.accepted AND NOT x.not_booked"
_EXIT = f"CASE WHEN s.accepted AND x.not_booked THEN '{NOT_BOOKED}' ELSE s.no_loan END, x.excluded"
_KEEP_ACCOUNT_SCORES = f"""{_KEEP}
        s.scored_at, s.pd, o.reported_at, o.defaulted_at, {_WAS_BOOKED}, o.outcome = 1, s.attributes, NULL,
        (SELECT min(known_at) FROM ({falls_into_arrears("loan_id = s.loan_id AND arrears_at > s.scored_at")}) falls),
        sha256(textsend(s.loan_id)), {_EXIT}
    FROM coverwatch.account_scores s, {outcome()} o, {exit_of()} x WHERE {IN_RANGE} AND NOT o.in_default
"""
_KEEP_LOANS = f"""{_KEEP}
        s.scored_at, s.pd, CASE WHEN o.outcome = 1 THEN o.reported_at END,
        (
            SELECT min(defaulted_at) FROM coverwatch.labels l
            WHERE (l.model_id, l.loan_id) = (m.id, s.loan_id) AND o.outcome = 1 AND is_default
                AND defaulted_at <= coverwatch.later(s.scored_at, m.horizon_months, m.horizon, m.zone)
        ),
        {_WAS_BOOKED}, o.outcome = 1, s.attributes, o.value, ({FIRST_ARREARS}), sha256(textsend(s.loan_id)), {_EXIT}
    FROM coverwatch.models m JOIN coverwatch.scores s ON s.model_id = m.id,
        LATERAL coverwatch.outcome_of(
            m.id, s.loan_id, s.scored_at, coverwatch.later(s.scored_at, m.horizon_months, m.horizon, m.zone),
            m.defaults_only, m.clock, '{{}}'
        ) o, {exit_of()} x
    WHERE m.id = %(model)s AND s.scored_at >= %(start)s AND s.scored_at < %(end)s
"""
_ERASE = f"""
    DELETE FROM coverwatch.reference_rows WHERE reference_id = %(reference)s
        AND (id_hash IN ({ERASED_HASHES})) IS true RETURNING id_hash
"""
# A row's number seeds its random draw, so the rest are numbered as if the erased ones had never been there. The
# numbers pass through their negatives, since the key is checked row by row.
_RENUMBER = (
    """
    UPDATE coverwatch.reference_rows r SET row_number = -place FROM (
        SELECT ctid AS address, row_number AS was, row_number() OVER (ORDER BY row_number) AS place
        FROM coverwatch.reference_rows WHERE reference_id = %(reference)s
    ) placed WHERE r.ctid = address AND was <> place
    """,
    """
    UPDATE coverwatch.reference_rows SET row_number = -row_number WHERE reference_id = %(reference)s AND row_number < 0
    """,
)


@dataclass(frozen=True)
class NewReference:
    """A reference to store: rows from a file, or the range of the ledger to learn from."""

    recorded_by: str
    valid_from: int | None = None  # None for the reference in the settings
    learn_until: int | None = None
    population_only: bool = False
    source: str | None = None
    rows: list[ReferenceRow] = field(default_factory=list)
    reason: str | None = None
    origin: str | None = None  # a hash of the file and of how it was read, unless reading it gave a warning


def has_reference_file(connection: Connection, model: Model, source: str, origin: str | None = None) -> bool:
    """Return whether the reference in the settings was stored from this source, and with any `origin` given."""
    query = schema.model_references.select().filter_by(model_id=model.id, valid_from=None, source=source)
    return connection.exists(query if origin is None else query.filter_by(origin=origin))


def store_reference(connection: Connection, model: Model, new: NewReference) -> bool:
    """Store a reference, and return whether anything changed. Only the one in the settings can be replaced."""
    hashed = [_hashed_fields(row) if row.weight is None else (_hashed_fields(row), row.weight) for row in new.rows]
    digest = hashlib.sha256(msgspec.msgpack.encode([new.learn_until, new.population_only, hashed])).hexdigest()
    references, valid_from = schema.model_references, optional_datetime(new.valid_from)
    existing = connection.run(references.select().filter_by(model_id=model.id, valid_from=valid_from)).first()
    if existing is not None:
        if existing.digest == digest:
            connection.run(references.update().filter_by(id=existing.id).values(source=new.source, origin=new.origin))
            return _add_ids(connection, existing.id, new.rows) and bool(erase_reference_rows(connection, model))
        if new.valid_from is not None:
            date = model.settings.calendar.describe(new.valid_from)
            raise UsageError(f"another reference already applies from {date} and stays on record: choose a later date")
        if not new.rows and new.learn_until is not None and new.learn_until <= model.pruned_before:
            log.warning(
                "%s: retention has removed the loans that `reference` now names, so the stored reference stays in "
                "force. To replace it, give a file or use `coverwatch rebaseline`.",
                model.name,
            )
            return False
        connection.run(schema.reference_rows.delete().filter_by(reference_id=existing.id))
        connection.run(references.delete().filter_by(id=existing.id))
    insert = references.insert().values(
        model_id=model.id,
        valid_from=valid_from,
        learn_until=optional_datetime(new.learn_until),
        population_only=new.population_only,
        source=new.source,
        origin=new.origin,
        digest=digest,
        reason=new.reason,
        recorded_by=new.recorded_by,
    )
    reference_id = connection.run(insert.returning(references.c.id)).scalar_one()
    erased = erased_among(connection, model.id, {row.loan_id for row in new.rows if row.loan_id is not None})
    kept = (row for row in new.rows if row.loan_id not in erased)
    rows = (
        (
            *(reference_id, number, row.pd, row.weight),
            *map(_postgres_time, (row.scored_at, row.observed_at, row.defaulted_at, row.arrears_at)),
            *(row.accepted, row.is_default, row.attributes, row.value, row.loan_id and id_hash(row.loan_id)),
            *(row.no_loan, row.excluded),
        )
        for number, row in enumerate(kept, 1)
    )
    columns = {
        "reference_id": "int4",
        "row_number": "int4",
        "pd": "float8",
        "weight": "float8",
        "scored_at": "int8",
        "observed_at": "int8",
        "defaulted_at": "int8",
        "arrears_at": "int8",
        "accepted": "bool",
        "is_default": "bool",
        "attributes": "bytea",
        "value": "float8",
        "id_hash": "bytea",
        "no_loan": "text",
        "excluded": "text",
    }
    copy_rows(connection, "coverwatch.reference_rows", columns, rows)
    if new.valid_from is None:
        mark_stale(connection, model, [(BEGINNING, NEVER)], "a changed reference")
        if model.frozen_at != BEGINNING:  # the frozen state holds the old one, so it must be rebuilt
            model.fingerprint = REFERENCE_REPLACED
    else:
        mark_stale(connection, model, [(new.valid_from, NEVER)], "a rebaseline")
    rating_migrations.mark_outdated(connection, model, new.valid_from)
    model.wake_at = None
    return True


def erase_reference_rows(connection: Connection, model: Model) -> Counter[bytes]:
    """Delete the rows of erased ids from the model's references, and count them by the id's hash.

    Call it in a transaction, under the model's lock, and then `save_progress`.
    """
    erased: Counter[bytes] = Counter()
    for reference in connection.run(schema.model_references.select().filter_by(model_id=model.id)).all():
        parameters = {"model": model.id, "reference": reference.id}
        if hashes := [found for (found,) in connection.execute(_ERASE, parameters, prepare=False)]:
            erased.update(hashes)
            for statement in _RENUMBER:
                connection.execute(statement, parameters, prepare=False)
            valid_from = optional_micros(reference.valid_from) or BEGINNING
            mark_stale(connection, model, [(valid_from, NEVER)], "an erasure from a reference")
    return erased


def _hashed_fields(row: ReferenceRow) -> tuple[object, ...]:
    """Return what the first release hashed of a row, and any arrears. So an upgrade replaces no reference."""
    first = row.scored_at, row.pd, row.observed_at, row.defaulted_at, row.accepted, row.is_default, row.attributes
    if row.no_loan or row.excluded:
        return *first, row.value, row.arrears_at, row.no_loan, row.excluded
    return (*first, row.value) if row.arrears_at is None else (*first, row.value, row.arrears_at)


def _add_ids(connection: Connection, reference_id: int, rows: list[ReferenceRow]) -> bool:
    """Give the hashes of their ids to a file's rows that were stored without, and return whether it did."""
    if all(row.loan_id is None for row in rows):
        return False
    query = "SELECT count(*), count(id_hash) FROM coverwatch.reference_rows WHERE reference_id = %s"
    if one(connection, query, [reference_id]) != (len(rows), 0):
        return False
    connection.execute(
        """
        UPDATE coverwatch.reference_rows SET id_hash = given.hash
        FROM unnest(%b::bytea[]) WITH ORDINALITY given (hash, number) WHERE (reference_id, row_number) = (%s, number)
        """,
        [[row.loan_id and id_hash(row.loan_id) for row in rows], reference_id],
    )
    return True


def keep_reference_loans(connection: Connection, model: Model, start: int, end: int) -> None:
    """Copy the loans scored in the range that belong to a reference into its rows, with their ids hashed."""
    references, boundary = schema.model_references, model.settings.calendar.boundary_from
    query = references.select().filter_by(model_id=model.id).where(references.c.learn_until.is_not(None))
    for row in connection.run(query).all():
        first = start if row.valid_from is None else max(start, boundary(to_micros(row.valid_from)))
        last = min(end, boundary(to_micros(row.learn_until)))
        parameters = {
            "reference": row.id,
            "model": model.id,
            "clock": optional_datetime(model.clock),
            "defaults_only": model.settings.label_feed == "defaults_only",
            **horizon_parameters(model.settings),
            "start": optional_datetime(first),
            "end": optional_datetime(last),
        }
        connection.execute(_KEEP_ACCOUNT_SCORES if model.settings.is_repeated else _KEEP_LOANS, parameters)


def load_references(connection: Connection, model: Model, already_open: int = 0) -> list[Reference]:
    """Return the model's references in order of date. The first `already_open` come without their loans."""
    references = schema.model_references
    query = references.select().filter_by(model_id=model.id).order_by(references.c.valid_from.nulls_first())
    rows = connection.run(query).all()

    def boundary(at: int | None) -> int | None:  # the period may have changed since it was recorded
        return None if at is None else model.settings.calendar.boundary_from(at)

    return [
        Reference(
            BEGINNING if row.valid_from is None else model.settings.calendar.boundary_from(to_micros(row.valid_from)),
            reference_loans(connection, model, row.id) if number >= already_open else None,
            boundary(optional_micros(row.learn_until)),
            row.population_only,
        )
        for number, row in enumerate(rows)
    ]


def _postgres_time(at: int | None) -> int | None:
    """Convert a time to Postgres's binary form, an integer, which is far quicker to send than a datetime."""
    return None if at is None else at - POSTGRES_EPOCH

"""Saved states of the engine: the newest to continue from, and older ones to rewind to."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import msgspec
import zstandard

from coverwatch_monitor.engine.serialization import Snapshot
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, to_datetime, to_micros
from coverwatch_monitor.version import ENGINE_VERSION
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.models.records import Model

# Most late events are only a little late, so the newest few checkpoints are all kept.
_RECENT = 4


@dataclass(frozen=True)
class Checkpoint:
    """The time and digest of a saved state."""

    at: int
    digest: bytes


def spacing(calendar: Calendar) -> int:
    """Return the interval at which old checkpoints are kept, which bounds the extra work of a rewind."""
    return min(32 * calendar.length, 32 * DAY)


def digest_of(snapshot: Snapshot) -> bytes:
    return hashlib.sha256(snapshot.document).digest()


def latest_before(connection: Connection, model_id: int, at: int) -> Checkpoint | None:
    column = schema.checkpoints.c.at
    return _first(connection, model_id, column < to_datetime(at), column.desc())


def first_after(connection: Connection, model_id: int, at: int) -> Checkpoint | None:
    column = schema.checkpoints.c.at
    return _first(connection, model_id, column > to_datetime(at), column.asc())


def load(connection: Connection, model_id: int, at: int) -> Snapshot:
    """Return the state saved at this time."""
    query = "SELECT document, arrays FROM coverwatch.checkpoints WHERE model_id = %s AND at = %s"
    document, digests = connection.execute(query, [model_id, to_datetime(at)], binary=True).fetchall()[0]
    arrays = connection.execute(
        "SELECT digest, content FROM coverwatch.checkpoint_arrays WHERE model_id = %s AND digest = ANY (%s)",
        [model_id, digests],
        binary=True,
    )
    return Snapshot(
        zstandard.decompress(document), {digest: zstandard.decompress(content) for digest, content in arrays}
    )


def origin(connection: Connection, model_id: int, at: int) -> tuple[int, ModelSettings]:
    """Return the engine's version and the settings that a checkpoint was made with."""
    query = sa.select(schema.checkpoints.c.engine_version, schema.checkpoints.c.settings)
    row = connection.run(query.filter_by(model_id=model_id, at=to_datetime(at))).one()
    return row.engine_version, msgspec.convert(row.settings, ModelSettings)


def store(connection: Connection, model: Model, at: int, snapshot: Snapshot) -> None:
    """Save a state, and thin out older checkpoints. Arrays are stored once, however many checkpoints use them."""
    model_id, calendar = model.id, model.settings.calendar
    digests = list(snapshot.arrays)
    query = "SELECT digest FROM coverwatch.checkpoint_arrays WHERE model_id = %s AND digest = ANY (%s)"
    stored = {digest for (digest,) in connection.execute(query, [model_id, digests])}
    statement = "COPY coverwatch.checkpoint_arrays (model_id, digest, content) FROM STDIN (FORMAT binary)"
    new = list(snapshot.arrays.keys() - stored)
    # The engine waits meanwhile, so compressing can have a second core.
    with ThreadPoolExecutor(2, "compressing") as pool, connection.cursor().copy(statement) as copy:
        copy.set_types(["int4", "bytea", "bytea"])
        contents = pool.map(lambda digest: zstandard.compress(snapshot.arrays[digest], 1), new)
        for digest, content in zip(new, contents, strict=True):
            copy.write_row((model_id, digest, content))
    table = schema.checkpoints
    dropped = _delete(connection, model_id, table.c.at == to_datetime(at))
    connection.run(
        table.insert().values(
            model_id=model_id,
            at=to_datetime(at),
            digest=digest_of(snapshot),
            document=zstandard.compress(snapshot.document, 1),
            arrays=digests,
            engine_version=ENGINE_VERSION,
            settings=msgspec.to_builtins(model.settings),
        )
    )
    kept = times(connection, model_id)
    in_use = at, model.frozen_at, model.sweep and model.sweep.reached
    needed = {*in_use, *{(found - 1) // spacing(calendar): found for found in kept}.values()}
    surplus = [to_datetime(found) for found in kept[:-_RECENT] if found not in needed]
    dropped += _delete(connection, model_id, table.c.at.in_(surplus)) if surplus else []
    _drop_unused_arrays(connection, model_id, dropped)


def times(connection: Connection, model_id: int) -> list[int]:
    """Return the times of the model's checkpoints, in order."""
    query = sa.select(schema.checkpoints.c.at).filter_by(model_id=model_id).order_by("at")
    return [to_micros(row.at) for row in connection.run(query)]


def discard_after(connection: Connection, model_id: int, at: int) -> None:
    _drop_unused_arrays(connection, model_id, _delete(connection, model_id, schema.checkpoints.c.at > to_datetime(at)))


def discard_before(connection: Connection, model_id: int, at: int) -> None:
    _drop_unused_arrays(connection, model_id, _delete(connection, model_id, schema.checkpoints.c.at < to_datetime(at)))


def _first(
    connection: Connection, model_id: int, condition: "sa.ColumnElement[bool]", order: "sa.ColumnElement[Any]"
) -> Checkpoint | None:
    query = (
        sa.select(schema.checkpoints.c.at, schema.checkpoints.c.digest).filter_by(model_id=model_id).where(condition)
    )
    row = connection.run(query.order_by(order).limit(1)).first()
    return None if row is None else Checkpoint(to_micros(row.at), row.digest)


def _delete(connection: Connection, model_id: int, condition: "sa.ColumnElement[bool]") -> list[bytes]:
    """Delete the matching checkpoints, and return the digests of the arrays that they used."""
    delete = schema.checkpoints.delete().filter_by(model_id=model_id).where(condition)
    return [digest for row in connection.run(delete.returning(schema.checkpoints.c.arrays)) for digest in row.arrays]


def _drop_unused_arrays(connection: Connection, model_id: int, candidates: list[bytes]) -> None:
    if candidates:
        connection.execute(
            """
            DELETE FROM coverwatch.checkpoint_arrays WHERE model_id = %(model)s AND digest = ANY (ARRAY(
                SELECT unnest(%(candidates)b::bytea[])
                EXCEPT SELECT unnest(arrays) FROM coverwatch.checkpoints WHERE model_id = %(model)s
            ))
            """,
            {"model": model_id, "candidates": candidates},
        )

"""The packs that people have signed. Each is stored as it was signed, and never changes."""

import hashlib
from typing import NamedTuple

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import postgresql, sa, schema
from coverwatch_storage.reviews.record import written


class PackFiles(NamedTuple):
    """A pack's two files, with the models in it."""

    models: list[str]
    html: bytes
    xlsx: bytes

    @property
    def hash(self) -> str:
        return hashlib.sha256(self.html).hexdigest()


def signed_pack(connection: Connection, period: str, chosen: list[str]) -> PackFiles | None:
    """Return the pack that was last signed for a period and a choice of models, if any."""
    return _files(connection, sa.and_(schema.packs.c.period == period, schema.packs.c.chosen == chosen))


def pack_with_hash(connection: Connection, digest: str) -> PackFiles | None:
    return _files(connection, schema.packs.c.hash == digest)


def sign(
    connection: Connection, audit: AuditContext, period: str, chosen: list[str], files: PackFiles, note: str | None
) -> None:
    """Add a person's signature, and store the pack unless it is the one that others have signed."""
    packs, note = schema.packs, written(note, "the note") if note and note.strip() else None
    connection.execute("SELECT pg_advisory_xact_lock(hashtext('coverwatch.packs'), hashtext(%s))", [period])
    latest = sa.select(packs.c.id, packs.c.hash).filter_by(period=period, chosen=chosen).order_by(packs.c.id.desc())
    number, digest = connection.run(latest.limit(1)).first() or (0, "")
    if digest != files.hash:
        insert = packs.insert().values(period=period, chosen=chosen, hash=files.hash, **files._asdict())
        number = connection.run(insert.returning(packs.c.id)).scalar_one()
    signature = {"pack_id": number, "signed_by": audit.actor, "signed_at": to_datetime(audit.at), "note": note}
    added = postgresql.insert(schema.sign_offs).values(signature).on_conflict_do_nothing()
    if connection.run(added.returning(schema.sign_offs.c.pack_id)).first() is None:
        raise UsageError(
            f"{audit.actor} has already signed this pack: to sign one with today's figures, ask for a fresh one"
        )


def _files(connection: Connection, condition: "sa.ColumnElement[bool]") -> PackFiles | None:
    query = sa.select(*(schema.packs.c[name] for name in PackFiles._fields)).where(condition)
    row = connection.run(query.order_by(schema.packs.c.id.desc()).limit(1)).first()
    return None if row is None else PackFiles(*row)

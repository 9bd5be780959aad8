"""The monthly reports that the scheduler has issued."""

from typing import Literal

from psycopg.types.json import Jsonb

from coverwatch_storage.db.connection import Connection, one
from coverwatch_storage.db.core import sa, schema


def claim_report(connection: Connection, model_id: int, month: str) -> bool:
    """Try to lock the model's reports for this transaction, and return whether it should make this month's."""
    (mine,) = one(connection, "SELECT pg_try_advisory_xact_lock(hashtext('coverwatch.report'), %s)", [model_id])
    return mine and not connection.exists(schema.reports.select().filter_by(model_id=model_id, month=month))


def store_report(
    connection: Connection, model_id: int, month: str, conclusions: list[str], files: tuple[bytes, bytes]
) -> None:
    html, xlsx = files
    connection.run(
        schema.reports.insert().values(model_id=model_id, month=month, conclusions=conclusions, html=html, xlsx=xlsx)
    )


def stored_report(connection: Connection, model_id: int, month: str, kind: Literal["html", "xlsx"]) -> bytes | None:
    return connection.run(sa.select(schema.reports.c[kind]).filter_by(model_id=model_id, month=month)).scalar()


def count_reports(connection: Connection, model_id: int) -> int:
    return int(connection.run(sa.select(sa.func.count()).where(schema.reports.c.model_id == model_id)).scalar_one())


def wants_reports(connection: Connection, match: dict[str, list[str]], model: str) -> bool:
    """Return whether a match covers the model's reports, which count as the signal `report` on the segment `all`."""
    return bool(one(connection, "SELECT coverwatch.matches(%s, %s, 'all', 'report', '', '')", [Jsonb(match), model])[0])


def discard_reports_from(connection: Connection, model_id: int, month: str) -> None:
    """Delete the reports of this month and later ones, so that each is issued when its month has really ended."""
    connection.run(schema.reports.delete().filter_by(model_id=model_id).where(schema.reports.c.month >= month))

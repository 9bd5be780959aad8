"""Comments and actions, which people add to the review of a month or a quarter."""

from datetime import date

from coverwatch_monitor.alerting.matchers import storable_text
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import sa, schema

_LONGEST_TEXT = 2000


def add_comment(connection: Connection, audit: AuditContext, period: str, model: str | None, text: str) -> int:
    row = {"model": model, "period": period, "text": written(text, "the comment"), "author": audit.actor}
    insert = schema.comments.insert().values(**row, written_at=to_datetime(audit.at))
    return int(connection.run(insert.returning(schema.comments.c.id)).scalar_one())


def withdraw_comment(connection: Connection, audit: AuditContext, number: int) -> None:
    values = {"withdrawn_by": audit.actor, "withdrawn_at": to_datetime(audit.at)}
    _end(connection, schema.comments, "comment", number, "withdrawn", values)


def add_action(
    connection: Connection, audit: AuditContext, period: str, model: str | None, text: str, owner: str, due: date
) -> int:
    row = {"model": model, "period": period, "text": written(text, "the action"), "owner": written(owner, "the owner")}
    insert = schema.action_items.insert().values(**row, due=due, raised_by=audit.actor, raised_at=to_datetime(audit.at))
    return int(connection.run(insert.returning(schema.action_items.c.id)).scalar_one())


def close_action(connection: Connection, audit: AuditContext, number: int, period: str, outcome: str) -> None:
    values = {"closed_in": period, "outcome": written(outcome, "the outcome"), "closed_by": audit.actor}
    _end(connection, schema.action_items, "action", number, "closed", values | {"closed_at": to_datetime(audit.at)})


def written(text: str, what: str) -> str:
    """Return what a person wrote, or raise `UsageError` if it is empty or too long."""
    if not (text := storable_text(text, what).strip()):
        raise UsageError(f"{what} is empty: write it out, for whoever reads the record later")
    if len(text) > _LONGEST_TEXT:
        raise UsageError(f"{what} is longer than {_LONGEST_TEXT:,} characters: shorten it")
    return text


def _end(
    connection: Connection, table: "sa.Table", noun: str, number: int, how: str, values: dict[str, object]
) -> None:
    """Withdraw or close an entry, unless someone has done so already."""
    own = table.c.id == number
    if other := connection.run(sa.select(table.c[f"{how}_by"]).where(own).with_for_update()).scalar():
        raise UsageError(f"{noun} {number} has already been {how}, by {other}: add a new one if more is needed")
    connection.run(table.update().where(own).values(values))

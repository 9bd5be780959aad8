"""The results of a plan's own queries. Each is asked once for a month, and kept."""

from typing import NamedTuple

from coverwatch_monitor.times import BEGINNING, to_datetime, to_micros
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import schema
from coverwatch_storage.models.records import Model


class Answer(NamedTuple):
    """What a query returned, or why it failed."""

    value: float | None = None
    problem: str | None = None


Answers = dict[tuple[int, str], Answer]  # by the month's end and the query


def stored_answers(connection: Connection, model: Model) -> Answers:
    rows = connection.run(schema.plan_answers.select().filter_by(model_id=model.id))
    return {(to_micros(row.at), row.query): Answer(row.value, row.problem) for row in rows}


def store_answer(connection: Connection, model: Model, month_end: int, query: str, answer: Answer) -> None:
    row = {"model_id": model.id, "at": to_datetime(month_end), "query": query, **answer._asdict()}
    connection.run(schema.plan_answers.insert().values(row))


def forget_failures(connection: Connection, model: Model) -> bool:
    """Have the queries that failed asked again. If there were any, return True, and `save_progress` must follow."""
    table = schema.plan_answers
    failed = table.delete().filter_by(model_id=model.id).where(table.c.problem.is_not(None))
    if ends := connection.run(failed.returning(table.c.at)).scalars().all():
        model.alerts_settled_to, model.alerts_due = min(model.alerts_settled_to, to_micros(min(ends))), True
    return bool(ends)


def forget_unfinished(connection: Connection, model: Model) -> None:
    """Delete the answers for the months that the model's figures no longer reach the end of."""
    table, reached = schema.plan_answers, to_datetime(model.computed_to or BEGINNING)
    connection.run(table.delete().filter_by(model_id=model.id).where(table.c.at > reached))

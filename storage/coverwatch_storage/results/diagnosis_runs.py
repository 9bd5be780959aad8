"""Diagnoses that were started from a page, so that every worker can say how one is getting on."""

from typing import NamedTuple

from coverwatch_storage.db.connection import Connection, one
from coverwatch_storage.db.core import sa, schema


class Run(NamedTuple):
    """Whether an alert or an incident is being diagnosed, and why the last attempt from its page failed."""

    is_running: bool
    problem: str | None


def start(connection: Connection, kind: str, number: int, seconds: int) -> None:
    """Record that a diagnosis is running. If its server dies, it counts as running for that many seconds."""
    query = """
        INSERT INTO coverwatch.diagnosis_runs (kind, number, started_at, running_until)
        VALUES (%s, %s, now(), now() + %s * interval '1 second')
        ON CONFLICT (kind, number)
        DO UPDATE SET started_at = now(), running_until = excluded.running_until, problem = NULL
    """
    connection.execute(query, [kind, number, seconds])


def finish(connection: Connection, kind: str, number: int, problem: str | None) -> None:
    run = schema.diagnosis_runs.update().filter_by(kind=kind, number=number)
    connection.run(run.values(running_until=sa.func.now(), problem=problem))


def latest(connection: Connection, kind: str, number: int) -> Run:
    """Return the state of a diagnosis, which may also be the daemon's own. A result that came later ends a run."""
    table = "diagnoses" if kind == "alert" else "incident_diagnoses"
    query = f"""
        SELECT coalesce(bool_or(running_until > now()), false) OR %(kind)s = 'incident' AND EXISTS (
            SELECT FROM coverwatch.incident_diagnoses
            WHERE incident_id = %(number)s AND claimed_until > now() AND NOT is_finished AND problem IS NULL
        ), max(problem)
        FROM coverwatch.diagnosis_runs WHERE (kind, number) = (%(kind)s, %(number)s)
            AND NOT EXISTS (SELECT FROM coverwatch.{table} WHERE {kind}_id = number AND made_at > started_at)
    """
    return Run(*one(connection, query, {"kind": kind, "number": number}))

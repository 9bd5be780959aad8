"""The diagnoses of incidents, and the claims by which workers share out the making of them."""

from typing import Any

import msgspec

from coverwatch_storage.db.connection import Connection, optional_datetime
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.models.records import Model

MOST_ATTEMPTS = 3
# An incident is diagnosed again when it escalates or its segment changes.
_BASIS = "jsonb_array_length(i.escalations) || ' ' || i.segment"
_CLAIMABLE = f"d.claimed_until <= now() AND (NOT d.is_finished AND d.attempts < {MOST_ATTEMPTS} OR d.basis <> {{}})"
# Of a backlog, only the incidents that are open or have just ended are worth the work.
_DUE = f"""
    FROM coverwatch.incidents i LEFT JOIN coverwatch.incident_diagnoses d ON d.incident_id = i.id
    WHERE i.model_id = %(model)s AND i.cause <> 'data' AND NOT i.operational
        AND (i.resolved_at IS NULL OR i.resolution <> 'withdrawn'
            AND i.resolved_at > %(clock)s::timestamptz - interval '30d')
        AND (d.incident_id IS NULL OR {_CLAIMABLE.format(_BASIS)} OR %(claimed_too)s AND d.claimed_until > now())
        AND EXISTS (
            SELECT FROM coverwatch.alerts
            WHERE incident_id = i.id AND confirmed_at IS NOT NULL AND signal <> 'adjustment'
        )
"""


def any_due(connection: Connection, model: Model) -> bool:
    """Return whether one of the model's incidents awaits a diagnosis, or is claimed by a worker that may yet fail."""
    return connection.execute(f"SELECT 1 {_DUE} LIMIT 1", _of(model) | {"claimed_too": True}).fetchone() is not None


def claim(connection: Connection, model: Model, seconds: int) -> int | None:
    """Take the most urgent incident that awaits a diagnosis, and return its id. Others leave it for `seconds`.

    The attempt counts from now, so one that kills its worker is not repeated for ever.
    """
    query = f"""
        INSERT INTO coverwatch.incident_diagnoses AS d (incident_id, attempts, claimed_until, basis)
        SELECT i.id, 1, now() + %(seconds)s * interval '1 second', {_BASIS} {_DUE}
        ORDER BY i.resolved_at IS NOT NULL, i.severity <> 'critical', i.severity = 'info', i.opened_at DESC, i.id
        LIMIT 1
        ON CONFLICT (incident_id) DO UPDATE SET claimed_until = excluded.claimed_until, basis = excluded.basis,
            is_finished = false, attempts = CASE WHEN d.basis = excluded.basis THEN d.attempts + 1 ELSE 1 END
            WHERE {_CLAIMABLE.format("excluded.basis")}
        RETURNING incident_id
    """
    row = connection.execute(query, _of(model) | {"seconds": seconds, "claimed_too": False}).fetchone()
    return row[0] if row else None


def release(connection: Connection, incident_id: int) -> None:
    """Hand back a claim without counting the attempt."""
    _update(connection, incident_id, attempts=schema.incident_diagnoses.c.attempts - 1, claimed_until=sa.func.now())


def note_failure(connection: Connection, incident_id: int, problem: str, *, is_final: bool) -> None:
    """Record why an attempt failed. Unless that is final, another follows when the claim runs out."""
    _update(connection, incident_id, problem=problem, **({"attempts": MOST_ATTEMPTS} if is_final else {}))


def store_incident_diagnosis(connection: Connection, incident_id: int, diagnosis: Any, finding: str) -> None:
    """Store an incident's diagnosis in place of any earlier one. Do nothing if the incident no longer exists."""
    # Under a claim it keeps the claim's basis, since the incident may have changed while it was being made.
    query = f"""
        INSERT INTO coverwatch.incident_diagnoses AS d
            (incident_id, attempts, claimed_until, is_finished, basis, result, finding, made_at)
        SELECT id, 0, now(), true, {_BASIS}, %s::jsonb, %s, now() FROM coverwatch.incidents i WHERE id = %s
        ON CONFLICT (incident_id) DO UPDATE SET is_finished = true, claimed_until = now(),
            basis = CASE WHEN d.claimed_until > now() THEN d.basis ELSE excluded.basis END,
            result = excluded.result, finding = excluded.finding, made_at = now(), problem = NULL
    """
    connection.execute(query, [msgspec.json.encode(diagnosis).decode(), finding, incident_id])


def _update(connection: Connection, incident_id: int, **values: Any) -> None:
    connection.run(schema.incident_diagnoses.update().filter_by(incident_id=incident_id).values(values))


def _of(model: Model) -> dict[str, Any]:
    return {"model": model.id, "clock": optional_datetime(model.clock)}

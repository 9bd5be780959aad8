"""How long a model's work has waited without progress, stored so that workers share it and a restart keeps it."""

from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import sa, schema

_RECORD = """
    INSERT INTO coverwatch.pending_work AS w (model_id, kind, mark)
    SELECT %(model)s, * FROM unnest(%(kinds)s::text[], %(marks)s::text[]) ORDER BY 2
    ON CONFLICT (model_id, kind) DO UPDATE SET mark = excluded.mark, checked_at = now(), waited_seconds = CASE
        WHEN w.mark = excluded.mark THEN w.waited_seconds + least(extract(epoch FROM now() - w.checked_at), %(gap)s)
        ELSE 0
    END
    RETURNING waited_seconds
"""


def longest_wait(connection: Connection, model_id: int, marks: dict[str, str], longest_gap_seconds: float) -> float:
    """Record the mark of each kind of work that is waiting, and return the most seconds for which one has not changed.

    Of a gap between two calls, only so much counts: no work can be done while the workers or Postgres are down.
    """
    work = schema.pending_work
    connection.run(work.delete().filter_by(model_id=model_id).where(work.c.kind.not_in(marks)))
    if not marks:
        return 0
    parameters = {"model": model_id, "kinds": list(marks), "marks": list(marks.values()), "gap": longest_gap_seconds}
    return float(max(waited for (waited,) in connection.execute(_RECORD, parameters)))


def oldest_batch(connection: Connection, model_id: int) -> int | None:
    """Return the id of the first batch of events that the figures have not taken in."""
    query = sa.select(sa.func.min(schema.batches.c.id)).filter_by(model_id=model_id, absorbed=False)
    found: int | None = connection.run(query).scalar()
    return found

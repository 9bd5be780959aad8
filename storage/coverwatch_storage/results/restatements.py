"""Marks the steps that must be recomputed, follows the sweep over them, and keeps the log of restatements.

The log has one entry for each sweep. It is opened when a step goes stale, and closed when the sweep ends.
"""

from coverwatch_monitor.times import BEGINNING
from coverwatch_storage.db.connection import Connection, one, optional_datetime
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.models.records import Model, Sweep

Spans = list[tuple[int, int]]

_BUSY_DAY_ENTRIES = 24
_CONDENSE = """
    WITH busy AS (
        SELECT unnest(array_agg(id)) AS id FROM coverwatch.restatements
        WHERE model_id = %(model)s AND started_at < current_date - 7 AND finished_at IS NOT NULL
        GROUP BY started_at::date HAVING count(*) > %(busy)s
    ), gone AS (
        DELETE FROM coverwatch.restatements WHERE id = ANY (ARRAY(TABLE busy)) RETURNING *, started_at::date AS day
    )
    INSERT INTO coverwatch.restatements
        (model_id, causes, restated_from, restated_to, changed_rows, started_at, finished_at)
    SELECT %(model)s, ARRAY(SELECT DISTINCT unnest(causes) FROM gone same WHERE same.day = gone.day ORDER BY 1),
        min(restated_from), max(restated_to), sum(changed_rows), min(started_at), max(finished_at)
    FROM gone GROUP BY day
"""


def mark_stale(connection: Connection, model: Model, spans: Spans, cause: str, *, urgent: bool = True) -> None:
    """Mark the steps within these spans for recomputing, and log the cause.

    If it is `urgent`, the newest state cannot be built on: a sweep starts over, and new periods and alerts wait for it.
    """
    model.alerts_settled_to = min([model.alerts_settled_to, *(first for first, _ in spans if urgent)])
    spans = computed_part(model, spans)
    if not spans:
        return
    model.stale, sweep = _merged([*model.stale, *spans]), model.sweep
    if urgent:
        assert model.clock is not None
        model.sweep = sweep = sweep or Sweep(model.clock)
        _log(connection, model, model.stale[0][0], [*sweep.causes_behind, cause])
        sweep.is_urgent, sweep.reached, sweep.causes_behind, model.alerts_due = True, BEGINNING, [], True
        return
    if sweep is not None and min(spans)[0] <= sweep.reached and cause not in sweep.causes_behind:
        sweep.causes_behind.append(cause)
    if ahead := _after(spans, BEGINNING if sweep is None else sweep.reached):
        _log(connection, model, min(ahead)[0], [cause])


def computed_part(model: Model, spans: Spans) -> Spans:
    """Return the parts of the spans that have been computed and are not frozen."""
    if model.computed_to is None:
        return []
    clipped = [(first, min(last, model.computed_to)) for first, last in _after(spans, model.frozen_at)]
    return [(first, last) for first, last in clipped if first <= last]


def next_stale_step(model: Model) -> int | None:
    """Return the first stale step that the sweep under way, or else the next one, has still to reach."""
    ahead = _after(computed_part(model, model.stale), BEGINNING if model.sweep is None else model.sweep.reached)
    return ahead[0][0] if ahead else None


def mark_restated(model: Model, after: int, until: int, *, rejoined: bool) -> None:
    """Note that the sweep has recomputed these steps. Unless its state `rejoined` the stored one, the next is stale."""
    assert model.sweep is not None
    behind = [(first, min(last, after)) for first, last in model.stale if after != BEGINNING and first <= after]
    following = [] if rejoined else [(until + 1, until + 1)]
    model.stale = _merged(computed_part(model, [*behind, *following, *_after(model.stale, until)]))
    model.sweep.reached = until


def record_progress(connection: Connection, model: Model, reached: int, changed_rows: int) -> None:
    """Update the open restatement's log entry."""
    log = schema.restatements
    connection.run(
        log.update()
        .filter_by(model_id=model.id, finished_at=None)
        .values(
            restated_to=sa.func.greatest(log.c.restated_to, optional_datetime(reached)),
            changed_rows=log.c.changed_rows + changed_rows,
        )
    )


def end_sweep(connection: Connection, model: Model) -> None:
    """Close the sweep's log entry, and open one for the steps that went stale behind it."""
    update = schema.restatements.update().filter_by(model_id=model.id, finished_at=None)
    connection.run(update.values(finished_at=sa.func.clock_timestamp()))
    causes = []
    if model.sweep is not None:
        causes, model.alerts_settled_to = model.sweep.causes_behind, min(model.alerts_settled_to, model.sweep.first)
    model.stale, model.sweep, model.alerts_due = computed_part(model, model.stale), None, True
    if model.stale:
        _log(connection, model, model.stale[0][0], causes)


def last_sweep_ended(connection: Connection, model_id: int) -> int | None:
    """Return the id of the newest finished entry in the log."""
    log = schema.restatements.c
    query = sa.select(log.id).where(log.model_id == model_id, log.finished_at.is_not(None))
    found: int | None = connection.run(query.order_by(log.started_at.desc(), log.id.desc()).limit(1)).scalar()
    return found


def condense_log(connection: Connection, model_id: int) -> None:
    """Merge the entries of each busy day that is over a week past. A trickle of corrections makes thousands a day."""
    connection.execute(_CONDENSE, {"model": model_id, "busy": _BUSY_DAY_ENTRIES})


def loans_scored(connection: Connection, model_id: int, after: int) -> int:
    """Return the number of applicants in the periods that closed after this time."""
    query = """
        SELECT coalesce(sum(applicants), 0) FROM coverwatch.estimates
        WHERE (model_id, segment) = (%s, 'all') AND at > %s
    """
    return int(one(connection, query, [model_id, optional_datetime(after)])[0])


def _after(spans: Spans, at: int) -> Spans:
    return spans if at == BEGINNING else [(max(first, at + 1), last) for first, last in spans if last > at]


def _merged(spans: Spans) -> Spans:
    merged: Spans = []
    for first, last in sorted(spans):
        if merged and first <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(last, merged[-1][1])
        else:
            merged.append((first, last))
    return merged


def _log(connection: Connection, model: Model, first: int, causes: list[str]) -> None:
    connection.execute(
        """
        INSERT INTO coverwatch.restatements AS r (model_id, causes, restated_from)
        VALUES (%(model)s, %(causes)s, greatest(
            %(first)s, (SELECT min(at) FROM coverwatch.segments WHERE model_id = %(model)s AND %(from_start)s)
        ))
        ON CONFLICT (model_id) WHERE finished_at IS NULL DO UPDATE SET
            causes = ARRAY(SELECT cause FROM unnest(r.causes) cause WHERE cause <> ALL (excluded.causes))
                || excluded.causes,
            restated_from = least(r.restated_from, excluded.restated_from)
        """,
        {
            "model": model.id,
            "causes": list(dict.fromkeys(causes)),
            "first": optional_datetime(first),
            "from_start": first == BEGINNING,
        },
    )

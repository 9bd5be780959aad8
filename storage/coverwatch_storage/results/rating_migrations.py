"""Keeps the rating migration matrices in step with the ledger.

Each is a function of two months' scores and the labels, so none needs the engine's state. Late events mark those that
they may change as outdated. One whose first month retention has removed is frozen.
"""

from collections.abc import Iterator
from typing import Any

from coverwatch_monitor.stats.migration_matrix import migration_matrix
from coverwatch_monitor.times import BEGINNING, NEVER, parse_span, to_micros
from coverwatch_storage.db.connection import Connection, one, optional_datetime
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.ledger.grade_moves import GradeReader, first_account_score
from coverwatch_storage.models.records import Model
from coverwatch_storage.results.late_events import later_label_batches
from coverwatch_storage.results.tables import Difference, describe_difference

SPANS = {"month": 1, "year": 12}
Key = tuple[int, str]  # the start of the last month, and the span

# The earliest time at which a new label, or one that the clock has now reached, can change an account's state.
# Off a tape, a label can withdraw or end any earlier default of its account.
_EARLIEST_EFFECT = """
    SELECT min(least(l.observed_at, l.defaulted_at, l.cured_at, CASE WHEN l.tape_status IS NULL THEN d.first_at END))
    FROM (
        SELECT * FROM coverwatch.labels
        WHERE batch_id = ANY (%(batches)s) AND coalesce(observed_at, defaulted_at, '-infinity') <= %(clock)s
            AND (batch_id = ANY (%(unseen)s) OR coalesce(observed_at, defaulted_at) > %(old_clock)s)
            AND (tape_status IS NULL OR least(observed_at, defaulted_at, cured_at) < %(computed_to)s)
        OFFSET 0
    ) l, LATERAL (
        SELECT count(*) AS defaults, min(least(observed_at, defaulted_at, scored_at)) AS first_at
        FROM coverwatch.labels WHERE (model_id, loan_id) = (l.model_id, l.loan_id) AND is_default > false
    ) d
    WHERE d.defaults > 0
"""


def mark_outdated(connection: Connection, model: Model, since: int | None = None) -> None:
    """Mark for recomputing the matrices that end after an instant, or all."""
    table, months = schema.rating_migrations, model.settings.months
    first = optional_datetime(BEGINNING if since is None else months.start(months.index(since)))
    rows = table.update().filter_by(model_id=model.id, outdated=False).where(table.c.month_start >= first)
    connection.run(rows.values(outdated=True))


def discard(connection: Connection, model: Model) -> None:
    connection.run(schema.rating_migrations.delete().filter_by(model_id=model.id))


def note_late_events(connection: Connection, model: Model, clock: int) -> None:
    """Mark the matrices that the model's new batches may change, when it moves on to `clock`."""
    if (since := _first_late_event(connection, model, clock)) < NEVER:
        mark_outdated(connection, model, since)


def _first_late_event(connection: Connection, model: Model, clock: int) -> int:
    if not model.settings.is_repeated or model.clock is None or model.computed_to is None:
        return NEVER
    batches = connection.run(schema.batches.select().filter_by(model_id=model.id)).all()
    times = [batch.first_score for batch in batches if not batch.absorbed]
    with_labels = [batch.id for batch in batches if batch.has_labels and (clock > model.clock or not batch.absorbed)]
    unseen = [batch.id for batch in batches if not batch.absorbed]
    times.append(_earliest_effect(connection, model, clock, with_labels, unseen))
    return min((to_micros(at) for at in times if at is not None), default=NEVER)


def _earliest_effect(connection: Connection, model: Model, clock: int, batches: list[int], unseen: list[int]) -> Any:
    parameters = {
        "batches": batches,
        "unseen": unseen,
        "clock": optional_datetime(clock),
        "old_clock": optional_datetime(model.clock),
        "computed_to": optional_datetime(model.computed_to),
    }
    return one(connection, _EARLIEST_EFFECT, parameters)[0] if batches else None


def forget_labels_since(connection: Connection, then: Model, clock: int) -> None:
    """Compute again, for a model as it was `then`, the matrices that the labels dated up to `clock` have changed."""
    since = _earliest_effect(connection, then, clock, later_label_batches(connection, then), [])
    if since is not None and to_micros(since) < (then.clock or BEGINNING):
        mark_outdated(connection, then, to_micros(since))
        refresh(connection, then, sweep_has_ended=True)


def refresh(connection: Connection, model: Model, *, sweep_has_ended: bool) -> None:
    """Compute the missing and outdated matrices, as far as the model's other figures are current.

    At the end of a sweep that is all of them, even if late events have made some steps stale again.
    """
    if not model.settings.is_repeated or model.computed_to is None:
        return
    table = schema.rating_migrations
    until = min([model.computed_to, *(first - 1 for first, _ in model.stale if not sweep_has_ended)])
    query = sa.select(table.c.month_start, table.c.span, table.c.outdated).filter_by(model_id=model.id)
    stored = {(to_micros(start), span): outdated for start, span, outdated in connection.run(query)}
    for (start, span), outdated in stored.items():
        if outdated and _is_settled(model, (start, span), until):
            connection.run(table.delete().filter_by(model_id=model.id, month_start=optional_datetime(start), span=span))
    grades = GradeReader(connection, model)
    for key in sorted(_keys(connection, model, until)):
        if stored.get(key, True):
            connection.run(table.insert().values(_computed(grades, model, key)))


def check(connection: Connection, model: Model, until: int) -> Iterator[Difference | None]:
    """Recompute each matrix that ends by `until` and is not frozen. Yield how it differs, or None if it matches."""
    if not model.settings.is_repeated or model.clock is None:
        return
    rows = connection.run(schema.rating_migrations.select().filter_by(model_id=model.id)).mappings()
    stored = {(to_micros(row["month_start"]), row["span"]): dict(row) for row in rows}
    until = min(until, _first_late_event(connection, model, model.clock))
    keys, grades = set(_keys(connection, model, until)), GradeReader(connection, model)
    for key in sorted(keys | stored.keys()):
        if _is_settled(model, key, until):
            what = describe_difference(stored.get(key), _computed(grades, model, key) if key in keys else None)
            yield (
                Difference("migrations", {"month_start": optional_datetime(key[0]), "span": key[1]}, what)
                if what
                else None
            )


def _keys(connection: Connection, model: Model, until: int) -> list[Key]:
    """Return the matrices that the ledger can give, from its first score to an instant."""
    months, first = model.settings.months, first_account_score(connection, model, model.history_from)
    if first is None or until < first:
        return []
    keys = (
        (months.start(month), span)
        for span, length in SPANS.items()
        for month in range(months.index(first) + length, months.index(until))
    )
    return [key for key in keys if _has_its_scores(model, key)]


def _is_settled(model: Model, key: Key, until: int) -> bool:
    """Return whether a matrix is neither frozen nor awaiting a restatement from `until` on."""
    end = model.settings.months.end(model.settings.months.index(key[0]))
    return _has_its_scores(model, key) and not until < end <= (model.computed_to or 0)


def _has_its_scores(model: Model, key: Key) -> bool:
    """Return whether retention has kept a matrix's first month, and would have if the events had come live."""
    settings, month = model.settings, model.settings.months.index(key[0])
    start = settings.months.start(month - SPANS[key[1]])
    if settings.retention is None:
        return start >= model.pruned_before
    kept_from = (-parse_span(settings.retention)).after(settings.months.end(month) - 1, settings.calendar.zone)
    return start >= max(model.pruned_before, kept_from)


def _computed(grades: GradeReader, model: Model, key: Key) -> dict[str, Any]:
    month = model.settings.months.index(key[0])
    moves = grades.moves(month - SPANS[key[1]], month)
    matrix = migration_matrix(moves, grades.of_reference(month) if moves else {}, model.settings.scale_grades)
    return {"model_id": model.id, "month_start": optional_datetime(key[0]), "span": key[1], "outdated": False, **matrix}

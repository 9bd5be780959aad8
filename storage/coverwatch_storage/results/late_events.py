"""Finds the stored results that newly ingested events change."""

from dataclasses import dataclass, field

from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import BEGINNING, NEVER, to_micros
from coverwatch_storage.db.connection import Connection, optional_datetime, optional_micros
from coverwatch_storage.db.core import schema
from coverwatch_storage.ledger import account_queries
from coverwatch_storage.ledger.exit_queries import exit_of, exits_in_use
from coverwatch_storage.ledger.write import LABEL_TIME
from coverwatch_storage.models.horizons import HORIZON_END, horizon_parameters
from coverwatch_storage.models.records import Model
from coverwatch_storage.results.restatements import computed_part

# Loans whose outcome or first reported default is changed by a new label, or by one that the clock has now reached.
_CHANGED_OUTCOMES = f"""
    SELECT count(*), s.scored_at, (was.outcome, was.value) IS DISTINCT FROM (now.outcome, now.value), false,
        was.reported_at, now.reported_at
    FROM (
        SELECT loan_id, bool_or(is_default AND coalesce(observed_at, defaulted_at) < %(closed_until)s) AS late_report
        FROM coverwatch.labels
        WHERE batch_id = ANY (%(batches)s)
            AND coalesce(observed_at, defaulted_at, closed_at, '-infinity') <= %(clock)s
            AND (batch_id = ANY (%(unseen)s) OR coalesce(observed_at, defaulted_at, closed_at) > %(old_clock)s)
        GROUP BY loan_id
    ) l,
    LATERAL (
        SELECT scored_at, {HORIZON_END} AS horizon_end FROM ONLY coverwatch.scores
        WHERE model_id = %(model)s AND loan_id = l.loan_id AND accepted
            AND (l.late_report OR scored_at + interval '0' < %(judged_until)s)
        OFFSET 0
    ) s,
    LATERAL (
        SELECT coalesce(outcome, %(silence)s) AS outcome, reported_at, value
        FROM coverwatch.outcome_of(
            %(model)s, l.loan_id, s.scored_at, s.horizon_end, %(defaults_only)s, %(old_clock)s, %(unseen)s
        )
    ) was,
    LATERAL (
        SELECT coalesce(outcome, %(silence)s) AS outcome, reported_at, value
        FROM coverwatch.outcome_of(
            %(model)s, l.loan_id, s.scored_at, s.horizon_end, %(defaults_only)s, %(clock)s, '{{}}'
        )
    ) now
    WHERE (was.outcome, was.reported_at, was.value) IS DISTINCT FROM (now.outcome, now.reported_at, now.value)
    GROUP BY 2, 3, 5, 6
"""
# The same for an account's scores, which a label can also put inside a default or take out of one. Without a default,
# an account's labels can only make a judged score good: a label that names a score, only that one.
_CHANGED_ACCOUNT_OUTCOMES = f"""
    SELECT count(*), s.scored_at,
        coalesce(was.outcome, %(silence)s) IS DISTINCT FROM coalesce(now.outcome, %(silence)s),
        was.in_default <> now.in_default
            OR (was.reported_at = now.reported_at AND was.defaulted_at <> now.defaulted_at),
        was.reported_at, now.reported_at
    FROM (
        SELECT loan_id AS account,
            min(coalesce(scored_at, '-infinity')) AS first_named, max(coalesce(scored_at, 'infinity')) AS last_named,
            min(CASE
                WHEN tape_status IS NULL OR is_default IS NULL THEN '-infinity'
                ELSE least(least(observed_at, defaulted_at, cured_at) - interval '744 hours', (
                    SELECT max(observed_at + interval '0') FROM coverwatch.labels
                    WHERE model_id = %(model)s AND loan_id = l.loan_id AND observed_at < l.observed_at
                        AND tape_status IS NOT NULL AND is_default IS NOT NULL
                ))
            END) AS first_horizon_end,
            (
                SELECT count(*) > 0 FROM coverwatch.labels
                WHERE model_id = %(model)s AND loan_id = l.loan_id AND is_default > false
            ) AS has_default
        FROM coverwatch.labels l
        WHERE batch_id = ANY (%(batches)s)
            AND coalesce(observed_at, defaulted_at, closed_at, '-infinity') <= %(clock)s
            AND (batch_id = ANY (%(unseen)s) OR coalesce(observed_at, defaulted_at, closed_at) > %(old_clock)s)
        GROUP BY loan_id
    ) l,
    LATERAL (
        SELECT loan_id, scored_at, pd FROM coverwatch.account_scores
        WHERE model_id = %(model)s AND loan_id = account AND pd < 1 AND {HORIZON_END} >= first_horizon_end
            AND (loan_id, scored_at) >= (account, CASE WHEN has_default THEN '-infinity' ELSE first_named END)
            AND (loan_id, scored_at) <= (account, CASE WHEN has_default THEN 'infinity' ELSE last_named END)
            AND (loan_id, scored_at) < (account, CASE WHEN has_default THEN %(closed_until)s ELSE %(judged_until)s END)
        OFFSET 0
    ) s,
    {account_queries.outcome("%(old_clock)s", "%(unseen)s")} was,
    {account_queries.outcome()} now
    WHERE was IS DISTINCT FROM now
    GROUP BY 2, 3, 4, 5, 6
"""
# A late report of arrears may be a loan's first, and so take the place of one in a later period. On an account's tape,
# any late row can decide whether the next begins a stretch in arrears.
_REPORTS_OF_ARREARS = """
    SELECT later.known_at, count(*)
    FROM (
        SELECT loan_id, min(coalesce(observed_at, arrears_at)) AS known_at FROM coverwatch.labels
        WHERE batch_id = ANY (%(unseen)s) AND (arrears_at IS NOT NULL OR (%(repeated)s AND tape_status IS NOT NULL))
        GROUP BY loan_id HAVING min(coalesce(observed_at, arrears_at)) < %(closed_until)s
    ) l,
    LATERAL (SELECT FROM coverwatch.scores WHERE model_id = %(model)s AND loan_id = l.loan_id LIMIT 1) s,
    LATERAL (
        SELECT coalesce(observed_at, arrears_at) AS known_at, arrears_at FROM coverwatch.labels
        WHERE model_id = %(model)s AND loan_id = l.loan_id OFFSET 0
    ) later
    WHERE later.arrears_at IS NOT NULL AND later.known_at >= l.known_at
    GROUP BY 1
"""


def _exit_as_known(clock: str, unseen_batches: str) -> str:
    """Return SQL for all that the figures take from a score's exit, including the date of its default."""
    return f"""
        SELECT not_booked, excluded IS NOT NULL AS is_excluded, left_at,
            CASE WHEN closed_at < {HORIZON_END} THEN closed_at END AS closed_at,
            CASE WHEN has_new_default AND %(end_early)s THEN least({HORIZON_END}, (
                SELECT min(coalesce(defaulted_at, observed_at)) FROM coverwatch.labels
                WHERE model_id = %(model)s AND loan_id = s.loan_id AND is_default > false
                    AND coalesce(defaulted_at, observed_at) >= s.scored_at - interval '744 hours'
                    AND coalesce(observed_at, defaulted_at, closed_at, '-infinity') <= {clock}
                    AND batch_id <> ALL ({unseen_batches})
            )) END AS defaulted_at
        FROM {exit_of(clock, unseen_batches)} x OFFSET 0
    """


# Scores whose exit is changed, with the times whose periods that touches: of leaving, and of reports of default.
_CHANGED_EXITS = f"""
    SELECT count(*), scored_at, times FROM (
        SELECT s.scored_at, CASE
            WHEN (was.not_booked, was.is_excluded, was.left_at)
                IS DISTINCT FROM (now.not_booked, now.is_excluded, now.left_at)
            THEN ARRAY[was.left_at, now.left_at] || ARRAY(
                SELECT coalesce(observed_at, defaulted_at) FROM coverwatch.labels
                WHERE model_id = %(model)s AND loan_id = s.loan_id AND is_default > false
            )
        END AS times
        FROM (
            SELECT loan_id AS changed_id, bool_or(is_default) AS has_new_default FROM coverwatch.labels
            WHERE batch_id = ANY (%(batches)s)
                AND coalesce(observed_at, defaulted_at, closed_at, '-infinity') <= %(clock)s
                AND (batch_id = ANY (%(unseen)s) OR coalesce(observed_at, defaulted_at, closed_at) > %(old_clock)s)
            GROUP BY loan_id
        ) l,
        LATERAL (
            SELECT loan_id, scored_at FROM coverwatch.scores WHERE model_id = %(model)s AND loan_id = changed_id
                AND accepted AND scored_at + interval '0' < %(closed_until)s OFFSET 0
        ) s,
        LATERAL ({_exit_as_known("%(old_clock)s", "%(unseen)s")}) was,
        LATERAL ({_exit_as_known("%(clock)s", "'{}'")}) now
        WHERE was IS DISTINCT FROM now
    ) changed GROUP BY 2, 3
"""


@dataclass
class LateEvents:
    """The spans of steps that late events affect, by cause."""

    scores: list[tuple[int, int]] = field(default_factory=list)
    labels: list[tuple[int, int]] = field(default_factory=list)
    count: int = 0  # about how many loans they change


def has_unprocessed_batches(connection: Connection, model_id: int) -> bool:
    return connection.exists(schema.batches.select().filter_by(model_id=model_id, absorbed=False))


def find_late_events(connection: Connection, model: Model, clock: int) -> LateEvents:
    """Return the steps to recompute when the model processes its new batches and moves on to `clock`."""
    late = LateEvents()
    if model.computed_to is None or model.clock is None:
        return late
    batches = connection.run(schema.batches.select().filter_by(model_id=model.id)).all()
    for batch in batches:
        if not batch.absorbed and batch.first_score is not None:
            late.scores.append(_span_of_scores(model.settings, *map(to_micros, (batch.first_score, batch.last_score))))
            late.count += batch.late_scores if to_micros(batch.first_score) < model.closed_until else 0

    unseen = [batch.id for batch in batches if batch.has_labels and not batch.absorbed]
    with_labels = [batch.id for batch in batches if batch.has_labels] if clock > model.clock else unseen
    in_closed_period = schema.scores.c.scored_at < optional_datetime(model.closed_until)
    if with_labels and connection.exists(schema.scores.select().filter_by(model_id=model.id).where(in_closed_period)):
        spans, count = _spans_changed_by_labels(connection, model, clock, with_labels, unseen)
        late.labels, late.count = list(spans), late.count + count
    return late


def later_label_batches(connection: Connection, model: Model) -> list[int]:
    """Return the batches that have a label dated after the model's clock."""
    query = f"SELECT DISTINCT batch_id FROM coverwatch.labels WHERE model_id = %s AND {LABEL_TIME} > %s"
    return [batch for (batch,) in connection.execute(query, [model.id, optional_datetime(model.clock)])]


def first_step_changed_since(connection: Connection, then: Model, clock: int) -> int:
    """Return the first step of a model as it was `then` that the labels up to `clock` have changed, or NEVER."""
    if then.computed_to is None or not (batches := later_label_batches(connection, then)):
        return NEVER
    spans, _ = _spans_changed_by_labels(connection, then, clock, batches, [])
    return min((first for first, _ in computed_part(then, list(spans))), default=NEVER)


def mark_absorbed(connection: Connection, model_id: int, clock: int) -> None:
    """Mark the model's batches as processed. Only those with labels dated after `clock` are kept."""
    connection.execute(
        "DELETE FROM coverwatch.batches WHERE model_id = %s AND (NOT has_labels OR coalesce(newest_event <= %s, true))",
        [model_id, optional_datetime(clock)],
    )
    connection.run(schema.batches.update().filter_by(model_id=model_id, absorbed=False).values(absorbed=True))


def _spans_changed_by_labels(
    connection: Connection, model: Model, clock: int, batches: list[int], unseen: list[int]
) -> tuple[set[tuple[int, int]], int]:
    """Return the spans of steps that the labels change, and the number of changes."""
    settings, calendar = model.settings, model.settings.calendar
    defaults_only = settings.label_feed == "defaults_only"
    parameters = {
        "model": model.id,
        "repeated": settings.is_repeated,
        "batches": batches,
        "unseen": unseen,
        **horizon_parameters(settings),
        "defaults_only": defaults_only,
        "silence": 0 if defaults_only else None,
        "clock": optional_datetime(clock),
        "old_clock": optional_datetime(model.clock),
        "closed_until": optional_datetime(model.closed_until),
        "judged_until": optional_datetime(model.judged_until),
    }
    arrears = connection.execute(_REPORTS_OF_ARREARS, parameters).fetchall()
    steps = {calendar.end(calendar.index(to_micros(at))) for at, _ in arrears}
    count = sum(reports for at, reports in arrears if to_micros(at) < model.closed_until)
    spans, query = set(), _CHANGED_ACCOUNT_OUTCOMES if settings.is_repeated else _CHANGED_OUTCOMES
    for loans, scored, outcome_changed, is_moved, *reports in connection.execute(query, parameters):
        scored_at, count = to_micros(scored), count + loans
        if is_moved:  # into or out of a default, or the default to another of the account's scores
            spans.add(_span_of_scores(settings, scored_at, scored_at))
        # Only reports within the wait count, for the early signal and for the timing it learns.
        was, now = (
            at if at is not None and scored_at <= at <= settings.wait.after(scored_at, calendar.zone) else None
            for at in map(optional_micros, reports)
        )
        if outcome_changed or was != now:
            steps.add(settings.judged_at(calendar.index(scored_at)))
        if was != now:
            steps.update(calendar.end(calendar.index(at)) for at in (was, now) if at is not None)
    in_use = exits_in_use(connection, model)
    if in_use.end_early and not exits_in_use(connection, model, unseen).end_early:
        spans.add((BEGINNING, NEVER))  # from now on, the ages of all cohorts' defaults are written
    if any(in_use):
        for loans, scored, times in connection.execute(_CHANGED_EXITS, parameters | {"end_early": in_use.end_early}):
            touched = {calendar.end(calendar.index(to_micros(at))) for at in times or () if at is not None}
            touched.add(settings.judged_at(calendar.index(to_micros(scored))))
            steps |= touched
            count += loans if min(touched) <= (model.computed_to or BEGINNING) else 0
    return spans | {(step, step) for step in steps}, count


def _span_of_scores(settings: ModelSettings, first: int, last: int) -> tuple[int, int]:
    """Return the span of steps that read the scores made from `first` to `last`."""
    calendar = settings.calendar
    return calendar.end(calendar.index(first)), calendar.boundary_from(settings.judged_at(calendar.index(last)))

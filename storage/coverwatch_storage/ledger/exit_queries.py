"""The SQL that reads the loans which are never booked, close early or are excluded.

The function `exit_of` in the database says which they are. `LedgerLoanSource` gives the parameters.
"""

from typing import NamedTuple

from coverwatch_monitor.data.loans import Exit
from coverwatch_storage.db.connection import Connection, one
from coverwatch_storage.ledger.account_queries import IN_RANGE
from coverwatch_storage.models.horizons import BOOKING_WINDOW, HORIZON_END, WAIT_END
from coverwatch_storage.models.records import Model


class ExitsInUse(NamedTuple):
    """What a model's loans can do. One that uses none of this is spared every query here."""

    leave: bool
    end_early: bool


def exits_in_use(connection: Connection, model: Model, unseen_batches: list[int] | None = None) -> ExitsInUse:
    # Ordered, so that the planner takes the small indexes whatever its statistics say.
    query = """
        SELECT
            (SELECT true FROM coverwatch.labels WHERE model_id = %(model)s AND excluded IS NOT NULL
                AND batch_id <> ALL (%(unseen)s) ORDER BY coalesce(closed_at, observed_at) LIMIT 1),
            (SELECT true FROM coverwatch.labels WHERE model_id = %(model)s AND closed_at IS NOT NULL
                AND batch_id <> ALL (%(unseen)s) ORDER BY closed_at LIMIT 1)
    """
    excludes, closes = one(connection, query, {"model": model.id, "unseen": unseen_batches or []})
    return ExitsInUse(bool(excludes or model.settings.booking_window), bool(excludes or closes))


def exit_of(clock: str = "%(clock)s", unseen_batches: str = "'{}'") -> str:
    """Return SQL for the exit of the score in the same row of a query, as known at `clock`."""
    return f"""LATERAL coverwatch.exit_of(
        %(model)s, loan_id, scored_at, {HORIZON_END}, scored_at + {BOOKING_WINDOW}, {clock}, {unseen_batches}
    )"""


IS_OWED = f"(SELECT NOT not_booked AND excluded IS NULL FROM {exit_of()} x)"
_HASH = "NULL::float8 AS value, int8send(hashtextextended(loan_id, 0)) || int8send(0) AS hash"
# In these queries, `outcome` holds the exit and `reported_at` its time.
# An exclusion that is dated by its month can precede its score, and then takes effect with it.
LEFT = f"""
    SELECT s.*, CASE WHEN x.not_booked THEN {Exit.NOT_BOOKED} ELSE {Exit.EXCLUDED} END AS outcome,
        x.left_at AS reported_at, {_HASH}
    FROM (
        SELECT * FROM ONLY coverwatch.scores
        WHERE model_id = %(model)s
            AND scored_at >= %(start)s - {BOOKING_WINDOW} AND scored_at < %(end)s - {BOOKING_WINDOW}
        UNION
        SELECT s.* FROM (
            SELECT loan_id AS excluded_id, coalesce(closed_at, observed_at) AS at FROM coverwatch.labels
            WHERE model_id = %(model)s AND excluded IS NOT NULL AND coalesce(closed_at, observed_at) < %(end)s
                AND coalesce(closed_at, observed_at) >= %(start)s - interval '744 hours'
        ) l,
        LATERAL (SELECT * FROM ONLY coverwatch.scores WHERE model_id = %(model)s AND loan_id = excluded_id OFFSET 0) s
        WHERE greatest(l.at, s.scored_at) >= %(start)s
    ) s, {exit_of()} x
    WHERE accepted AND x.left_at >= %(start)s AND x.left_at < %(end)s AND x.left_at <= {WAIT_END}
"""
NEXT_LEAVER = f"""least(
    (SELECT min(coalesce(closed_at, observed_at)) FROM coverwatch.labels
     WHERE model_id = %(model)s AND excluded IS NOT NULL AND coalesce(closed_at, observed_at) >= %(since)s),
    (SELECT min(scored_at) FROM ONLY coverwatch.scores
     WHERE model_id = %(model)s AND scored_at >= %(since)s - {BOOKING_WINDOW}) + {BOOKING_WINDOW}
)"""
# A default without a date of its own is put at its report, and at the horizon's end at the latest.
_DEFAULTED_AT = f"""least({HORIZON_END}, (
    SELECT min(coalesce(l.defaulted_at, l.observed_at)) FROM coverwatch.labels l
    WHERE (l.model_id, l.loan_id) = (s.model_id, s.loan_id) AND l.is_default > false
        AND coalesce(l.observed_at, l.defaulted_at, l.closed_at, '-infinity') <= %(clock)s
        AND coalesce(l.defaulted_at, l.observed_at) >= s.scored_at - interval '744 hours'
))"""


def ended(scores_with_outcomes: str, is_repeated: bool) -> str:
    """Return SQL for the exits of the loans in a range, given that for their scores `s` and outcomes `o`."""
    return f"""
        SELECT s.*, {_HASH},
            CASE
                WHEN x.excluded IS NOT NULL THEN {Exit.EXCLUDED} WHEN o.outcome = 1 THEN {Exit.DEFAULTED}
                ELSE {Exit.CLOSED}
            END AS outcome,
            CASE
                WHEN x.excluded IS NOT NULL OR o.outcome IS DISTINCT FROM 1 THEN x.closed_at
                ELSE {f"least(o.defaulted_at, {HORIZON_END})" if is_repeated else _DEFAULTED_AT}
            END AS reported_at
        FROM {scores_with_outcomes}, LATERAL (SELECT * FROM {exit_of()} x OFFSET 0) x
        WHERE {IN_RANGE} AND accepted AND NOT x.not_booked {"AND NOT o.in_default" if is_repeated else ""}
            AND (x.excluded IS NOT NULL OR o.outcome = 1 OR x.closed_at < {HORIZON_END})
    """

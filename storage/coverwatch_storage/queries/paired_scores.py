"""The loans that two models both scored, with the outcomes that each model's labels give."""

from dataclasses import dataclass

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.stats.weights import as_effective, whole_counts
from coverwatch_monitor.times import BEGINNING, NEVER, to_micros
from coverwatch_storage.db.connection import Connection, one, optional_datetime
from coverwatch_storage.ledger.read import unpacked_times
from coverwatch_storage.models.records import Model

_SIDE = np.dtype(
    [
        ("scored_at", ">i8"),
        ("pd", ">f8"),
        ("accepted", "?"),
        ("is_owed", "?"),
        ("outcome", ">i4"),
        ("reported_at", ">i8"),
    ]
)
_PACKED = """
    timestamptz_send({0}.scored_at) || float8send({0}.pd) || boolsend({0}.accepted) || boolsend({0}.is_owed)
        || int4send(coalesce({0}.outcome, -1)) || timestamptz_send(coalesce({0}.default_reported_at, 'infinity'))
"""
_WITH_OUTCOMES = """
    SELECT id, scored_at, pd, state IS DISTINCT FROM 'declined' AS accepted, outcome, default_reported_at, in_default,
        accepted AND coalesce(state NOT IN ('offered', 'not_booked', 'excluded'), true) AS is_owed
    FROM monitoring.loans WHERE model = %({0}_name)s
"""
_WITHOUT_OUTCOMES = """
    SELECT loan_id AS id, scored_at, pd, accepted OR no_loan IS NOT NULL AS accepted, accepted AS is_owed,
        NULL::integer AS outcome, NULL::timestamptz AS default_reported_at, pd >= 1 AS in_default
    FROM coverwatch.scores WHERE model_id = %({0}_id)s
"""
_IN_RANGE = " AND scored_at >= %({0}_start)s AND scored_at < %({0}_end)s OFFSET 0"
_ACCOUNTS = """
    SELECT * FROM (SELECT DISTINCT ON (id) * FROM ({}) scores ORDER BY id, scored_at DESC) latest WHERE NOT in_default
"""
# A full join is never planned as a nested loop, and a row without its pair packs to null. The result comes in pieces,
# as one value in Postgres holds at most a gigabyte.
_PAIRS = f"""
    SELECT string_agg({_PACKED.format("a")} || {_PACKED.format("b")}, '')
    FROM ({{a}}) a FULL JOIN ({{b}}) b USING (id) GROUP BY hashtext(id) & 15
"""


@dataclass(frozen=True)
class PairedScores:
    """Each array has a row for each of the two models, and a column for each loan."""

    scored_at: Ints
    pd: Floats
    accepted: Bools  # false only for a decline
    is_owed: Bools  # whether it became a loan that is owed an outcome
    outcome: Ints  # UNLABELLED if it is unknown, or that model's labels were not asked for
    reported_at: Ints  # when a default first became known; NEVER if that is unknown or there was none


def paired_scores(
    connection: Connection, models: tuple[Model, Model], labelled: tuple[bool, bool], start: int, end: int
) -> PairedScores:
    """Return the loans that the first model scored in a range and the second at any time, up to their clocks.

    An account must be scored by both in the range. Its last scores there count, unless it was in default.
    """
    parameters: dict[str, object] = {}
    sides = {}
    for side, model, with_outcomes in zip("ab", models, labelled, strict=True):
        assert model.clock is not None
        repeated = model.settings.is_repeated
        first, last = (start, end) if repeated or side == "a" else (BEGINNING, NEVER)
        own = {
            "name": model.name,
            "id": model.id,
            "start": optional_datetime(first),
            "end": optional_datetime(min(last, model.clock + 1)),
        }
        parameters |= {f"{side}_{name}": value for name, value in own.items()}
        scores = ((_WITH_OUTCOMES if with_outcomes else _WITHOUT_OUTCOMES) + _IN_RANGE).format(side)
        sides[side] = _ACCOUNTS.format(scores) if repeated else scores
    pieces = connection.execute(_PAIRS.format(**sides), parameters, binary=True, prepare=False)
    records = np.frombuffer(b"".join(piece for (piece,) in pieces if piece), _SIDE).reshape(-1, 2).T
    # A fixed order makes sums repeatable.
    records = records[:, np.lexsort([*records["outcome"], *records["pd"], *records["scored_at"]])]
    scored_at, reported_at = (unpacked_times(records[name]) for name in ("scored_at", "reported_at"))
    pd, outcome = records["pd"].astype(np.float64), records["outcome"].astype(np.int64)
    return PairedScores(scored_at, pd, records["accepted"].copy(), records["is_owed"].copy(), outcome, reported_at)


def has_outcomes(connection: Connection, model: Model) -> bool:
    """Return whether any label of the model gives an outcome."""
    query = "SELECT EXISTS (SELECT FROM coverwatch.labels WHERE model_id = %s AND is_default IS NOT NULL)"
    return bool(one(connection, query, [model.id])[0])


def first_score(connection: Connection, model: Model, start: int, end: int) -> tuple[int, str] | None:
    """Return the time and the id of the model's first score in a range."""
    query = """
        SELECT scored_at, loan_id FROM coverwatch.scores WHERE model_id = %s AND scored_at >= %s AND scored_at < %s
        ORDER BY scored_at LIMIT 1
    """
    found = connection.execute(query, [model.id, optional_datetime(start), optional_datetime(end)]).fetchone()
    return None if found is None else (to_micros(found[0]), found[1])


def reference_report_ages(connection: Connection, model: Model) -> Ints:
    """Return the time from score to report, for each default in the model's reference files that has both."""
    query = """
        SELECT (date_part('epoch', default_reported_at - scored_at) * 1e6)::bigint, weight
        FROM monitoring.reference_loans
        WHERE model = %s AND accepted AND outcome = 1 AND default_reported_at >= scored_at
    """
    ages, weights = np.array(connection.execute(query, [model.name]).fetchall(), np.float64).reshape(-1, 2).T
    return np.repeat(ages.astype(np.int64), whole_counts(as_effective(weights)))

"""The SQL that reads the scores of a model with `scoring = "repeated"`. `LedgerLoanSource` gives its parameters.

The function `account_outcome_of` in the database says what a score's outcome is, and whether it was made in default.
"""

import numpy as np

from coverwatch_storage.db.connection import Connection
from coverwatch_storage.models.horizons import HORIZON_END, WAIT_END

# The filter that lets every account through.
ANY_ACCOUNT = b"\xff"
_BITS_PER_DEFAULTER = 32


def defaulters(connection: Connection, model_id: int) -> bytes:
    """Return a Bloom filter, with one hash, of the accounts that have a label of default.

    Few accounts ever default, and a bit spares the others the search of their labels. Unlike a join, its cost does not
    depend on the planner's statistics.
    """
    query = """
        SELECT coalesce(string_agg(int8send(hashtextextended(loan_id, 0)), ''), '') FROM coverwatch.labels
        WHERE model_id = %s AND is_default
    """
    hashes = np.unique(np.frombuffer(connection.execute(query, [model_id], binary=True).fetchall()[0][0], ">i8"))
    bits = np.zeros(2 ** min(max((_BITS_PER_DEFAULTER * len(hashes)).bit_length(), 3), 27), bool)
    bits[hashes & (len(bits) - 1)] = True
    return np.packbits(bits, bitorder="little").tobytes()


def outcome(clock: str = "%(clock)s", unseen_batches: str = "'{}'") -> str:
    """Return SQL for the outcome of the score in the same row of a query, as known at `clock`."""
    return f"""LATERAL coverwatch.account_outcome_of(
        %(model)s, loan_id, scored_at, pd, {HORIZON_END}, %(defaults_only)s, {clock}, {unseen_batches}
    )"""


def falls_into_arrears(labels: str) -> str:
    """Return SQL for the falls into arrears that the labels meeting a condition report, each with its first report.

    On a tape, the months of one stretch in arrears are one fall.
    """
    # Adding zero keeps the planner from finding the minimum by a walk through all accounts' arrears.
    return f"""
        SELECT DISTINCT loan_id AS account, arrears_at AS began_at, coalesce(observed_at, arrears_at) AS known_at
        FROM coverwatch.labels l WHERE model_id = %(model)s AND arrears_at IS NOT NULL AND {labels}
            AND coalesce(observed_at, arrears_at) = (
                SELECT min(coalesce(observed_at, arrears_at) + interval '0') FROM coverwatch.labels
                WHERE (model_id, loan_id, arrears_at) = (l.model_id, l.loan_id, l.arrears_at)
            )
            AND (tape_status IS NULL OR arrears_at <> observed_at OR (
                SELECT arrears_at FROM coverwatch.labels
                WHERE (model_id, loan_id) = (l.model_id, l.loan_id) AND tape_status IS NOT NULL
                    AND observed_at < l.observed_at
                ORDER BY observed_at DESC, arrears_at NULLS LAST LIMIT 1
            ) IS NULL)
    """


_NO_OUTCOME = "NULL::integer AS outcome, NULL::timestamptz AS reported_at, NULL::float8 AS value"
# The first half of a hash is the account's, and orders the scores of one instant. The draw must differ by score.
_ACCOUNT_HASH = "int8send(hashtextextended(loan_id, 0))"
_ORDER = f"{_ACCOUNT_HASH} || int8send(0) AS hash"
_DRAW = f"{_ACCOUNT_HASH} || substr(sha256(textsend(loan_id) || timestamptz_send(scored_at)), 1, 8) AS hash"
IN_RANGE = "model_id = %(model)s AND scored_at >= %(start)s AND scored_at < %(end)s"
# The account's scores before an event. Comparing pairs keeps the planner on the key, and off the index by time.
_BEFORE = """
    model_id = %(model)s AND loan_id = e.account AND accepted
        AND (loan_id, scored_at) < (e.account, least(e.began_at, e.known_at))
"""
_IN_TIME = f"e.known_at <= {WAIT_END}"
_MAY_HAVE_DEFAULTED = """
    get_bit(%(defaulters)b, hashtextextended(loan_id, 0) & (8 * length(%(defaulters)b::bytea) - 1)) = 1
"""

PERFORMING = f"""
    coverwatch.account_scores s WHERE {IN_RANGE} AND pd < 1
        AND CASE WHEN {_MAY_HAVE_DEFAULTED} THEN (SELECT NOT in_default FROM {outcome()} o) ELSE true END
"""
SCORED = f"SELECT s.*, {_NO_OUTCOME}, {_ORDER} FROM {PERFORMING}"
MATURED = f"""
    SELECT s.*, coalesce(o.outcome, %(silence)s) AS outcome, NULL::float8 AS value, {_DRAW},
        CASE WHEN o.reported_at BETWEEN scored_at AND {WAIT_END} THEN o.reported_at END AS reported_at
    FROM coverwatch.account_scores s LEFT JOIN LATERAL (
        SELECT * FROM (SELECT * FROM {outcome()} o OFFSET 0) o
        WHERE NOT %(defaults_only)s OR {_MAY_HAVE_DEFAULTED} OFFSET 0
    ) o ON true
    WHERE {IN_RANGE} AND accepted AND pd < 1 AND o.in_default IS NOT TRUE
"""
# A default counts if it is the first after the latest performing score, so a tape's later months of it do not.
REPORTED = f"""
    SELECT s.*, 1 AS outcome, NULL::float8 AS value, {_ORDER}
    FROM (
        SELECT DISTINCT loan_id AS account, coalesce(defaulted_at, observed_at) AS began_at,
            coalesce(observed_at, defaulted_at) AS known_at
        FROM coverwatch.labels WHERE model_id = %(model)s AND is_default
            AND coalesce(observed_at, defaulted_at) >= %(start)s AND coalesce(observed_at, defaulted_at) < %(end)s
    ) e, LATERAL (
        SELECT s.*, o.reported_at, o.defaulted_at FROM coverwatch.account_scores s, {outcome()} o
        WHERE {_BEFORE} AND pd < 1 AND {_IN_TIME} AND NOT o.in_default ORDER BY scored_at DESC LIMIT 1
    ) s
    WHERE (s.defaulted_at, s.reported_at) = (e.began_at, e.known_at)
"""
_KNOWN_IN_RANGE = "coalesce(observed_at, arrears_at) >= %(start)s AND coalesce(observed_at, arrears_at) < %(end)s"
FELL_BEHIND = f"""
    SELECT s.*, {_NO_OUTCOME}, {_ORDER}
    FROM ({falls_into_arrears(_KNOWN_IN_RANGE)}) e,
        LATERAL (SELECT * FROM coverwatch.account_scores WHERE {_BEFORE} ORDER BY scored_at DESC LIMIT 1) s,
        {outcome()} o
    WHERE {_IN_TIME} AND NOT o.in_default
"""

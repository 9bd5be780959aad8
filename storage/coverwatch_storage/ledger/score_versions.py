"""Chooses between different scores for the same loan, or for the same account at the same time."""

from dataclasses import dataclass
from typing import Any

from coverwatch_monitor.settings.events import Score
from coverwatch_storage.db.connection import Connection, one

SCORE_COLUMNS = ", ".join(Score._fields)
_CONTENT = [name for name in Score._fields if name != "loan_id"]
# The earlier score wins; then the one with more fields, so that reading a file again can add a feature.
# A field that is marked as not recorded never displaces one that was.
PRECEDENCE = r"""
    scored_at, jsonb_array_length(regexp_replace(attributes, '(,?null\t)+]$', ']')::jsonb) DESC,
    strpos(attributes, chr(9)) > 0, pd DESC, accepted DESC, no_loan, attributes
"""


@dataclass(frozen=True)
class ScoreTable:
    """Where a model's scores are kept, and the columns that tell one of them from another."""

    name: str
    key: tuple[str, ...]

    def same_score(self, other: str) -> str:
        """Return an SQL condition for the model's rows with the same key as the row `other`."""
        same_id, key = f"model_id = %(model)s AND loan_id = {other}.loan_id", f"({other}.loan_id, {other}.scored_at)"
        # Comparing pairs keeps the planner off the index by time, where one instant can have a million scores.
        return f"{same_id} AND (loan_id, scored_at) BETWEEN {key} AND {key}" if "scored_at" in self.key else same_id


LOAN_SCORES = ScoreTable("coverwatch.scores", ("loan_id",))
ACCOUNT_SCORES = ScoreTable("coverwatch.account_scores", ("loan_id", "scored_at"))


def settle_conflicts(connection: Connection, model_id: int, table: ScoreTable) -> list[Any]:
    """Keep every version of the staged scores that conflict, and put each one's winner in the ledger.

    Returns times that span the replaced scores.
    """
    key = ", ".join(table.key)
    # Locked first, so that of two workers with rival versions the second sees the first's.
    disputed = connection.execute(
        f"""
        SELECT locked.* FROM (
            SELECT DISTINCT {", ".join(f"n.{column}" for column in table.key)} FROM new_scores n, LATERAL (
                SELECT * FROM ONLY {table.name} WHERE {table.same_score("n")} OFFSET 0
            ) s
            WHERE {_content("s")} IS DISTINCT FROM {_content("n")}
            ORDER BY {key}
        ) d, LATERAL (SELECT loan_id, scored_at FROM ONLY {table.name} WHERE {table.same_score("d")} FOR UPDATE) locked
        """,
        {"model": model_id},
    ).fetchall()
    if not disputed:
        return []
    parameters = {"model": model_id, "ids": [loan for loan, _ in disputed], "times": [at for _, at in disputed]}
    keys = "unnest(%(ids)s::text[], %(times)s::timestamptz[]) d (loan_id, scored_at)"

    def disputed_in(name: str) -> str:
        return f"SELECT v.* FROM {keys}, LATERAL (SELECT * FROM ONLY {name} WHERE {table.same_score('d')} OFFSET 0) v"

    connection.execute(
        f"""
        INSERT INTO coverwatch.score_versions (model_id, {SCORE_COLUMNS})
        SELECT model_id, {SCORE_COLUMNS} FROM ({disputed_in(table.name)}) stored
        UNION SELECT %(model)s, {SCORE_COLUMNS} FROM new_scores WHERE ({key}) IN (SELECT {key} FROM {keys})
        ON CONFLICT DO NOTHING
        """,
        parameters,
    )
    replaced = f"""
        WITH winners AS (
            SELECT DISTINCT ON ({key}) * FROM ({disputed_in("coverwatch.score_versions")}) versions
            ORDER BY loan_id, {PRECEDENCE}
        ), replaced AS MATERIALIZED (
            SELECT w.*, s.scored_at AS was_scored_at, s.ctid AS place FROM winners w, LATERAL (
                SELECT ctid, * FROM ONLY {table.name} WHERE {table.same_score("w")} OFFSET 0
            ) s
            WHERE {_content("s")} IS DISTINCT FROM {_content("w")}
        ), updated AS (
            UPDATE ONLY {table.name} s
            SET ({", ".join(_CONTENT)}) = {_content("r")}
            FROM replaced r WHERE s.ctid = r.place
        )
        SELECT min(scored_at), max(was_scored_at) FROM replaced
    """
    return list(one(connection, replaced, parameters))


def _content(row: str) -> str:
    return f"({', '.join(f'{row}.{name}' for name in _CONTENT)})"

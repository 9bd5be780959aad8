"""Queries on adjustments, proofs and losses."""

from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import OF_MODEL
from coverwatch_storage.queries.context import QueryContext


def adjustments(scope: QueryContext) -> list[Record]:
    """Return the adjustments of the model, or of all, oldest first."""
    return scope.rows(f"SELECT * FROM adjustments WHERE {OF_MODEL} ORDER BY id")


def adjustment(scope: QueryContext, number: int) -> Record:
    return scope.row("SELECT * FROM adjustments WHERE id = %(number)s", number=number)


def in_force(scope: QueryContext) -> list[Record]:
    """Return the model's adjustments that applied between `start` and `until`, with their end as it stood then."""
    return scope.rows("""
        SELECT * FROM (
            SELECT *, least(expires_at, CASE WHEN ended_at <= %(until)s THEN ended_at END) AS valid_until
            FROM coverwatch.adjustments
            WHERE model_id = %(model_id)s AND approved_at IS NOT NULL AND valid_from < %(until)s
        ) own WHERE valid_until > greatest(valid_from, %(start)s) ORDER BY id
    """)


def to_serve(scope: QueryContext) -> list[Record]:
    """Return the adjustments that a scoring service needs. One of a replayed history has no times, and applies now."""
    return scope.rows("""
        SELECT id, a.segment, a.odds_ratio, a.slope, a.pivot, CASE WHEN is_live THEN a.valid_from END AS valid_from,
            CASE WHEN is_live THEN a.expires_at END AS expires_at
        FROM coverwatch.adjustments a JOIN adjustments USING (id)
        WHERE model_id = %(model_id)s AND (state = 'active' OR state = 'scheduled' AND is_live) ORDER BY id
    """)


def proof_of(scope: QueryContext, incident: Record) -> Record:
    """Return the latest look at a fix of an incident's segment while it was open, or an empty record."""
    if incident["cause"] != "outcomes" or incident["condition"]:
        return {}
    query = """
        SELECT * FROM proofs WHERE (model, segment) = (%(model)s, %(segment)s)
            AND measured_at BETWEEN %(opened_at)s AND coalesce(%(resolved_at)s::timestamptz, 'infinity')
        ORDER BY measured_at DESC LIMIT 1
    """
    return scope.row(query, **{key: incident[key] for key in ("model", "segment", "opened_at", "resolved_at")})


def losses_by_quarter(scope: QueryContext) -> list[Record]:
    """Return the model's expected and real losses, the latest quarter of scoring first."""
    return scope.rows("""
        SELECT date_trunc('quarter', month_start, %(zone)s) AS start, sum(exposure) AS exposure, sum(loss) AS loss,
            sum(expected_loss) AS expected_loss, sum(defaults) AS defaults, sum(with_loss) AS with_loss,
            bool_and(is_matured) AS is_matured
        FROM losses WHERE model = %(model)s GROUP BY 1 ORDER BY 1 DESC
    """)

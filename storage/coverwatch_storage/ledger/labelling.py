"""Whether a model has labels at all. Without any, nothing is known of its outcomes, whatever its kind of feed."""

from coverwatch_storage.db.connection import Connection, one
from coverwatch_storage.ledger.write import LABEL_TIME
from coverwatch_storage.models.records import Model

# SQL for whether the model had a label at `until`. Retention may have removed them all.
HAS_LABELS = f"""(
    EXISTS (SELECT FROM coverwatch.models WHERE id = %(model_id)s AND frozen_at IS NOT NULL)
    OR EXISTS (SELECT FROM coverwatch.labels WHERE model_id = %(model_id)s AND {LABEL_TIME} <= %(until)s)
    OR EXISTS (SELECT FROM coverwatch.labels WHERE model_id = %(model_id)s AND {LABEL_TIME} IS NULL)
)"""
_CHAMPION = """
    SELECT min(m.name) FROM coverwatch.models m
    WHERE NOT EXISTS (SELECT FROM coverwatch.labels WHERE model_id = %(model_id)s) AND m.id <> %(model_id)s
        AND EXISTS (SELECT FROM coverwatch.labels WHERE model_id = m.id) AND EXISTS (
            SELECT FROM (
                SELECT loan_id, scored_at FROM coverwatch.scores WHERE model_id = %(model_id)s
                ORDER BY scored_at LIMIT 100
            ) own JOIN coverwatch.scores other USING (loan_id)
            WHERE other.model_id = m.id
                AND other.scored_at BETWEEN own.scored_at - interval '1 day' AND own.scored_at + interval '1 day'
        )
"""


def champion_of(connection: Connection, model: Model) -> str | None:
    """Return a model with labels that scores the same loans, if this one has none and awaits none from a source."""
    if model.settings.labels_topic or "labels" in model.settings.sources or not model.settings.has_pd:
        return None
    return one(connection, _CHAMPION, {"model_id": model.id})[0]  # type: ignore[no-any-return]

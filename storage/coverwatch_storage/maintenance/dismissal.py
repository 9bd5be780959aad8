"""Dismissing rejected events that will never be mended. They are kept, so that reading them again adds none."""

from coverwatch_monitor.alerting.matchers import storable_text
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.ledger.rejected_events import HAS_WORDS
from coverwatch_storage.models.records import Model


def dismiss_rejections(
    connection: Connection,
    audit: AuditContext,
    model: Model,
    words: str = "",
    *,
    only: tuple[str, str] | None = None,
    undo: bool = False,
) -> int:
    """Stop listing the rejected events whose reason contains `words`, or with `undo` list them again. Count them.

    `only` narrows them to one feed and cause.
    """
    feed, cause = (storable_text(text, "the cause") for text in only) if only else (None, None)
    query = f"""
        UPDATE coverwatch.rejected_events SET dismissed_at = %(at)s
        WHERE model_id = %(model)s AND dismissed_at IS {"NOT" * undo} NULL AND {HAS_WORDS}
            AND ((feed, cause) = (%(feed)s, %(cause)s)) IS NOT false
    """
    parameters = {"model": model.id, "words": storable_text(words, "the reason"), "feed": feed, "cause": cause}
    count = connection.execute(query, parameters | {"at": None if undo else to_datetime(audit.at)}).rowcount
    if count:
        note = f"{count:,} of the rejected events" + (f": {cause}" if cause else "")
        audit.record(connection, "undismissed" if undo else "dismissed", note, model=model.name)
    return count

"""What a feed's source is called, in alerts, views and its stored position."""

import hashlib

from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.source import Source
from coverwatch_storage.ledger.source_positions import SourceKey
from coverwatch_storage.models.records import Model

HTTP = "HTTP"


def name_of(source: Source | None) -> str:
    """Return a name that changes whenever the source must be read again from its beginning."""
    if source is None:
        return HTTP
    if source.path is not None:
        return f"files {source.path}"
    digest = hashlib.sha256(" ".join((source.query or "").split()).encode()).hexdigest()
    return f"query {digest[:6]} by {source.cursor}"


def key_of(model: Model, feed: Feed) -> SourceKey:
    return SourceKey(model.id, feed, name_of(model.settings.polled[feed]))

"""Storing the events of a query, a folder or a request."""

from collections.abc import Sequence

from coverwatch_monitor.settings.input import Feed
from coverwatch_storage.alerting.feed_health import record_arrival, record_intake
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.ledger.events import Batch, Events
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_storage.ledger.write import write_batch
from coverwatch_storage.models.records import Model
from coverwatch_streaming.kafka.ingestion import hold_settings
from coverwatch_streaming.kafka.routes import topics_of
from coverwatch_streaming.sources.names import name_of


def store(connection: Connection, model: Model, feed: Feed, events: Events, rejections: Sequence[Rejection]) -> Batch:
    """Write events that were decoded under the model's settings, and count them for the alerts on feeds.

    Call it inside a transaction.
    """
    batch = Batch(rejections=list(rejections))
    batch.of(feed).extend(events)
    hold_settings(connection, model)
    if len(batch):
        record_intake(connection, model.id, batch, write_batch(connection, model.id, batch))
    if len(batch) and feed not in topics_of(model.settings):
        record_arrival(connection, model.id, feed, name_of(model.settings.polled.get(feed)), len(batch))
    return batch

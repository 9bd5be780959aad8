"""Sends notifications for the commands and the routes."""

from coverwatch.config.loader import Config
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage.alerting.outbox import make_due, undelivered_count
from coverwatch_storage.db.connection import Database
from coverwatch_streaming.delivery.channels.errors import TIMEOUT_SECONDS
from coverwatch_streaming.delivery.dispatcher import OutboxDispatcher
from coverwatch_streaming.delivery.sender import Sender

_PATIENCE_SECONDS = 120


def sender_for(config: Config) -> Sender:
    """Return a sender that uses the settings' public URL, connections and allowed destinations."""
    return Sender(config.http.base_url, config.kafka, config.http.allowed_destinations, config.network)


def send_due(database: Database, config: Config, seconds: float = TIMEOUT_SECONDS) -> None:
    """Try once to send every due notification, and wait this long for that."""
    dispatcher = OutboxDispatcher(database, sender_for(config))
    dispatcher.dispatch()
    dispatcher.join(seconds)


def deliver_now(database: Database, config: Config) -> None:
    """Try once to send every due notification, and raise if any is left.

    It is for commands that run without the daemon.
    """
    with database.session() as connection:
        make_due(connection, None, ["failed"])
    send_due(database, config, _PATIENCE_SECONDS)
    with database.session() as connection:
        if waiting := undelivered_count(connection):
            raise CoverwatchError(
                f"{waiting:,} notifications are undelivered: `coverwatch subscriptions list` says why, and "
                "`coverwatch run` or `coverwatch subscriptions retry` tries them again"
            )

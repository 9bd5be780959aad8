"""Choosing the channel for a subscription."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from coverwatch_storage.alerting import outbox
from coverwatch_storage.alerting.outbox import Notification
from coverwatch_storage.alerting.subscriptions import MISSING_KEY, Subscription
from coverwatch_storage.db.connection import Connection
from coverwatch_streaming.delivery.channels.alertmanager import send_to_alertmanager
from coverwatch_streaming.delivery.channels.errors import Failure
from coverwatch_streaming.delivery.channels.kafka import probe_topic, send_to_topic
from coverwatch_streaming.delivery.channels.webhooks import probe_host, send_webhook
from coverwatch_streaming.delivery.destinations import http_url, is_allowed
from coverwatch_streaming.delivery.messages import OutgoingMessage, announcement
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.network import Network

_LARGEST_NOTIFY_BYTES = 7999
_NOT_ALLOWED = Failure("it was made over HTTP, and http.allowed_destinations no longer allows its URL")


@dataclass(frozen=True)
class Sender:
    """Sends a notification through its subscription's channel."""

    base_url: str
    kafka: KafkaSettings = field(default_factory=KafkaSettings)
    allowed_destinations: Sequence[str] = ()
    network: Network = field(default_factory=Network)

    def send(
        self,
        connection: Connection | None,
        subscription: Subscription,
        notification: Notification,
        pages: Callable[[], list[str]] = list,
    ) -> Failure | None:
        """Send the notification, and return the failure if there is one.

        A Postgres NOTIFY goes out when the connection's transaction commits, together with the record of its
        delivery.
        """
        url, channel, message = subscription.url, subscription.channel, OutgoingMessage(notification, self.base_url)
        if obstacle := self._obstacle(subscription):
            return obstacle
        if channel == "webhook":
            return send_webhook(self.network, url, subscription.secret, message)
        if channel == "alertmanager":
            return send_to_alertmanager(self.network, url, message)
        if channel == "kafka":
            return send_to_topic(self.kafka, url.partition("://")[2], message)
        if channel == "pgnotify":
            if connection is None:
                return Failure("there is no database to send it through yet")
            outbox.notify(connection, url.partition("://")[2], message.payload(_LARGEST_NOTIFY_BYTES).decode())
            return None
        from coverwatch_streaming.delivery.channels.apprise import send_to_service  # Apprise is slow to import

        return send_to_service(self.network, url, message, pages)

    def send_test(self, connection: Connection | None, subscription: Subscription) -> Failure | None:
        return self.send(connection, subscription, announcement("test", "A test from Coverwatch"))

    def probe(self, subscription: Subscription) -> Failure | None:
        """Check that the destination can be reached, by the route that a notification takes, without sending one."""
        if obstacle := self._obstacle(subscription):
            return obstacle
        if subscription.channel == "kafka":
            return probe_topic(self.kafka, subscription.url.partition("://")[2])
        if subscription.channel in ("webhook", "alertmanager"):
            return probe_host(self.network, http_url(subscription.url))
        if subscription.channel == "apprise" and self.can_probe(subscription):
            from coverwatch_streaming.delivery.channels.apprise import probe_service

            return probe_service(self.network, subscription.url)
        return None

    def can_probe(self, subscription: Subscription) -> bool:
        """Return whether `probe` contacts the destination. Some of Apprise's services can only be tried by sending."""
        if subscription.channel != "apprise":
            return True
        from coverwatch_streaming.delivery.channels.apprise import can_probe_service

        return can_probe_service(subscription.url)

    def _obstacle(self, subscription: Subscription) -> Failure | None:
        """Return why the subscription's destination is not even tried, if there is a reason."""
        if subscription.unreadable:
            return Failure(MISSING_KEY)
        if subscription.origin != "http":
            return None
        return None if is_allowed(subscription.url, subscription.channel, self.allowed_destinations) else _NOT_ALLOWED

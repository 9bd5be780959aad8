"""A regular sign of life, so that an outside service can notice when the monitor itself has died."""

from msgspec import Struct

from coverwatch_monitor.errors import TransientError, UsageError
from coverwatch_monitor.times import SECOND, parse_duration
from coverwatch_streaming.delivery.channels.errors import Failure
from coverwatch_streaming.delivery.channels.webhooks import probe_host, send_webhook
from coverwatch_streaming.delivery.destinations import http_url
from coverwatch_streaming.delivery.messages import OutgoingMessage, announcement
from coverwatch_streaming.health import Health
from coverwatch_streaming.network import Network


class Heartbeat(Struct, frozen=True):
    """The `[heartbeat]` settings: a URL, and how often to post to it."""

    url: str
    every: str = "1m"

    def __post_init__(self) -> None:
        if self.seconds == 0:
            raise ValueError("every: must be longer than zero")
        try:
            http_url(self.url)
        except UsageError as error:
            raise ValueError(f"url: {error}") from None

    def __repr__(self) -> str:  # the URL is a secret
        return f"Heartbeat(every={self.every!r})"

    @property
    def seconds(self) -> float:
        return parse_duration(self.every) / SECOND

    def probe(self, network: Network) -> Failure | None:
        """Check that the URL's host can be reached, without giving a sign of life."""
        return probe_host(network, http_url(self.url))

    def beat(self, health: Health, network: Network, base_url: str) -> None:
        """Post a heartbeat, unless an alert could be missed: the worker is unready or stuck, or a model has stalled."""
        if health.unready() or health.stuck_loops() or health.stalled_models():
            return
        if failure := send_webhook(
            network, self.url, None, OutgoingMessage(announcement("heartbeat", "Coverwatch is working"), base_url)
        ):
            raise TransientError(failure.reason)

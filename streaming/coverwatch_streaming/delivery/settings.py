"""Validating and storing subscriptions, whether they come from the settings, a command or HTTP."""

import base64
import binascii
import secrets

from msgspec import Struct

from coverwatch_monitor.alerting.matchers import checked_match
from coverwatch_monitor.alerting.notifications import NotificationPolicy
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.times import DAY, parse_duration
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.alerting.subscriptions import Origin, Subscription, save_subscription
from coverwatch_storage.db.connection import Connection
from coverwatch_streaming.delivery.destinations import destination_of

SECRET_PREFIX = "whsec_"
# People mute a channel that reports the same shift every day. Programs want each change at once.
_FOLLOW_UP_FOR_PEOPLE = 7 * DAY


class SubscriptionSettings(Struct, frozen=True):
    """A subscription as the user wrote it."""

    url: str
    match: dict[str, str | list[str]] = {}
    secret: str | None = None
    remind_every: str | None = None
    follow_up_after: str | None = None

    def __repr__(self) -> str:  # keeps the secrets out of tracebacks
        return "SubscriptionSettings(...)"

    def checked(self, origin: Origin, name: str | None = None) -> Subscription:
        """Validate the settings and return the subscription, with its channel's defaults filled in."""
        destination = destination_of(self.url)
        if self.secret is not None:
            if destination.channel != "webhook":
                raise UsageError("only webhooks are signed: leave out the secret")
            signing_key(self.secret)
        remind = _duration("remind_every", self.remind_every)
        follow_up = _duration("follow_up_after", self.follow_up_after)
        if follow_up is None:
            follow_up = _FOLLOW_UP_FOR_PEOPLE if destination.channel == "apprise" else 0
        shown, match = destination.shown, checked_match(self.match)
        return Subscription(
            name,
            origin,
            destination.channel,
            self.url,
            self.secret,
            shown,
            match,
            NotificationPolicy(remind or None, follow_up),
        )


def subscribe(connection: Connection, audit: AuditContext, new: Subscription) -> Subscription:
    """Store a subscription. A webhook without a secret gets a random one."""
    spare = SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()
    return save_subscription(connection, audit, new, spare if new.channel == "webhook" else None)


def signing_key(secret: str) -> bytes:
    """Decode a webhook's secret, or raise UsageError."""
    try:
        key = base64.b64decode(secret.removeprefix(SECRET_PREFIX), validate=True)
    except (binascii.Error, ValueError):
        key = b""
    if not 24 <= len(key) <= 64:
        raise UsageError(
            f"the secret must be {SECRET_PREFIX} and 24 to 64 bytes in base64: try `openssl rand -base64 32`"
        )
    return key


def _duration(name: str, text: str | None) -> int | None:
    try:
        return None if text is None else parse_duration(text)
    except ValueError as error:
        raise UsageError(f"{name}: {error}") from None

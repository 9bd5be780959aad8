"""Stores subscriptions: which alerts are sent to which destination."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any, Literal

from coverwatch_monitor.alerting.matchers import Match, asks_for_notes
from coverwatch_monitor.alerting.notifications import NotificationPolicy
from coverwatch_monitor.errors import NotFound, UsageError
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.alerting.outbox import cancel_undelivered, make_due
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.db.encryption import Keyring
from coverwatch_storage.models.history import REMOVED, SettingsFile, Version, add_version

Origin = Literal["settings", "command", "http"]
_MICROSECOND = timedelta(microseconds=1)
MISSING_KEY = (
    "it is encrypted with a key that this process lacks: give that key in encryption_keys or "
    "COVERWATCH_ENCRYPTION_KEYS, or if it is lost, end the subscription with `coverwatch subscriptions remove`"
)


@dataclass(frozen=True)
class Subscription:
    """A destination and the alerts that it gets. `destination` is the URL in a form that is safe to show."""

    name: str | None
    origin: Origin
    channel: str
    url: str = field(repr=False)
    secret: str | None = field(repr=False)
    destination: str
    match: Match
    policy: NotificationPolicy
    id: int = 0
    unreadable: bool = False  # no key at hand decrypts it, so its URL and secret are blank

    @property
    def is_for_people(self) -> bool:
        return self.channel == "apprise"

    @property
    def wants_notes(self) -> bool:
        return not self.is_for_people or asks_for_notes(self.match)

    def __str__(self) -> str:
        return f"subscription {self.name or self.id} ({self.destination})"


def subscriptions(connection: Connection) -> list[Subscription]:
    """Return the subscriptions that have not been removed."""
    query = schema.subscriptions.select().filter_by(removed_at=None).order_by("id")
    return [_of_row(row, connection.keyring) for row in connection.run(query)]


def require_readable(*stored: Subscription) -> None:
    """Raise UsageError if one of the subscriptions could not be decrypted."""
    for found in stored:
        if found.unreadable:
            raise UsageError(f"{found}: {MISSING_KEY}")


def find_subscription(connection: Connection, name_or_id: str | int) -> Subscription:
    for subscription in subscriptions(connection):
        if str(name_or_id) in (str(subscription.id), subscription.name):
            return subscription
    raise NotFound(f"there is no subscription {name_or_id}: `coverwatch subscriptions list` shows them")


def lock_subscriptions(connection: Connection) -> None:
    """Keep others from changing subscriptions until this transaction ends."""
    connection.execute("LOCK coverwatch.subscriptions IN SHARE ROW EXCLUSIVE MODE")


def save_subscription(
    connection: Connection, audit: AuditContext, new: Subscription, spare_secret: str | None
) -> Subscription:
    """Add a subscription, or update the one with the same name, or else the same URL and match.

    Call it inside a transaction. `spare_secret` is used if no secret is given and none is stored.
    """
    lock_subscriptions(connection)
    stored = subscriptions(connection)
    require_readable(*stored)  # or this one would be stored in plain text, or under a key that other workers lack
    old = next((found for found in stored if _identity(found) == _identity(new)), None)
    new = replace(new, id=old.id if old else 0, secret=new.secret or (old.secret if old else None) or spare_secret)
    if new == old:
        return new
    remind_every, follow_up_after = (
        None if span is None else span * _MICROSECOND for span in (new.policy.remind_every, new.policy.follow_up_after)
    )
    table = schema.subscriptions
    write = table.insert() if old is None else table.update().filter_by(id=old.id)
    write = write.values(
        name=new.name,
        origin=new.origin,
        channel=new.channel,
        url=connection.keyring.encrypt(new.url),
        secret=connection.keyring.encrypt(new.secret),
        destination=new.destination,
        match=new.match,
        remind_every=remind_every,
        follow_up_after=follow_up_after,
    )
    new = replace(new, id=connection.run(write.returning(table.c.id)).scalar_one())
    audit.record(connection, "subscribed", new.destination, subscription=new.id)
    if old is not None:  # the change may have mended it
        make_due(connection, new.id)
    return new


def encrypt_subscriptions(connection: Connection, keyring: Keyring) -> int:
    """Store every URL and secret under a keyring's first key, or plain if it has none. Return how many rows changed.

    Call it inside a transaction.
    """
    lock_subscriptions(connection)
    table, stored = schema.subscriptions, {found.id: found for found in subscriptions(connection)}
    require_readable(*stored.values())
    rows = connection.run(table.select().filter_by(removed_at=None)).all()
    outdated = [stored[row.id] for row in rows if not (keyring.is_current(row.url) and keyring.is_current(row.secret))]
    for found in outdated:
        url, secret = keyring.encrypt(found.url), keyring.encrypt(found.secret)
        connection.run(table.update().filter_by(id=found.id).values(url=url, secret=secret))
    return len(outdated)


def remove_subscription(
    connection: Connection, audit: AuditContext, name_or_id: str | int, declared: Collection[str] | None = None
) -> Subscription:
    """Remove a subscription. One from the settings is refused if it is `declared`, or if that is not known.

    One that cannot be decrypted can be removed though it is declared, since that is the remedy for a lost key.
    """
    lock_subscriptions(connection)
    found = find_subscription(connection, name_or_id)
    if found.origin == "settings" and (declared is None or (found.name in declared and not found.unreadable)):
        raise UsageError(f"{found} is declared in the settings: remove it there, and restart the daemon")
    unsubscribe(connection, audit, found)
    return found


def unsubscribe(
    connection: Connection, audit: AuditContext, found: Subscription, file: SettingsFile | None = None
) -> None:
    """Mark a subscription removed and forget its secrets. Its past notifications stay on record."""
    table = schema.subscriptions
    connection.run(table.update().filter_by(id=found.id).values(url=None, secret=None, removed_at=sa.func.now()))
    cancel_undelivered(connection, found.id)
    if found.origin == "settings" and found.name is not None:
        add_version(connection, "subscription", found.name, Version(REMOVED), file)
    audit.record(connection, "unsubscribed", found.destination, subscription=found.id)


def _of_row(row: Any, keyring: Keyring) -> Subscription:
    try:
        url, secret, unreadable = keyring.decrypt(row.url) or "", keyring.decrypt(row.secret), False
    except LookupError:
        url, secret, unreadable = "", None, True
    policy = _policy(row.remind_every, row.follow_up_after)
    return Subscription(
        row.name, row.origin, row.channel, url, secret, row.destination, row.match, policy, row.id, unreadable
    )


def _identity(subscription: Subscription) -> Any:
    return subscription.name or (subscription.origin, subscription.url, subscription.match)


def _policy(remind_every: timedelta | None, follow_up_after: timedelta) -> NotificationPolicy:
    return NotificationPolicy(
        None if remind_every is None else remind_every // _MICROSECOND, follow_up_after // _MICROSECOND
    )

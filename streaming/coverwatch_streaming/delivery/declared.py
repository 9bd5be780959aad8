"""Bringing the stored subscriptions in line with one settings file, without undoing a newer file's or another's."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from coverwatch_monitor.settings.changes import digest_of
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.alerting.subscriptions import (
    MISSING_KEY,
    Subscription,
    encrypt_subscriptions,
    lock_subscriptions,
    subscriptions,
    unsubscribe,
)
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.models.history import (
    REMOVED,
    SettingsFile,
    Version,
    add_version,
    forget_holders,
    note_holder,
    standing_of,
    versions,
)
from coverwatch_streaming.delivery.settings import subscribe

log = logging.getLogger(__name__)

Action = Literal["unchanged", "add", "change", "outdated", "postpone", "remove", "release", "leave"]
_WORDS: dict[Action, str] = {
    "unchanged": "is unchanged",
    "add": "is added",
    "change": "is changed",
    "outdated": "was changed or removed by newer settings, which stay in force: `coverwatch apply` goes back",
    "postpone": "is not brought in line with the settings until all stored subscriptions can be decrypted",
    "remove": "is no longer declared, so it is removed with the notifications that wait for it",
    "release": "is no longer declared here, but stays for another settings file",
    "leave": "is not declared here, but by newer settings or another file: `coverwatch subscriptions remove` ends it",
}


@dataclass(frozen=True)
class Declared:
    """The subscriptions of one settings file, by name."""

    file: SettingsFile
    digest: str  # of its models too, so that an outdated file is known by what it lacks
    subscriptions: Mapping[str, Subscription]


@dataclass(frozen=True)
class Step:
    """What a settings file means for one subscription."""

    action: Action
    subscription: Subscription
    history: list[Version]

    def __str__(self) -> str:
        return f"{self.subscription} {_WORDS[self.action]}"


def version_of(found: Subscription) -> Version:
    return Version(digest_of([found.url, found.secret, found.match, found.policy]))


def plan_declared(connection: Connection, declared: Declared, *, force: bool = False) -> Iterator[Step]:
    """Yield a step for each subscription that any settings have declared. `force` lets an outdated file prevail."""
    file, every = declared.file, subscriptions(connection)
    stored = {one.name: one for one in every if one.origin == "settings"}
    for name, own in declared.subscriptions.items():
        history = versions(connection, "subscription", name)
        # Another file's subscription may have the same name. Neither replaces the other.
        alias = f"{name}@{min(file.models, default=file.host)}"
        if alias in stored or (name in stored and _is_anothers(own, history, file)):
            own, history = replace(own, name=alias), versions(connection, "subscription", alias)
        standing, old = standing_of(version_of(own), history, file), stored.pop(own.name, None)
        if standing == "outdated" and not force:
            yield Step("outdated", own, history)
        elif any(one.unreadable for one in every):
            yield Step("postpone", own, history)
        elif old is None:
            yield Step("add", own, history)
        else:
            same = standing == "current" or replace(own, id=old.id, secret=own.secret or old.secret) == old
            yield Step("unchanged" if same else "change", own, history)
    is_new = force or not versions(connection, "file", declared.digest)
    for found in stored.values():
        history = versions(connection, "subscription", found.name or "")
        holders = history[-1].holders if history else []
        # A later copy of a file has its path, though in a new container not its host.
        own_file = any(one.is_related_to(file) and (force or one.path == file.path) for one in holders)
        if not own_file or not (is_new or history[-1].was_held_by(file)):
            yield Step("leave", found, history)
        else:
            yield Step("remove" if all(one.is_related_to(file) for one in holders) else "release", found, history)


def store_declared(
    connection: Connection, declared: Declared, now: int, *, only: bool, force: bool = False
) -> list[Step]:
    """Store the declared subscriptions, and return the steps.

    With `only`, also remove those that the file has dropped, and put all under the first encryption key, if any.
    """
    audit, file = AuditContext("settings", now), declared.file
    with connection.transaction():
        lock_subscriptions(connection)
        steps = list(plan_declared(connection, declared, force=force))
        steps = [step for step in steps if only or step.action not in ("remove", "release", "leave")]
        for step in steps:
            _take(connection, audit, step, file)
        if only and not versions(connection, "file", declared.digest):
            add_version(connection, "file", declared.digest, Version(declared.digest), file)
        unreadable = [found for found in subscriptions(connection) if found.unreadable]
        encrypts = only and connection.keyring and not unreadable
        encrypted = encrypt_subscriptions(connection, connection.keyring) if encrypts else 0
    if encrypted:
        log.info("encrypted %d subscriptions with the first of encryption_keys", encrypted)
    for found in unreadable:
        log.error("nothing can be sent to %s: %s", found, MISSING_KEY)
    for step in steps:
        if step.action != "unchanged":
            log.log(logging.WARNING if step.action in ("outdated", "remove") else logging.INFO, "%s", step)
    return steps


def _take(connection: Connection, audit: AuditContext, step: Step, file: SettingsFile) -> None:
    found, name = step.subscription, step.subscription.name or ""
    if step.action == "remove":
        unsubscribe(connection, audit, found, file)
    elif step.action == "release":
        current = step.history[-1]
        forget_holders(connection, current, [one for one in current.holders if not one.is_related_to(file)])
    elif step.action in ("unchanged", "add", "change"):
        subscribe(connection, audit, found)
        if step.history and step.history[-1].equals(version_of(found)):
            note_holder(connection, step.history[-1], version_of(found), file)
        else:
            add_version(connection, "subscription", name, version_of(found), file)


def _is_anothers(own: Subscription, history: list[Version], file: SettingsFile) -> bool:
    """Return whether only unrelated files hold the subscription of this name, and with other settings."""
    if not history or history[-1].digest in (REMOVED, version_of(own).digest):
        return False
    return bool(history[-1].holders) and not any(one.is_related_to(file) for one in history[-1].holders)

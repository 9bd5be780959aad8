"""Draining the outbox: at least once, in order, and with a thread for each subscription."""

import logging
import threading
import time
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

from coverwatch_monitor.errors import TransientError, without_message
from coverwatch_storage.alerting import outbox
from coverwatch_storage.alerting.notification_history import notified_as_firing, with_former_severities
from coverwatch_storage.alerting.outbox import Claim, Notification
from coverwatch_storage.alerting.subscriptions import Subscription, subscriptions
from coverwatch_storage.db.connection import Connection, Database
from coverwatch_streaming.delivery.channels.alertmanager import REFRESH_SECONDS, without_labels_of
from coverwatch_streaming.delivery.channels.errors import NEEDLESS, TIMEOUT_SECONDS, Failure
from coverwatch_streaming.delivery.destinations import recipients_of
from coverwatch_streaming.delivery.sender import Sender
from coverwatch_streaming.threads import DELIVERY_THREADS

log = logging.getLogger(__name__)

_LONGEST_PAUSE_SECONDS, _LONGEST_PAUSE_AFTER_FAILING_SECONDS = 600, 3600


class OutboxDispatcher:
    """Sends the outbox's due notifications, and records each attempt."""

    def __init__(self, database: Database, sender: Sender, stopping: threading.Event | None = None) -> None:
        self._database, self._sender, self._stopping = database, sender, stopping or threading.Event()
        self._threads: dict[int, threading.Thread] = {}
        self._turns = threading.Semaphore(DELIVERY_THREADS)  # each holds a connection while it sends

    def dispatch(self) -> None:
        """Start delivering whatever is due, without waiting. A few subscriptions are served at a time."""
        with self._database.session() as connection:
            due = outbox.subscriptions_with_work(connection, REFRESH_SECONDS)
        self._threads = {key: thread for key, thread in self._threads.items() if thread.is_alive()}
        for number in due - self._threads.keys():
            self._threads[number] = threading.Thread(target=self._drain, args=[number], name="delivery", daemon=True)
            self._threads[number].start()

    def join(self, seconds: float = TIMEOUT_SECONDS + 2) -> None:
        """Wait up to `seconds` for deliveries in progress. Any that do not finish are sent again later."""
        deadline = time.monotonic() + seconds
        for thread in self._threads.values():
            thread.join(max(0, deadline - time.monotonic()))

    def _drain(self, number: int) -> None:
        down: set[str] = set()  # the recipients that are not tried again in this turn
        try:
            with self._turns:
                while not self._stopping.is_set() and self._deliver_next(number, down):
                    pass
        except TransientError as fault:
            log.warning("delivery to subscription %d is waiting: %s", number, fault)
        except Exception as error:
            log.error("delivery to subscription %d raised %s", number, without_message(error))

    def _deliver_next(self, number: int, down: set[str]) -> bool:
        """Deal with the subscription's next notification, and return whether there was one."""
        with self._database.session() as connection, outbox.delivery_lock(connection, number) as held:
            if not held:
                return False
            subscription = next((found for found in subscriptions(connection) if found.id == number), None)
            if subscription is None:  # an earlier release could queue a notification during the removal
                outbox.cancel_undelivered(connection, number)
                return False
            claim = outbox.claim(connection, number, down)
            if claim is None:
                if not down:
                    self._refresh(connection, subscription)
            elif reason := claim.outdated or _misaddressed(subscription, claim):
                outbox.give_up(connection, claim, reason)
            elif not self._deliver(connection, subscription, claim):
                down.add(claim.notification.recipient)
            return claim is not None

    def _deliver(self, connection: Connection, subscription: Subscription, claim: Claim) -> bool:
        """Send a notification and record how that went. Return whether its recipient may take another."""
        outbox.begin_attempt(connection, claim.id)
        with connection.transaction():
            failure = self._attempt(connection, subscription, claim)
            if failure is None:
                outbox.finish(connection, claim.id, "delivered")
                outbox.make_due(connection, subscription.id, ["failed"], claim.notification.recipient)  # it works again
                return True
            if failure is NEEDLESS:
                outbox.finish(connection, claim.id, "cancelled")
                return True
            state = "failed" if claim.failed or claim.age_seconds >= failure.patience_seconds else "pending"
            longest = _LONGEST_PAUSE_SECONDS if state == "pending" else _LONGEST_PAUSE_AFTER_FAILING_SECONDS
            backoff = min(2 ** min(claim.attempts, 20), longest)
            pause = max(backoff, min(failure.retry_after_seconds, 86_400))
            outbox.record_failure(connection, claim.id, state, failure.reason, pause)
        log.warning("delivery to %s failed: %s", subscription, failure.reason)
        return failure.about_message and state == "failed"

    def _attempt(self, connection: Connection, subscription: Subscription, claim: Claim) -> Failure | None:
        notification, pages = claim.notification, partial(outbox.pages_of, connection, claim.id)
        if subscription.channel == "alertmanager" and notification.event == "resolved":
            firing = notified_as_firing(connection, subscription.id)
            ended = notification.alerts + with_former_severities(connection, notification.alerts)
            notification = replace(notification, alerts=without_labels_of(ended, firing))
        try:
            return self._sender.send(connection, subscription, notification, pages)
        except Exception as error:  # a library's own message could quote the URL
            log.error("sending to %s raised %s", subscription, without_message(error))
            return Failure(f"sending raised {type(error).__name__}", patience_seconds=0)

    def _refresh(self, connection: Connection, subscription: Subscription) -> None:
        """Re-send to Alertmanager the open alerts that are not silenced.

        The caller holds the delivery lock, so that a refresh cannot reopen an alert that was just resolved.
        """
        if subscription.channel != "alertmanager":
            return
        due = outbox.claim_refresh(connection, subscription.id, REFRESH_SECONDS)
        if due and (alerts := notified_as_firing(connection, subscription.id, silenced_too=False)):
            # The severity is a label, so to Alertmanager an alert ends and another begins when it changes.
            former = without_labels_of(with_former_severities(connection, alerts), alerts)
            for event, listed in (("firing", alerts), ("resolved", former)):
                again = Notification("", event, "", datetime.now(UTC), listed)
                if listed and (failure := self._sender.send(connection, subscription, again)):
                    log.warning("renewing the alerts of %s failed: %s", subscription, failure.reason)
                    return


def _misaddressed(subscription: Subscription, claim: Claim) -> str | None:
    """Return why a notification is not for one of the subscription's present recipients, if it is not."""
    recipient = claim.notification.recipient
    if subscription.unreadable or recipient in recipients_of(subscription):
        return None
    if recipient:
        return "its recipient is no longer in the subscription"
    # Each further attempt would go to those who have taken it too.
    return "it was for all recipients at once, and not all took it" if claim.failed else None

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
        try:
            with self._turns:
                while not self._stopping.is_set() and self._deliver_one(number):
                    pass
        except TransientError as fault:
            log.warning("delivery to subscription %d is waiting: %s", number, fault)

    def _deliver_one(self, number: int) -> bool:
        """Try the subscription's next notification, and return whether to go on to another."""
        with self._database.transaction() as connection:
            if not outbox.try_lock(connection, number):
                return False
            subscription = next((found for found in subscriptions(connection) if found.id == number), None)
            if subscription is None:  # an earlier release could queue a notification during the removal
                outbox.cancel_undelivered(connection, number)
                return False
            claim = outbox.claim(connection, number)
            if claim is None:
                self._refresh(connection, subscription)
                return False
            if claim.overtaken:
                outbox.record_attempt(connection, claim.id, "cancelled", "later notifications have overtaken it")
                return True
            failure = self._attempt(connection, subscription, claim)
            if failure is None:
                outbox.record_attempt(connection, claim.id, "delivered")
                outbox.make_due(connection, number, ["failed"])  # the receiver works again
                return True
            if failure is NEEDLESS:
                outbox.record_attempt(connection, claim.id, "cancelled")
                return True
            state = "failed" if claim.failed or claim.age_seconds >= failure.patience_seconds else "pending"
            longest = _LONGEST_PAUSE_SECONDS if state == "pending" else _LONGEST_PAUSE_AFTER_FAILING_SECONDS
            backoff = min(2 ** min(claim.attempts, 20), longest)
            pause = max(backoff, min(failure.retry_after_seconds, 86_400))
            outbox.record_attempt(connection, claim.id, state, failure.reason, pause)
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
        # Outside the transaction, so that a slow Alertmanager holds no lock on the subscription's row.
        with self._database.session() as other:
            due = outbox.claim_refresh(other, subscription.id, REFRESH_SECONDS)
        if due and (alerts := notified_as_firing(connection, subscription.id, silenced_too=False)):
            # The severity is a label, so to Alertmanager an alert ends and another begins when it changes.
            former = without_labels_of(with_former_severities(connection, alerts), alerts)
            for event, listed in (("firing", alerts), ("resolved", former)):
                again = Notification("", event, "", datetime.now(UTC), listed)
                if listed and (failure := self._sender.send(connection, subscription, again)):
                    log.warning("renewing the alerts of %s failed: %s", subscription, failure.reason)
                    return

"""Draining the outbox: at least once, in order for each alert, and with a thread for each subscription."""

import logging
import threading

from coverwatch_monitor.errors import PassingFault
from coverwatch_storage import outbox
from coverwatch_storage.database import Database
from coverwatch_storage.outbox import Subscription
from coverwatch_streaming.delivery.webhooks import post

log = logging.getLogger(__name__)

_LONGEST_PAUSE_SECONDS = 600
# A receiver that breaks on Friday evening can be mended on Monday.
_GIVE_UP_AFTER_SECONDS = 4 * 86_400


class Courier:
    def __init__(self, database: Database, stopping: threading.Event | None = None) -> None:
        self._database, self._stopping = database, stopping or threading.Event()
        self._threads: dict[int, threading.Thread] = {}

    def dispatch(self) -> None:
        """Start delivering whatever is due, without waiting: a slow receiver holds up only itself."""
        with self._database.session() as connection:
            due = outbox.subscriptions_with_work(connection)
        self._threads = {key: thread for key, thread in self._threads.items() if thread.is_alive()}
        for subscription in due:
            if subscription.id not in self._threads:
                thread = threading.Thread(target=self._drain, args=[subscription], name="courier", daemon=True)
                self._threads[subscription.id] = thread
                thread.start()

    def join(self) -> None:
        for thread in self._threads.values():
            thread.join()

    def _drain(self, subscription: Subscription) -> None:
        try:
            while not self._stopping.is_set() and self._deliver_one(subscription):
                pass
        except PassingFault as fault:
            log.warning("delivery to subscription %d is waiting: %s", subscription.id, fault)

    def _deliver_one(self, subscription: Subscription) -> bool:
        with self._database.transaction() as connection:
            notification = outbox.claim(connection, subscription.id)
            if notification is None:
                return False
            failure = post(subscription.url, notification.webhook_id, notification.payload)
            if failure is None:
                outbox.record_attempt(connection, notification.id, "delivered", None, 0)
                return True
            state = "failed" if notification.age_seconds > _GIVE_UP_AFTER_SECONDS else "pending"
            backoff = min(2 ** min(notification.attempts, 20), _LONGEST_PAUSE_SECONDS)
            pause = max(backoff, min(failure.retry_after_seconds, 86_400))
            outbox.record_attempt(connection, notification.id, state, failure.reason, pause)
            log.warning(
                "delivery to subscription %d (%s) failed: %s",
                subscription.id,
                subscription.destination,
                failure.reason,
            )
            return False

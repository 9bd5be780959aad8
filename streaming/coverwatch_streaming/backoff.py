"""Retrying the daemon's jobs after an error, without flooding the log."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from coverwatch_monitor.errors import CoverwatchError

log = logging.getLogger(__name__)

_REPEAT_SECONDS = 60
_LONGEST_PAUSE_SECONDS = 4
# A bug or a broken invariant will not go away by itself, and its retries may be costly.
_LONGEST_PAUSE_AFTER_BUG_SECONDS = 60


class Backoff:
    """Tracks a job's consecutive failures and how long to back off."""

    def __init__(self, activity: str) -> None:
        self.activity = activity
        self.working = False
        self.problem: str | None = None  # why the last attempt failed
        self._failures = 0
        self._logged_at = self._retry_at = 0.0

    @property
    def pause_seconds(self) -> float:
        """Return how long to wait before the next attempt."""
        return max(0.0, self._retry_at - time.monotonic())

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Record the block as a success or a failure. An exception is logged, not raised."""
        try:
            yield
        except Exception as error:
            self.failed(error)
        else:
            self.succeeded()

    def succeeded(self) -> None:
        if self.problem is not None:
            log.info("%s has recovered", self.activity)
        self.working, self.problem, self._failures = True, None, 0

    def failed(self, error: Exception) -> None:
        """Log the error, at most once a minute if it repeats, and double the pause up to a limit."""
        now, expected = time.monotonic(), isinstance(error, CoverwatchError)
        # A bug's message may quote a secret or a loan. The log gets its frames instead.
        problem = str(error) if expected else f"unexpected {type(error).__name__}"
        if problem != self.problem or now - self._logged_at > _REPEAT_SECONDS:
            level = logging.WARNING if expected else logging.ERROR
            log.log(level, "%s will be retried: %s", self.activity, problem, exc_info=None if expected else error)
            self._logged_at = now
        pause = min(
            2 ** min(self._failures, 10) / 2, _LONGEST_PAUSE_SECONDS if expected else _LONGEST_PAUSE_AFTER_BUG_SECONDS
        )
        self.working, self.problem, self._retry_at = False, problem, now + pause
        self._failures += 1

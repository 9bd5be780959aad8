"""How the daemon's loops treat an error: say so, without flooding the log, and try again."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from coverwatch_monitor.errors import CoverwatchError

log = logging.getLogger(__name__)

_REPEAT_SECONDS = 60
_LONGEST_PAUSE_SECONDS = 10
# A bug or a broken invariant will not pass by itself, and its retries may be costly.
_PAUSE_AFTER_BUG_SECONDS = 60


class Attempts:
    """The recent fate of one recurring activity."""

    def __init__(self, activity: str) -> None:
        self.activity = activity
        self.problem: str | None = None
        self._failures = 0
        self._logged_at = self._retry_at = 0.0

    @property
    def pause_seconds(self) -> float:
        """How long to wait before the next attempt."""
        return max(0.0, self._retry_at - time.monotonic())

    @contextmanager
    def attempt(self) -> Iterator[None]:
        try:
            yield
        except CoverwatchError as error:
            self._failed(str(error), min(2 ** min(self._failures, 10) / 2, _LONGEST_PAUSE_SECONDS), None)
        except Exception as error:
            self._failed(f"unexpected {type(error).__name__}: {error}", _PAUSE_AFTER_BUG_SECONDS, error)
        else:
            self.succeeded()

    def succeeded(self) -> None:
        if self.problem is not None:
            log.info("%s has recovered", self.activity)
        self.problem, self._failures = None, 0

    def _failed(self, problem: str, pause: float, bug: Exception | None) -> None:
        now = time.monotonic()
        if problem != self.problem or now - self._logged_at > _REPEAT_SECONDS:
            log.log(
                logging.ERROR if bug else logging.WARNING,
                "%s will be retried: %s",
                self.activity,
                problem,
                exc_info=bug,
            )
            self._logged_at = now
        self.problem, self._retry_at = problem, now + pause
        self._failures += 1

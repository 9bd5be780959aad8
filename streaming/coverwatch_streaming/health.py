"""A worker's health, as the probes and metrics report it."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from coverwatch_streaming.backoff import Backoff

# Every wait in the loops is bounded well below this, so a longer silence means that one is stuck.
_STUCK_SECONDS = 300
# A worker that cannot do these is of no use. A problem with one model leaves it ready for the others.
_ESSENTIAL = ("starting", "consuming", "supervising")


@dataclass
class Health:
    """Holds the state of each job, the counts of events, and when each loop last ran."""

    activities: dict[str, Backoff] = field(default_factory=dict)
    events: Counter[tuple[str, str]] = field(default_factory=Counter)  # by model, and scores, labels or rejected
    consumers_built: int = 0
    is_stalled: dict[str, bool] = field(default_factory=dict)  # for each of the worker's models
    _beats: dict[str, float] = field(default_factory=dict)
    _running_since: dict[str, float] = field(default_factory=dict)

    def track(self, activity: str) -> Backoff:
        """Return the activity's backoff, creating it on first use."""
        return self.activities.setdefault(activity, Backoff(activity))

    def beat(self, loop: str) -> None:
        """Record that the loop is still running."""
        self._beats[loop] = time.monotonic()

    @contextmanager
    def running(self, activity: str) -> Iterator[None]:
        """Record that the activity is under way during the block."""
        self._running_since[activity] = time.monotonic()
        try:
            yield
        finally:
            del self._running_since[activity]

    def stalled_models(self) -> list[str]:
        return [name for name, is_stalled in list(self.is_stalled.items()) if is_stalled]

    def stuck_loops(self) -> list[str]:
        """Return the loops that have long been silent, and `advancing` if the engine hangs on a stalled model."""
        now = time.monotonic()
        began = (self._running_since.get(f"advancing {name}") for name in self.stalled_models())
        since = self._beats | {"advancing": min(filter(None, began), default=math.inf)}
        return [loop for loop, at in since.items() if now - at > _STUCK_SECONDS]

    def unready(self) -> list[str]:
        """Return the essential activities that are failing or have not succeeded yet.

        That includes `advancing` if every model has stalled.
        """
        failing = [name for name in _ESSENTIAL if name not in self.activities or not self.activities[name].working]
        if 0 < len(self.stalled_models()) == len(self.is_stalled):
            failing.append("advancing")
        return failing

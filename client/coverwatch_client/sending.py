"""Sending scores to the monitor in the background, from a bounded queue."""

import json
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

from .transport import Failure

log = logging.getLogger("coverwatch.client")  # the same in both distributions

_BATCH_EVENTS, _BATCH_BYTES, _LARGEST_EVENT_BYTES = 1000, 4 * 2**20, 2**20
_GATHER_SECONDS, _RETRY_SECONDS = 0.5, 2
# With these, the same request would fail again.
_NEVER_TAKEN = (400, 413, 422)


class ScoreQueue:
    """Holds scores until a thread has posted them. When it is full, new ones are dropped and counted."""

    def __init__(self, post: Callable[[bytes], Any], size: int) -> None:
        self._post, self._size = post, size
        self._waiting: deque[bytes] = deque()  # a score stays here until the monitor has stored it
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._is_closed = self._is_hurried = False
        self._last_problem = ""
        self.dropped = self.rejected = 0

    def put(self, event: Mapping[str, Any]) -> bool:
        try:
            encoded = _encoded(event)
        except Exception:  # whatever the event holds, scoring goes on
            encoded = b""
        with self._changed:
            fits = 0 < len(encoded) <= _LARGEST_EVENT_BYTES and len(self._waiting) < self._size
            if not fits or self._is_closed or not self._is_running():
                self.dropped += 1
                return False
            self._waiting.append(encoded)
        return True

    def flush(self, seconds: float) -> bool:
        with self._changed:
            self._is_hurried = True
            self._changed.notify_all()
            return self._changed.wait_for(lambda: not self._waiting, seconds)

    def close(self, seconds: float) -> None:
        self.flush(seconds)
        with self._changed:
            self._is_closed, self.dropped = True, self.dropped + len(self._waiting)
            self._waiting.clear()
            self._changed.notify_all()

    def _is_running(self) -> bool:
        if self._thread is None:
            thread = threading.Thread(target=self._keep_sending, name="coverwatch-scores", daemon=True)
            try:
                thread.start()
            except RuntimeError:  # the process is ending, or has no thread to spare
                return False
            self._thread = thread
        return True

    def _keep_sending(self) -> None:
        while True:
            with self._changed:
                if len(self._waiting) < _BATCH_EVENTS and not self._is_hurried:
                    self._changed.wait(_GATHER_SECONDS)
                if self._is_closed:
                    return
                batch, self._is_hurried = self._next_batch(), self._is_hurried and bool(self._waiting)
            if batch and not self._send(batch):
                time.sleep(_RETRY_SECONDS)

    def _next_batch(self) -> list[bytes]:
        batch, size = list[bytes](), 0
        for event in self._waiting:
            if len(batch) == _BATCH_EVENTS or (size := size + len(event)) > _BATCH_BYTES:
                break
            batch.append(event)
        return batch

    def _send(self, batch: list[bytes]) -> bool:
        """Post a batch, and return whether it is done with. Sending it again is harmless."""
        dropped, rejected = 0, []
        try:
            rejected = self._post(b"[" + b",".join(batch) + b"]").get("rejected", [])
        except Failure as failure:
            self._warn(f"scores could not be sent: {failure}")
            if failure.status not in _NEVER_TAKEN:
                return False
            dropped = len(batch)
        if rejected:
            self._warn("the monitor rejects some scores: `coverwatch rejected` says why")
        with self._changed:
            if not self._is_closed:
                self.dropped, self.rejected = self.dropped + dropped, self.rejected + len(rejected)
                for _ in batch:
                    self._waiting.popleft()
            self._changed.notify_all()
        return True

    def _warn(self, problem: str) -> None:
        if problem != self._last_problem:
            log.warning("%s", problem)
        self._last_problem = problem


def _encoded(event: Mapping[str, Any]) -> bytes:
    return json.dumps({"scored_at": datetime.now(UTC).isoformat()} | _plain(event), allow_nan=False).encode()


def _plain(value: Any) -> Any:
    """Return a value in JSON's types. NaN is a missing value."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None if math.isnan(value) else str(float(value))
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value if value is None or isinstance(value, str | int) else str(value)

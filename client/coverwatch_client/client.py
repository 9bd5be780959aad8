"""The client for a scoring service. It makes prediction sets locally, from thresholds fetched in the background."""

import json
import logging
import os
import threading
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import quote

from .sending import ScoreQueue
from .thresholds import Prediction, Thresholds, UnknownGrade
from .transport import Failure, ask

log = logging.getLogger("coverwatch.client")  # the same in both distributions

_RETRY_SECONDS = 5
_CLOSE_SECONDS = 5
_MALFORMED = (AttributeError, LookupError, TypeError, ValueError)


class _Fetched(NamedTuple):
    """Thresholds and the Unix time of their fetch."""

    thresholds: Thresholds
    at: float | None


class Client:
    """Makes prediction sets in a scoring service, from thresholds that a thread fetches from the monitor.

    Scoring never waits on the monitor, and never fails with it. Until the first thresholds have come, every set is
    full and every route is review. A client can be shared by threads, and survives a fork.

    Args:
        url: The monitor's address, such as "http://127.0.0.1:8080".
        model: The model's name.
        token: The secret of a token under `http.tokens`, if the monitor has any.
        refresh_seconds: The time between fetches. A failed one is tried again within five seconds.
        cache_file: A file that keeps the last thresholds, for a service that restarts during an outage.
        queue_size: The most scores that `send_score` keeps waiting.

    Attributes:
        last_error: Why the last fetch failed, or None if it worked.
    """

    def __init__(
        self,
        url: str,
        model: str,
        *,
        token: str | None = None,
        refresh_seconds: float = 30,
        cache_file: str | os.PathLike[str] | None = None,
        queue_size: int = 100_000,
    ) -> None:
        self._url, self._queue_size = f"{url.rstrip('/')}/api/v1/models/{quote(model, safe='')}", queue_size
        self._headers = {} if token is None else {"authorization": f"Bearer {token.strip()}"}
        self._refresh_seconds, self._cache_file = refresh_seconds, None if cache_file is None else Path(cache_file)
        self._fetched = self._from_cache(model) or _Fetched(Thresholds(model, None, []), None)
        self.last_error: str | None = None
        self._unknown_grade = ""
        self._warned_of: set[str] = set()
        self._start()

    def predict(
        self, output: Any, segments: Mapping[str, Any] | None = None, *, id: str | int | None = None
    ) -> Prediction:
        """Make one applicant's prediction set.

        Args:
            output: The model's output: a PD from 0 to 1; a prediction, or a lower and an upper bound; or the
                classes' probabilities, as a list or by name. A model with a scale also takes `{"grade": "B"}`
                or `{"points": 640}`.
            segments: The applicant's value of each segment field, or None where it is missing.
            id: The applicant's id, as in the score event. Only a multi-class model needs it.

        Returns:
            The set or interval, with the threshold behind it.

        Raises:
            UsageError: The output does not suit the model, or a needed id or a segment field is left out. A
                segment field that was added to the settings later gets the most cautious threshold instead.
        """
        self._survive_fork()
        return self._predict(self._fetched.thresholds, output, segments or {}, id, self.age_seconds)

    def predict_many(
        self,
        outputs: Iterable[Any],
        segments: Iterable[Mapping[str, Any]] | None = None,
        *,
        ids: Iterable[str | int | None] | None = None,
    ) -> list[Prediction]:
        """Make several applicants' prediction sets, all under the same thresholds.

        Args:
            outputs: Each applicant's `output`, as for `predict`.
            segments: Each applicant's `segments`, in the same order.
            ids: Each applicant's `id`, in the same order.

        Returns:
            A prediction for each applicant, in the order given.

        Raises:
            UsageError: As for `predict`.
            ValueError: The arguments differ in length.
        """
        self._survive_fork()
        thresholds, age, outputs = self._fetched.thresholds, self.age_seconds, list(outputs)
        values = [{}] * len(outputs) if segments is None else segments
        loans = [None] * len(outputs) if ids is None else ids
        return [self._predict(thresholds, *applicant, age) for applicant in zip(outputs, values, loans, strict=True)]

    def _predict(
        self, thresholds: Thresholds, output: Any, segments: Mapping[str, Any], loan: Any, age: float | None
    ) -> Prediction:
        for field in thresholds.added_fields:
            if field not in segments and field not in self._warned_of:
                log.warning("the segment field %r is not given, so the most cautious threshold applies: add it", field)
                self._warned_of.add(field)
        try:
            return thresholds.predict(output, segments, loan, age)
        except UnknownGrade as error:  # the scale is the monitor's, and a gap in it must not stop the scoring
            if str(error) != self._unknown_grade:
                log.warning("%s; it gets the full set meanwhile", error)
            self._unknown_grade = str(error)
            return Prediction([0, 1], "review", None, None, None, age)

    def send_score(self, event: Mapping[str, Any]) -> bool:
        """Queue a score for the monitor. It never waits and never raises.

        Args:
            event: The score's fields, named as the model's settings expect. `scored_at` is now, unless it is given.

        Returns:
            Whether it was queued. If not, as when the queue is full, it counts in `dropped_scores`.
        """
        self._survive_fork()
        return self._queue.put(event)

    def flush(self, seconds: float) -> bool:
        """Wait until the monitor has stored the queued scores.

        Args:
            seconds: The longest time to wait.

        Returns:
            Whether none is left.
        """
        self._survive_fork()
        return self._queue.flush(seconds)

    @property
    def dropped_scores(self) -> int:
        """How many scores this process has not been able to send."""
        return self._queue.dropped

    @property
    def rejected_scores(self) -> int:
        """How many scores the monitor has found unusable. It keeps them, with the reason."""
        return self._queue.rejected

    @property
    def age_seconds(self) -> float | None:
        """The seconds since the thresholds were last fetched, or None if there are none yet."""
        return None if self._fetched.at is None else max(0.0, time.time() - self._fetched.at)

    def wait_until_ready(self, seconds: float) -> bool:
        """Wait for the first thresholds, as a service may at start-up.

        Args:
            seconds: The longest time to wait.

        Returns:
            Whether there are thresholds, from the monitor or from the cache file.
        """
        self._survive_fork()
        return self._fetched.at is not None or self._ready.wait(seconds)

    def refresh(self) -> bool:
        """Fetch the thresholds now, and wait for the answer. A failure raises nothing.

        Returns:
            Whether that worked. If not, `last_error` says why.
        """
        try:
            payload = ask(f"{self._url}/thresholds", self._headers)
            thresholds = Thresholds.of(payload)
            # The monitor may have been set up anew, so a field that is new to this client counts as added too.
            if (held := self._fetched.thresholds).families:
                known = held.fields - {*held.added_fields}
                added = sorted({*thresholds.added_fields, *(thresholds.fields - known)})
                thresholds = replace(thresholds, added_fields=tuple(added))
        except Failure as failure:
            return self._failed(str(failure) if failure.status else f"the thresholds could not be fetched: {failure}")
        except _MALFORMED:
            return self._failed(
                "the thresholds could not be fetched: the answer is not the monitor's, so check the URL"
            )
        self._fetched, self.last_error = _Fetched(thresholds, time.time()), None
        self._save(payload | {"added_fields": thresholds.added_fields})
        self._ready.set()
        return True

    def close(self) -> None:
        """Stop the background work, after up to five seconds for queued scores. The thresholds can still be used."""
        self._survive_fork()
        self._queue.close(_CLOSE_SECONDS)
        self._closed.set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _survive_fork(self) -> None:
        """Start the thread again in a forked process, which inherits none."""
        if self._process != os.getpid() and not self._closed.is_set():
            self._start()

    def _start(self) -> None:
        # The parent sends the scores that were queued before a fork.
        self._queue = ScoreQueue(partial(ask, f"{self._url}/scores", self._headers), self._queue_size)
        self._process, self._ready, self._closed = os.getpid(), threading.Event(), threading.Event()
        threading.Thread(target=self._keep_fresh, name="coverwatch-thresholds", daemon=True).start()

    def _keep_fresh(self) -> None:
        while not self._closed.wait(
            self._refresh_seconds if self.refresh() else min(self._refresh_seconds, _RETRY_SECONDS)
        ):
            pass

    def _failed(self, reason: str) -> bool:
        if reason != self.last_error:
            log.warning(
                "%s; carrying on with %s", reason, "the full set" if self._fetched.at is None else "the last ones"
            )
        self.last_error = reason
        return False

    def _from_cache(self, model: str) -> _Fetched | None:
        if self._cache_file is None:
            return None
        try:
            payload, at = json.loads(self._cache_file.read_bytes())
            return _Fetched(Thresholds.of(payload), float(at)) if payload["model"] == model else None
        except (OSError, *_MALFORMED):
            return None

    def _save(self, payload: dict[str, Any]) -> None:
        if self._cache_file is not None:
            draft = self._cache_file.with_name(f"{self._cache_file.name}.{os.getpid()}.{threading.get_ident()}")
            try:
                draft.write_text(json.dumps([payload, self._fetched.at]))
                draft.replace(self._cache_file)
            except OSError as error:
                log.warning("the thresholds could not be saved to %s: %s", self._cache_file, error.strerror)

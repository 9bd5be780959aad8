"""The client for a scoring service. It makes prediction sets locally, from thresholds fetched in the background."""

import logging
import os
import ssl
import threading
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import quote

import httpx
import msgspec

from coverwatch.sets.thresholds import Prediction, Thresholds, UnknownGrade
from coverwatch_streaming.tls import refused_certificate, why_refused, with_usual_rules

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 10
_RETRY_SECONDS = 5


class _Fetched(NamedTuple):
    """Thresholds and the Unix time of their fetch. The cache file holds one of these."""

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
    ) -> None:
        self._url = f"{url.rstrip('/')}/api/v1/models/{quote(model, safe='')}/thresholds"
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
        return self.predict_many([output], [segments or {}], ids=[id])[0]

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
            tls = with_usual_rules(ssl.create_default_context())
            answer = httpx.get(self._url, headers=self._headers, timeout=_TIMEOUT_SECONDS, verify=tls)
            if answer.status_code != 200:
                return self._failed(
                    f"the monitor answered {answer.status_code}: check the URL, the model and the token"
                )
            thresholds = msgspec.json.decode(answer.content, type=Thresholds)
            # The monitor may have been set up anew, so a field that is new to this client counts as added too.
            if (held := self._fetched.thresholds).families:
                known = held.fields - {*held.added_fields}
                added = sorted({*thresholds.added_fields, *(thresholds.fields - known)})
                thresholds = msgspec.structs.replace(thresholds, added_fields=tuple(added))
            self._fetched = _Fetched(thresholds, time.time())
        except Exception as error:  # only its type is reported, as its message could quote the token
            if refusal := refused_certificate(error):
                why = why_refused(refusal, "SSL_CERT_FILE", is_set="SSL_CERT_FILE" in os.environ)
                return self._failed(f"the thresholds could not be fetched from the monitor, as {why}")
            return self._failed(f"the thresholds could not be fetched ({type(error).__name__})")
        self.last_error = None
        self._save()
        self._ready.set()
        return True

    def close(self) -> None:
        """Stop fetching in the background. The last thresholds can still be used."""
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
        try:
            cached = (
                None if self._cache_file is None else msgspec.json.decode(self._cache_file.read_bytes(), type=_Fetched)
            )
        except (OSError, ValueError):
            return None
        return cached if cached is not None and cached.thresholds.model == model else None

    def _save(self) -> None:
        if self._cache_file is not None:
            draft = self._cache_file.with_name(f"{self._cache_file.name}.{os.getpid()}.{threading.get_ident()}")
            try:
                draft.write_bytes(msgspec.json.encode(self._fetched))
                draft.replace(self._cache_file)
            except OSError as error:
                log.warning("the thresholds could not be saved to %s: %s", self._cache_file, error.strerror)

"""Running a worker's jobs: each at its own interval while it has work, and otherwise when its model changes."""

import heapq
import math
import random
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from coverwatch_streaming.threads import JOB_THREADS

# In case a change goes unheard, or the worker that had taken on the work dies.
_LONGEST_REST_SECONDS = 3600
_SPARE_ENTRIES = 1000


@dataclass(eq=False)
class Job:
    """Work that is done again and again, on one kind of thread, and at most once in `seconds`.

    `run` returns None to be run again after that interval. Or it returns the seconds for which it has nothing to do
    unless its model changes, which may be infinite.
    """

    kind: str
    run: Callable[[], float | None]
    seconds: float
    model: str | None = None
    longest_rest: float = _LONGEST_REST_SECONDS
    began: float = -math.inf


class Scheduler:
    """Hands due jobs to their threads. The jobs live in memory, and workers agree through locks in Postgres."""

    def __init__(self) -> None:
        self.wakes = Counter[str]()  # how often each model has been woken
        self._pools = {kind: ThreadPoolExecutor(threads, kind) for kind, threads in JOB_THREADS.items()}
        self._of_model = defaultdict[str, list[Job]](list)
        self._due: dict[Job, float] = {}  # all but those that are queued or running
        self._agenda: list[tuple[float, int, Job]] = []  # a heap of those, and of times that have been replaced
        self._lock, self._is_stopped = threading.Condition(), False
        self._thread = threading.Thread(target=self._dispatch, name="scheduler")
        self._thread.start()

    def add(self, job: Job) -> None:
        """Add a job. One that belongs to a model first runs when that is woken, and any other at once."""
        with self._lock:
            if job.model is not None:
                self._of_model[job.model].append(job)
            self._plan(job, time.monotonic() if job.model is None else math.inf)

    def wake(self, models: Iterable[str]) -> None:
        """End the rest of these models' jobs. One that is under way runs once more."""
        with self._lock:
            for model in self._of_model.keys() & models:
                self.wakes[model] += 1
                for job in self._of_model[model]:
                    if job in self._due:
                        self._plan(job, job.began + job.seconds)

    def close(self) -> None:
        """Start no more jobs, and wait for those under way."""
        with self._lock:
            self._is_stopped = True
            self._lock.notify()
        self._thread.join()
        for pool in self._pools.values():
            pool.shutdown(cancel_futures=True)

    def _plan(self, job: Job, at: float) -> None:
        self._due[job] = at
        heapq.heappush(self._agenda, (at, id(job), job))
        if len(self._agenda) > 2 * len(self._due) + _SPARE_ENTRIES:
            self._agenda = sorted((due, id(waiting), waiting) for waiting, due in self._due.items())
        self._lock.notify()

    def _dispatch(self) -> None:
        with self._lock:
            while not self._is_stopped:
                seconds = self._agenda[0][0] - time.monotonic() if self._agenda else math.inf
                if seconds > 0:
                    self._lock.wait(min(seconds, _LONGEST_REST_SECONDS))
                    continue
                at, _, job = heapq.heappop(self._agenda)
                if self._due.get(job) == at:
                    del self._due[job]
                    self._pools[job.kind].submit(self._run, job)

    def _run(self, job: Job) -> None:
        job.began, wakes, rest = time.monotonic(), self.wakes[job.model or ""], None
        try:
            rest = job.run()
        finally:
            with self._lock:
                if rest is None or wakes != self.wakes[job.model or ""]:
                    rest = 0
                # At random, so that the models that began together do not all wake together.
                rest = min(rest, job.longest_rest * random.uniform(0.5, 1))
                self._plan(job, job.began + max(job.seconds, rest))

"""A thread that runs a transaction's statements, so that Postgres works while the caller computes."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Result = TypeVar("Result")


class Background:
    """Runs tasks one by one, in the order given. Once one has failed, the rest fail with its error.

    They would otherwise report only that the transaction is aborted, and hide whether trying again can help.
    """

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool
        self._error: Exception | None = None

    def submit(self, task: Callable[[], Result]) -> Future[Result]:
        return self._pool.submit(self._run, task)

    def _run(self, task: Callable[[], Result]) -> Result:
        if self._error is not None:
            raise self._error
        try:
            return task()
        except Exception as error:
            self._error = error
            raise


@contextmanager
def in_background() -> Iterator[Background]:
    """Lend a thread. Leaving the block waits for its tasks, and raises the first error among them."""
    pool = ThreadPoolExecutor(1, "postgres")
    try:
        background = Background(pool)
        yield background
        background.submit(lambda: None).result()
    finally:
        pool.shutdown(cancel_futures=True)

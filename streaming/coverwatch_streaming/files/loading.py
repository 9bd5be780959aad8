"""Loading files into the ledger."""

from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

from coverwatch_monitor.errors import UsageError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.events import Batch, ReferenceRow
from coverwatch_storage.ledger.rejected_events import Rejection, forget_file
from coverwatch_storage.ledger.write import write_batch
from coverwatch_storage.models.records import Model
from coverwatch_streaming.files.source import FileSource, OnProgress

_BATCH_EVENTS, _BATCH_REJECTED_BYTES = 20_000, 16 * 2**20


@dataclass
class Tally:
    """Counts the events that were usable, skipped or rejected."""

    usable: int = 0
    passed_over: int = 0
    causes: Counter[str] = field(default_factory=Counter)
    examples: dict[str, Rejection] = field(default_factory=dict)  # the first of each cause

    @property
    def rejected(self) -> int:
        return self.causes.total()

    def count(self, event: object) -> None:
        if event is None:
            self.passed_over += 1
        elif isinstance(event, Rejection):
            self.causes[event.cause] += 1
            self.examples.setdefault(event.cause, event)
        else:
            self.usable += 1


def load_file(database: Database, model: Model, source: FileSource, on_progress: OnProgress) -> Tally:
    """Write a file's events and rejections to the ledger in batches, and return the counts."""

    def write(full: Batch) -> None:
        with database.transaction() as connection:
            write_batch(connection, model.id, full)

    with database.transaction() as connection:
        forget_file(connection, model.id, source.feed, source.digest)
    tally, batch, rejected_bytes = Tally(), Batch(), 0
    # One batch is written to Postgres while the next is decoded.
    with ThreadPoolExecutor(1) as writer:
        writing: Future[None] = writer.submit(lambda: None)
        for events, rejections, skipped in source.batches(model.field_names, on_progress):
            tally.usable, tally.passed_over = tally.usable + len(events), tally.passed_over + skipped
            for rejection in rejections:
                tally.count(rejection)
                rejected_bytes += len(rejection.payload or b"")
            batch.of(source.feed).extend(events)
            batch.rejections += rejections
            if len(batch) >= _BATCH_EVENTS or rejected_bytes > _BATCH_REJECTED_BYTES:
                writing.result()
                writing, batch, rejected_bytes = writer.submit(write, batch), Batch(), 0
        writing.result()
    write(batch)
    return tally


def read_reference(source: FileSource, field_names: list[str]) -> tuple[list[ReferenceRow], list[Rejection]]:
    """Return a reference file's rows and rejections. Raise UsageError if no row is usable."""
    rows: list[ReferenceRow] = []
    rejections: list[Rejection] = []
    for events, rejected, _ in source.batches(field_names):
        rows += events.tuples()
        rejections += rejected
    if not rows:
        why = f"{rejections[0].position}: {rejections[0].reason}" if rejections else "it is empty"
        raise UsageError(f"the reference {source.name} has no usable row ({why})")
    return rows, rejections

"""Loading files into the ledger."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.events import ReferenceRow
from coverwatch_storage.db.background import in_background
from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.events import Batch
from coverwatch_storage.ledger.rejected_events import Rejection, forget_file
from coverwatch_storage.ledger.write import write_batch
from coverwatch_storage.models.records import Model
from coverwatch_streaming.files.source import FileSource, OnProgress

_BATCH_EVENTS, _BATCH_REJECTED_BYTES = 20_000, 16 * 2**20
_MOST_IDS = 20_000


@dataclass
class Tally:
    """Counts the events that were usable, skipped or rejected."""

    usable: int = 0
    passed_over: int = 0
    unscored: int = 0
    causes: Counter[str] = field(default_factory=Counter)
    examples: dict[str, Rejection] = field(default_factory=dict)  # the first of each cause
    ids: list[str] = field(default_factory=list)  # those of the first usable events, for a summary

    @property
    def rejected(self) -> int:
        return self.causes.total()

    def add(self, usable: int, rejections: Iterable[Rejection], passed_over: int = 0) -> None:
        self.usable, self.passed_over = self.usable + usable, self.passed_over + passed_over
        for rejection in rejections:
            if rejection.is_unscored:
                self.unscored += 1
            else:
                self.causes[rejection.cause] += 1
                self.examples.setdefault(rejection.cause, rejection)


def load_files(
    database: Database, model: Model, sources: Sequence[FileSource], on_progress: OnProgress = lambda _: None
) -> list[Tally]:
    """Write the files' events and rejections to the ledger in batches, and return each file's counts."""
    tallies, shares = [Tally() for _ in sources], [0.0] * len(sources)

    def note_progress(place: int, share: float) -> None:
        shares[place] = share
        on_progress(sum(shares) / len(shares))

    def write(batch: Batch) -> None:
        with database.transaction() as connection:
            write_batch(connection, model.id, batch)

    # Scores and labels go to different tables, so a new model's are written side by side. Once there are figures, the
    # files' order is kept: a label that comes before its score can move the clock, or be taken for a removed loan's.
    queues = defaultdict[str, list[Iterator[Batch]]](list)
    for place, (source, tally) in enumerate(zip(sources, tallies, strict=True)):
        batches = _batches(database, model, source, tally, partial(note_progress, place))
        queues[source.feed if model.clock is None else ""].append(batches)
    _write_while_decoding([chain.from_iterable(queue) for queue in queues.values()], write)
    return tallies


def _write_while_decoding(queues: list[Iterator[Batch]], write: Callable[[Batch], None]) -> None:
    """Give each queue a thread that writes its batches in order, while this thread decodes the next."""
    with ExitStack() as stack:
        writers = {queue: stack.enter_context(in_background()) for queue in queues}
        # A queue is due once all but its newest batch are written, so its thread has work while it is being served.
        newest = {queue: writer.submit(lambda: None) for queue, writer in writers.items()}
        due = {writing: queue for queue, writing in newest.items()}
        while due:
            for written in wait(due, return_when=FIRST_COMPLETED).done:
                written.result()
                queue = due.pop(written)
                if (batch := next(queue, None)) is not None:
                    due[newest[queue]] = queue
                    newest[queue] = writers[queue].submit(partial(write, batch))


def _batches(
    database: Database, model: Model, source: FileSource, tally: Tally, on_progress: OnProgress
) -> Iterator[Batch]:
    with database.transaction() as connection:
        forget_file(connection, model.id, source.feed, source.digest)
    batch, rejected_bytes = Batch(), 0
    for events, rejections, skipped in source.batches(model.field_names, on_progress):
        tally.add(len(events), rejections, skipped)
        rejected_bytes += sum(len(rejection.payload or b"") for rejection in rejections)
        if len(tally.ids) < _MOST_IDS:
            tally.ids += events.ids[: _MOST_IDS - len(tally.ids)]
        batch.of(source.feed).extend(events)
        batch.rejections += rejections
        if len(batch) >= _BATCH_EVENTS or rejected_bytes > _BATCH_REJECTED_BYTES:
            yield batch
            batch, rejected_bytes = Batch(), 0
    yield batch
    on_progress(1)


def read_reference(source: FileSource, field_names: list[str]) -> tuple[list[ReferenceRow], list[Rejection]]:
    """Return a reference file's rows and rejections. Raise UsageError if no row is usable."""
    rows: list[ReferenceRow] = []
    rejections: list[Rejection] = []
    for events, rejected, _ in source.batches(field_names):
        rows += events.records(ReferenceRow)
        rejections += [rejection for rejection in rejected if not rejection.is_unscored]
    if not rows:
        why = f"{rejections[0].position}: {rejections[0].reason}" if rejections else "it is empty"
        raise UsageError(f"the reference {source.name} has no usable row ({why})")
    if all(row.weight == 0 for row in rows):
        raise UsageError(f"every row of the reference {source.name} has the weight 0: check the setting `weight`")
    return rows, rejections

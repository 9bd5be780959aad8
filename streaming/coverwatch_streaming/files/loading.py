"""Loading files into the ledger."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coverwatch_monitor.errors import UsageError
from coverwatch_storage.database import Database
from coverwatch_storage.ledger import Batch, Feed, ReferenceRow, Rejection, write_batch
from coverwatch_storage.models import Model
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.values import Unusable
from coverwatch_streaming.files.records import Row, read_rows

_BATCH_EVENTS = 20_000


@dataclass
class Tally:
    usable: int = 0
    rejected: int = 0
    first_rejection: Rejection | None = None

    def add(self, batch: Batch) -> None:
        self.usable += len(batch.scores) + len(batch.labels)
        self.rejected += len(batch.rejections)
        self.first_rejection = self.first_rejection or next(iter(batch.rejections), None)


def check_readable(path: Path, decoder: Decoder, feed: Feed) -> None:
    """Fail on a missing file or column before anything is loaded. A pipe can be read only once."""
    if path.is_file() or not path.exists() or path.is_dir():
        next(read_rows(path, decoder, feed, lambda _: None), None)


def load_file(database: Database, model: Model, path: Path, feed: Feed, on_bytes: Callable[[int], None]) -> Tally:
    decoder, tally, batch = Decoder(model.settings, model.field_names), Tally(), Batch()

    def write(full: Batch) -> None:
        with database.transaction() as connection:
            write_batch(connection, model.id, full)
        tally.add(full)

    # Postgres takes in one batch while the next is decoded.
    with ThreadPoolExecutor(1) as writer:
        writing: Future[None] = writer.submit(lambda: None)
        for row in read_rows(path, decoder, feed, on_bytes):
            _decode(row, decoder, feed, batch.scores if feed == "scores" else batch.labels, batch.rejections, path)
            if len(batch) >= _BATCH_EVENTS:
                writing.result()
                writing, batch = writer.submit(write, batch), Batch()
        writing.result()
    write(batch)
    return tally


def read_reference(path: Path, decoder: Decoder) -> tuple[list[ReferenceRow], list[Rejection]]:
    rows: list[ReferenceRow] = []
    rejections: list[Rejection] = []
    for row in read_rows(path, decoder, "reference", lambda _: None):
        _decode(row, decoder, "reference", rows, rejections, path)
    if not rows:
        why = f"{rejections[0].position}: {rejections[0].reason}" if rejections else "it is empty"
        raise UsageError(f"the reference {path} has no usable row ({why}): correct it, or the model's `fields`")
    return rows, rejections


def _decode(row: Row, decoder: Decoder, feed: Feed, usable: list[Any], rejections: list[Rejection], path: Path) -> None:
    if isinstance(row.record, Unusable):
        rejections.append(Rejection(feed, path.name, row.position, str(row.record), row.payload))
        return
    try:
        usable.append(decoder.by_feed[feed](row.record))
    except Unusable as error:
        rejections.append(Rejection(feed, path.name, row.position, str(error), row.payload, decoder.id_of(row.record)))

"""Checking a whole file, then decoding it as one feed."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from coverwatch_monitor.errors import CoverwatchError, UsageError
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import TAPE_FIELDS, ModelSettings
from coverwatch_shared.errors import InvalidEvent
from coverwatch_storage.ledger.events import Events
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_streaming.decoding.columns.batch_decoder import decode_batch
from coverwatch_streaming.decoding.columns.opening import opened
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.dialect import Dialect, folded
from coverwatch_streaming.decoding.envelopes import MARKS
from coverwatch_streaming.decoding.field_mapping import Layout
from coverwatch_streaming.decoding.retry_context import FileContext, encode_context
from coverwatch_streaming.files.format_inference import shown
from coverwatch_streaming.files.lakes import folder_columns
from coverwatch_streaming.files.paths import content_digest
from coverwatch_streaming.files.prescan import Survey
from coverwatch_streaming.files.reading import read_pieces
from coverwatch_streaming.files.rows import Request, Row
from coverwatch_streaming.files.tables import blocks_of, first_rows, rows_of

OnProgress = Callable[[float], None]
_ROWS_FOR_NAMES = 100
_SCALE_COLUMNS = ("grade", "rating", "points")
_TAPE_COLUMNS = ("status", "dpd", "pastdue", "delinq", "arrears")


@dataclass(frozen=True)
class FileSource:
    """A file that has passed `examine`, with its columns and dialect."""

    path: Path
    name: str
    feed: Feed
    settings: ModelSettings
    digest: bytes
    columns: list[str]
    dialect: Dialect
    notes: list[str]

    def batches(
        self, field_names: list[str], on_progress: OnProgress = lambda _: None
    ) -> Iterator[tuple[Events, list[Rejection], int]]:
        """Yield the events and the rejections of some thousand rows at a time, and how many rows were skipped."""
        decoder = Decoder(self.settings, field_names, self.feed, self.columns, self.dialect)
        request = replace(_request(self.settings, self.feed), on_progress=on_progress)
        for block in blocks_of(read_pieces(self.path, request, self.name)):
            events, errors = decode_batch(decoder, block.parsed)
            rejections = [
                rejection_of(decoder, Path(self.name).name, row, error, self.digest)
                for row, error in zip(block.rows(list(errors)), errors.values(), strict=True)
            ]
            yield events, rejections, len(block) - len(events) - len(errors)

    def values_of(self, name: str) -> Iterator[Any]:
        """Yield the different values of a field in the model's rows, as they are written. Some may come again."""
        decoder = Decoder(self.settings, [], self.feed, self.columns, self.dialect)
        for block in blocks_of(read_pieces(self.path, _request(self.settings, self.feed), self.name)):
            yield from opened(decoder, block.parsed).rows.column(decoder.layout.path[name]).distinct[0]


def rejection_of(
    decoder: Decoder, source: str, row: Row, error: InvalidEvent, digest: bytes | None = None
) -> Rejection:
    """Return a row's rejection, with what a retry needs. `digest` is that of its file, if it has one."""
    whole = None if isinstance(row.record, InvalidEvent) else row.record
    context = None if whole is None else encode_context(FileContext(decoder.dialect))
    details = row.payload, context, decoder.id_of(whole), decoder.time_of(whole), digest
    return Rejection(decoder.feed, source, row.position, str(error), error.cause, *details)


def examine(
    path: Path,
    settings: ModelSettings,
    feed: Feed,
    on_progress: OnProgress = lambda _: None,
    name: str | None = None,
    most_rows: int | None = None,
) -> FileSource:
    """Scan a whole file and return it as a source. Raise if it is damaged, lacks a column or could be misread.

    `most_rows` stops the scan early, for a trial that stores nothing.
    """
    name, columns = name or str(path), list[str]()

    def on_header(header: list[str]) -> None:
        check_header(name, header, settings, feed)
        columns.extend(header)

    request = replace(_request(settings, feed), on_header=on_header, on_progress=on_progress)
    first = list(islice(pieces := read_pieces(path, request, name), 1))
    if not columns:
        first += islice(pieces, _ROWS_FOR_NAMES - 1)
        columns = columns or _keys(list(rows_of(first)), settings, feed)
    pieces = chain(first, pieces)
    survey = Survey(settings, feed, columns).observe(pieces if most_rows is None else first_rows(pieces, most_rows))
    if problems := [*survey.ambiguities(), *survey.misreadings()]:
        raise CoverwatchError("\n".join(f"{name} was not loaded: {problem}" for problem in problems))
    digest = content_digest(path)
    if partition := folder_columns(path.absolute()):  # two partitions can hold the same bytes
        digest = hashlib.sha256(digest + ascii(partition).encode()).digest()
    notes = [f"{Path(name).name}: {note}" for note in survey.notes()]
    return FileSource(path, name, feed, settings, digest, columns, survey.dialect, notes)


def _request(settings: ModelSettings, feed: Feed) -> Request:
    layout = Layout(settings, feed, ())
    paths = [*layout.all_paths, *["pd"] * layout.pd_is_grade, *(path.partition(".")[0] for path in layout.all_paths)]
    reading = layout.reading
    return Request(frozenset(map(folded, paths)), feed, reading.encoding, reading.sheet, columns=reading.columns)


def _keys(rows: list[Row], settings: ModelSettings, feed: Feed) -> list[str]:
    """Return the field names of a JSON file's first events, inside any envelope. They serve as its header."""
    opener = Decoder(settings, [], feed, (), Dialect(absent_filters=tuple(settings.reading(feed).where)))
    keys: dict[str, object] = {}
    for record in (row.record for row in rows if not isinstance(row.record, InvalidEvent)):
        try:
            keys |= record if record.keys().isdisjoint(MARKS) else opener.row_of(record) or {}
        except InvalidEvent:
            continue
    return list(keys)


def check_header(name: str, header: list[str], settings: ModelSettings, feed: Feed) -> None:
    """Raise UsageError if a table lacks a column that the feed needs, or has one twice."""
    layout = Layout(settings, feed, header)
    missing = [
        path for field in _needed(settings, layout, feed) for path in layout.paths_of(field) if not layout.has(path)
    ]
    if missing:
        remedy = "map your own names under the model's `fields`, or let `coverwatch init` propose them"
        if not _request(settings, feed).matches(header):
            remedy += ". If it has no header, name its columns in input.columns"
        if any(shown(column) != column for column in header):
            remedy += '. Its header is not UTF-8: set input.encoding, such as "cp1252"'
        if "pd" in missing and any(word in folded(column) for column in header for word in _SCALE_COLUMNS):
            remedy += ". For grades or points without a PD, `init` also fits an input.pd_scale"
        looks_like_tape = any(word in folded(column) for column in header for word in _TAPE_COLUMNS)
        if feed == "labels" and settings.label_feed != "tape" and looks_like_tape:
            remedy += '. If it is a monthly tape, with a status for each loan and month, set label_feed = "tape"'
        if "default" in missing and layout.has_field("defaulted_at") and settings.label_feed == "outcomes":
            remedy += '. If only the date in `defaulted_at` tells a default, set label_feed = "defaults_only"'
        found = ", ".join(repr(shown(column)[:60]) for column in header[:30])
        raise UsageError(f"{name} has no column {', '.join(map(repr, missing))} (it has {found}): {remedy}")
    for path in layout.all_paths:
        alike = [column for column in header if folded(column) == folded(path)]
        declared = path in Layout(settings, feed, ()).all_paths
        if alike.count(path) > 1 or (len(alike) > 1 and not declared):
            raise UsageError(f"{name} has more than one column {path!r}: remove or rename one")


def _needed(settings: ModelSettings, layout: Layout, feed: Feed) -> list[str]:
    """Return the fields that the file must have: those the feed requires, and those that the settings map."""
    mapped = [
        name for name in (*settings.score_fields, *settings.label_fields, *TAPE_FIELDS) if name in layout.reading.fields
    ]
    mapped = [name for name in mapped if name in layout.path and (name, feed) != ("scored_at", "labels")]
    task = settings.conformal
    listed = bool(task.classes) and layout.has(layout.paths_of("probabilities")[0])
    outputs = [] if listed else list(task.stored_outputs or [task.headline])
    if feed == "scores":
        fields = [name for name in settings.attributes if name not in task.stored_outputs]
        return list(dict.fromkeys(["id", "scored_at", *outputs, *fields, *mapped]))
    if feed == "labels":
        if layout.lacks_outcomes:
            return ["id"]
        reading = layout.reading
        days = (
            ["days_past_due"] if reading.default_days or reading.arrears_days_past_due or reading.counts_months else []
        )
        own = {"outcomes": [task.outcome_field], "defaults_only": [], "tape": ["observed_at", *days]}[
            settings.label_feed
        ]
        return list(dict.fromkeys(["id", *own, *mapped]))
    label = [] if settings.label_feed == "defaults_only" else [task.outcome_field]
    return list(
        dict.fromkeys(
            [
                *outputs,
                *(name for name in settings.features if name not in task.stored_outputs),
                *label,
                *filter(None, [settings.weight, settings.currency if settings.exposure in settings.features else None]),
                *(name for family in settings.families for name in family),
            ]
        )
    )

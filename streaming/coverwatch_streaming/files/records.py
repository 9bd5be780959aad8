"""CSV and JSON Lines files as a stream of records."""

import codecs
import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import IO

from coverwatch_monitor.errors import CoverwatchError, UsageError
from coverwatch_storage.ledger import Feed
from coverwatch_streaming.decoding.decoder import LARGEST_EVENT_BYTES, Decoder, Record, parse_json
from coverwatch_streaming.decoding.values import Unusable

_DELIMITERS = ",;\t|"
_BYTE_ORDER_MARKS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_OTHER_FORMATS = {b"PK\x03\x04": "a spreadsheet or a zip archive", b"PAR1": "a Parquet file"}
_LINES_BEFORE_HEADER = 20


@dataclass(slots=True)
class Row:
    position: str
    record: Record | Unusable
    raw: str | None = None

    @property
    def payload(self) -> bytes:
        text = json.dumps(self.record, ensure_ascii=False) if self.raw is None else self.raw
        return text.encode(errors="surrogateescape")


def read_rows(path: Path, decoder: Decoder, feed: Feed, on_bytes: Callable[[int], None]) -> Iterator[Row]:
    """`on_bytes` hears from time to time how much of the file has been read."""
    try:
        with path.open("rb") as raw:
            if kind := _OTHER_FORMATS.get(raw.peek(4)[:4]):
                raise UsageError(f"{path} is {kind}: export it as CSV or JSON Lines")
            lines = _text(raw)
            head = list(islice(lines, _LINES_BEFORE_HEADER))
            first = next((line.lstrip() for line in head if line.strip()), "")
            if not first:
                return
            if re.match(r"\[\s*(\{|$)", first) or first.strip() == "{":
                raise UsageError(f"{path} is one JSON document: write it as JSON Lines, with an event on each line")
            every_line = chain(head, lines)
            rows = _json_rows(every_line) if first[0] == "{" else _csv_rows(path, head, every_line, decoder, feed)
            for count, row in enumerate(rows):
                if count % 5000 == 0 and raw.seekable():
                    on_bytes(raw.tell())
                yield row
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise UsageError(f"cannot read {path}: {error.strerror}. Check the path and its permissions.") from None
    except (OSError, EOFError, zlib.error, UnicodeError, csv.Error) as error:
        raise CoverwatchError(f"{path} is damaged or cut short ({error}): export it again") from None


def _text(raw: io.BufferedReader) -> IO[str]:
    stream = io.BufferedReader(gzip.GzipFile(fileobj=raw)) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
    encoding = _BYTE_ORDER_MARKS.get(stream.peek(2)[:2], "utf-8-sig")
    # Bytes that are not text spoil only the value that holds them.
    return io.TextIOWrapper(stream, encoding, errors="surrogateescape", newline="")


def _json_rows(lines: Iterator[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if line.strip():
            try:
                yield Row(f"line {number}", parse_json(line.encode(errors="surrogateescape")), line.rstrip("\r\n"))
            except Unusable as error:
                yield Row(f"line {number}", error, line.rstrip("\r\n"))


def _csv_rows(path: Path, head: list[str], lines: Iterator[str], decoder: Decoder, feed: Feed) -> Iterator[Row]:
    csv.field_size_limit(LARGEST_EVENT_BYTES)
    skipped, delimiter, header = _find_header(path, head, decoder, feed)
    reader = csv.reader(islice(lines, skipped, None), delimiter=delimiter)
    for cells in reader:
        if not any(map(str.strip, cells)):
            continue
        position = f"line {skipped + reader.line_num}"
        if len(cells) < len(header) or any(cells[len(header) :]):
            problem = Unusable(f"the row has {len(cells)} values, but the header has {len(header)}")
            yield Row(position, problem, delimiter.join(cells))
        else:
            yield Row(position, dict(zip(header, cells, strict=False)))


def _find_header(path: Path, head: list[str], decoder: Decoder, feed: Feed) -> tuple[int, str, list[str]]:
    """The line that names the most of the fields needed, its delimiter, and its names as the decoder has them."""
    known = {_folded(found): found for found in decoder.known_paths()}
    needed = list(dict.fromkeys(found for name in decoder.required(feed) for found in decoder.paths(name)))
    candidates = [
        (
            number,
            delimiter,
            [known.get(_folded(cell), cell) for cell in next(csv.reader([line], delimiter=delimiter), [])],
        )
        for number, line in enumerate(head, 1)
        for delimiter in _DELIMITERS
    ]
    number, delimiter, header = max(
        candidates, key=lambda found: (len(set(needed) & set(found[2])), -found[0], len(found[2]))
    )
    if missing := [name for name in needed if name not in header]:
        raise UsageError(
            f"{path} has no column {', '.join(map(repr, missing))} (it has {', '.join(map(repr, header[:30]))}): "
            "map your own names under the model's `fields`"
        )
    if repeated := sorted({name for name in header if name in known.values() and header.count(name) > 1}):
        raise UsageError(f"{path} has more than one column {repeated[0]!r}: remove or rename one")
    while header and not header[-1]:
        header.pop()
    return number, delimiter, header


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())

"""Opening text files: their encoding, and lines of bounded length."""

import codecs
import io
from collections.abc import Iterator
from typing import IO

from coverwatch_streaming.decoding.limits import LARGEST_EVENT_BYTES
from coverwatch_streaming.files.rows import Unreadable

# Byte order marks, the longer first: UTF-32's begins like UTF-16's.
_MARKED = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LONGEST_SKIP_EVENTS = 64


def open_text(stream: io.BufferedReader, declared: str | None) -> io.TextIOWrapper:
    """Open bytes as text. A byte order mark or evident UTF-16 overrides the `declared` encoding."""
    start = stream.peek(64)[:64]
    # Bytes that are not text spoil only the value that holds them.
    return io.TextIOWrapper(stream, _encoding(start, declared), errors="surrogateescape", newline="")


def bounded_lines(text: IO[str]) -> Iterator[str]:
    """Yield the lines, cutting any that is longer than an event just past the limit, to bound memory."""
    while line := text.readline(LARGEST_EVENT_BYTES + 1):
        if len(line) > LARGEST_EVENT_BYTES:
            rest, skips = line, 0
            while rest and rest[-1] not in "\r\n":
                rest, skips = text.readline(LARGEST_EVENT_BYTES), skips + 1
                if skips > _LONGEST_SKIP_EVENTS:
                    raise Unreadable(
                        f"has a line over {_LONGEST_SKIP_EVENTS} times the limit of {LARGEST_EVENT_BYTES:,} bytes "
                        "for an event: check that it is the right file"
                    )
        yield line


def _encoding(start: bytes, declared: str | None) -> str:
    for mark, encoding in _MARKED:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that goes with each ASCII letter.
    for zeros, letters, encoding in ((start[1::2], start[::2], "utf-16-le"), (start[::2], start[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in letters:
            return encoding
    return declared or "utf-8"

"""Opening text files: their encoding, and lines of bounded length."""

import codecs
import io
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import IO

from coverwatch_shared.limits import LARGEST_EVENT_BYTES
from coverwatch_streaming.files.rows import Unreadable

# Byte order marks, the longer first: UTF-32's begins like UTF-16's.
_MARKED = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LONGEST_SKIP_EVENTS = 64
# No longer than an event, so that only a chunk's last line can be too long.
_CHUNK_CHARACTERS = LARGEST_EVENT_BYTES
_FIRST_CHUNK_CHARACTERS = 2**17  # it holds the header, so it is read line by line


def open_text(stream: io.BufferedReader, declared: str | None) -> io.TextIOWrapper:
    """Open bytes as text. A byte order mark or evident UTF-16 overrides the `declared` encoding."""
    start = stream.peek(64)[:64]
    # Bytes that are not text spoil only the value that holds them.
    return io.TextIOWrapper(stream, _encoding(start, declared), errors="surrogateescape", newline="")


class Lines(Iterator[str]):
    """A text's lines, read in chunks. One that is longer than an event is cut just past the limit, to bound memory."""

    def __init__(self, text: IO[str]) -> None:
        self._text, self._waiting = text, deque[str]()
        self._size = min(_FIRST_CHUNK_CHARACTERS, _CHUNK_CHARACTERS)

    def __next__(self) -> str:
        if not self._waiting and not self.peek(1):
            raise StopIteration
        return self._waiting.popleft()

    def peek(self, count: int) -> list[str]:
        """Return the next lines without taking them."""
        while len(self._waiting) < count and (chunk := self._read()):
            self.put_back(chunk)
        return list(islice(self._waiting, count))

    def take_chunk(self) -> str:
        """Return the next chunk of whole lines, or nothing while lines of the last are left."""
        if self._waiting:
            return ""
        if _last_line_length(chunk := self._read()) > LARGEST_EVENT_BYTES - 2:  # with its end, it may be too long
            self.put_back(chunk)
            return ""
        return chunk

    def put_back(self, chunk: str) -> None:
        """Have the chunk that was just taken read line by line."""
        self._waiting.extend(io.StringIO(chunk, newline=""))

    def _read(self) -> str:
        chunk, self._size = self._text.read(self._size), _CHUNK_CHARACTERS
        room = LARGEST_EVENT_BYTES + 1 - (0 if chunk.endswith(("\r", "\n")) else _last_line_length(chunk))
        rest = end = self._text.readline(room)
        skips = 0
        while len(end) == room and rest and rest[-1] not in "\r\n":
            rest, skips = self._text.readline(LARGEST_EVENT_BYTES), skips + 1
            if skips > _LONGEST_SKIP_EVENTS:
                raise Unreadable(
                    f"has a line over {_LONGEST_SKIP_EVENTS} times the limit of {LARGEST_EVENT_BYTES:,} bytes "
                    "for an event: check that it is the right file"
                )
        return chunk + end


def _last_line_length(chunk: str) -> int:
    """Return the length of the last line, without its end."""
    end = len(chunk) - (2 if chunk.endswith("\r\n") else chunk.endswith(("\r", "\n")))
    start = chunk.rfind("\n", 0, end) + 1
    return end - max(start, chunk.rfind("\r", start, end) + 1)


def _encoding(start: bytes, declared: str | None) -> str:
    for mark, encoding in _MARKED:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that goes with each ASCII letter.
    for zeros, letters, encoding in ((start[1::2], start[::2], "utf-16-le"), (start[::2], start[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in letters:
            return encoding
    return declared or "utf-8"

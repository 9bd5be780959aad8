"""Streaming events from JSON Lines, and from JSON documents that hold an array of them."""

import json
import re
from collections.abc import Iterator
from typing import IO, Any

from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.limits import DEEPEST_NESTING, LARGEST_EVENT_BYTES
from coverwatch_streaming.decoding.json_events import TOO_DEEP, TOO_LARGE, as_record, parse_json
from coverwatch_streaming.files.rows import Request, Row, Unreadable

_SPACE = re.compile(r"\s*")
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)
_FIELDS_OF_AN_EVENT = 2


def line_rows(lines: Iterator[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if text := line.strip().lstrip("\ufeff"):
            yield _row(f"line {number}", text)


def document_rows(text: IO[str], request: Request) -> Iterator[Row]:
    """Yield the events of a JSON document: an array, an object that wraps one, or objects in sequence."""
    document = _Document(text)
    while following := document.peek():
        if following == "[":
            yield from document.items("")
        elif (whole := document.small_value()) is not None and not _holds_events(whole[0], request):
            yield _row(f"event {document.count()}", whole[1])
        else:
            document.rewind(whole)
            yield from _wrapped(document, request)


def _holds_events(value: Any, request: Request) -> bool:
    """Return whether an object is a wrapper, as in {"data": [...]}, and not itself an event."""
    if not isinstance(value, dict) or request.matches(value) >= _FIELDS_OF_AN_EVENT:
        return False
    return any(isinstance(item, list) and item and _is_event(item[0], request) for item in value.values())


def _is_event(value: Any, request: Request) -> bool:
    return isinstance(value, dict) and request.matches(value) >= min(_FIELDS_OF_AN_EVENT, len(value) or 1)


def _wrapped(document: "_Document", request: Request) -> Iterator[Row]:
    found = False
    document.expect("{")
    while document.peek() != "}":
        key = document.value()[0]
        document.expect(":")
        if document.peek() == "[":
            wanted = None
            for row in document.items(f"{key} "):
                wanted = _is_event(row.record, request) if wanted is None else wanted
                if wanted and (key == request.feed or key not in ("scores", "labels", "reference")):
                    found = True
                    yield row
        else:
            document.value()
        if document.peek() != "}":
            document.expect(",")
    document.expect("}")
    if not found:
        raise Unreadable("has no array of events with the fields needed: write one object for each event")


def _row(position: str, text: str) -> Row:
    row = Row(position, {}, text)
    try:
        row.record = as_record(parse_json(row.payload))
    except InvalidEvent as error:
        row.record = error
    return row


class _Document:
    """Reads JSON piece by piece, through a buffer that is large enough for the largest event allowed."""

    def __init__(self, text: IO[str]) -> None:
        self._text, self._window, self._at, self._events = text, "", 0, 0
        self._decode = json.JSONDecoder().raw_decode

    def count(self) -> int:
        self._events += 1
        return self._events

    def peek(self) -> str:
        while True:
            more = (
                self._text.read(2 * LARGEST_EVENT_BYTES) if len(self._window) - self._at <= LARGEST_EVENT_BYTES else ""
            )
            if more:
                self._window, self._at = self._window[self._at :] + more, 0
            start, self._at = self._at, _SPACE.match(self._window, self._at).end()  # type: ignore[union-attr]
            if self._at == start:
                return self._window[self._at : self._at + 1]

    def expect(self, mark: str) -> None:
        if self.peek() != mark:
            raise self._damaged(f"expected {mark!r}")
        self._at += 1

    def small_value(self) -> tuple[Any, str] | None:
        """Return the next value and its text, or None if it is broken or larger than an event."""
        try:
            return self.value()
        except Unreadable:
            return None

    def rewind(self, value: tuple[Any, str] | None) -> None:
        self._at -= 0 if value is None else len(value[1])

    def value(self) -> tuple[Any, str]:
        self.peek()
        try:
            try:
                value, end = self._decode(self._window, self._at)
            except RecursionError:
                value, end = self._outer_levels()
        except ValueError as error:
            overran = getattr(error, "pos", 0) - self._at > LARGEST_EVENT_BYTES or "Unterminated" in str(error)
            large = overran and len(self._window) - self._at > LARGEST_EVENT_BYTES
            raise self._damaged(TOO_LARGE if large else str(error).partition(":")[0]) from None
        text, self._at = self._window[self._at : end], end
        return value, text

    def _outer_levels(self) -> tuple[Any, int]:
        """Return a value that is nested too deep to parse, without its deep parts, and where it ends."""
        kept, start, depth = [], self._at, 0
        for token in _STRING_OR_BRACKET.finditer(self._window, self._at):
            if token[0] in "[{":
                if (depth := depth + 1) == DEEPEST_NESTING:
                    kept.append(self._window[start : token.start()])
            elif token[0] in "]}":
                if depth == DEEPEST_NESTING:
                    start = token.end()
                if (depth := depth - 1) == 0:
                    return json.loads("null".join([*kept, self._window[start : token.end()]])), token.end()
        raise self._damaged(TOO_DEEP)

    def items(self, prefix: str) -> Iterator[Row]:
        self.expect("[")
        while self.peek() != "]":
            text = self.value()[1]
            yield _row(f"{prefix}event {self.count()}", text)
            if self.peek() != "]":
                self.expect(",")
        self.expect("]")

    def _damaged(self, why: str) -> Unreadable:
        return Unreadable(f"is damaged or cut short after event {self._events:,} ({why}): export it again")

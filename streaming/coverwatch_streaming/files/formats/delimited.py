"""Reading CSV, TSV and other delimited text."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.limits import LARGEST_EVENT_BYTES
from coverwatch_streaming.decoding.columns.records import RecordColumns
from coverwatch_streaming.decoding.json_events import TOO_LARGE
from coverwatch_streaming.files.formats.header import HEAD_LINES, check_columns, filled, find_header, fitting
from coverwatch_streaming.files.formats.query_output import aligned_cells, is_drawn_rule, is_spaced_rule, is_tool_line
from coverwatch_streaming.files.formats.text import Lines
from coverwatch_streaming.files.rows import Request, Row, Unreadable, table_rows
from coverwatch_streaming.files.tables import Piece, Table

_DELIMITERS = ",;\t|\x01\u2502"
_LONGEST_ROW_BYTES = 64 * LARGEST_EVENT_BYTES
_LINES_TO_TELL_QUOTING = 200
_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_ESCAPED = re.compile(r'\\(["\\])')

Line = tuple[str, list[str] | Piece]


@dataclass(frozen=True)
class TextTable:
    """How a table is laid out in a text."""

    delimiter: str
    skipped: int  # the lines before the header
    width: int
    columns: tuple[str, ...] = ()  # the names, if it has no header
    rule: str = ""  # the line under the header

    def reader(self, lines: Iterable[str]) -> Any:
        # Strict, because a quote that is never closed would silently swallow the rows after it.
        quoting: Any = csv.QUOTE_NONE if self.rule and is_drawn_rule(self.rule) else csv.QUOTE_MINIMAL
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True, quoting=quoting)

    def first_row(self, lines: Iterable[str]) -> list[str]:
        with suppress(csv.Error):
            return next(self.reader(lines), [])
        return []


def delimited_rows(lines: Lines, request: Request) -> Iterator[Piece]:
    """Find the header and the delimiter, and return the rows under the header."""
    head = lines.peek(HEAD_LINES)
    if (table := find_table(head, request)) is None:
        if any(line.strip() and not is_tool_line(line) for line in lines):
            raise Unreadable(f"has no header in its first {HEAD_LINES} lines: remove the lines above the table")
        return iter(())
    for _ in range(table.skipped):
        next(lines)
    cells = _aligned(lines, table) if is_spaced_rule(table.rule) else _Splitter(lines, table).rows()
    if table.columns:
        return table_rows(list(table.columns), cells, request)
    position, header = next(cells)
    if isinstance(header, Row):
        raise Unreadable(f"has no header that can be read at {position}: {header.record}")
    assert isinstance(header, list)
    return table_rows(header, cells, request)


def find_table(head: list[str], request: Request) -> TextTable | None:
    """Return the layout that a text's first lines show, or None if they are all blank."""
    csv.field_size_limit(8 * LARGEST_EVENT_BYTES)
    lines = ["\n" if is_tool_line(line) else line for line in head]
    if not any(map(str.strip, lines)):
        return None
    splits = {mark: _each_line(lines, mark) for mark in _DELIMITERS if mark == "," or any(mark in one for one in lines)}
    spaced = next(filter(is_spaced_rule, head[1:]), None)
    splits[" "] = list(aligned_cells(iter(lines), spaced)) if spaced else _each_line(lines, " ")
    ranked = []
    for mark, rows in splits.items():
        if header := find_header(rows, request):
            below = [cells for cells in rows[header.index :] if filled(cells)]
            fits = len(header.cells) > 1 and 2 * fitting(below, len(header.cells)) > len(below)
            # Spaces are also found in names and titles, so they must give the better table.
            if mark != " " or (fits and (spaced or header.known > 1 or header.is_data)):
                ranked.append(((header.known, fits, mark != " ", filled(header.cells), -header.index), mark, header))
    if not ranked:
        raise Unreadable("has no line that can be read as a header: check its quotes, and that it is the right file")
    _, mark, header = max(ranked, key=lambda found: found[0])
    if request.columns and not header.names_columns(request):
        width = len(request.columns)
        mark = max(splits, key=lambda one: (fitting(splits[one], width) * (one == mark or width > 1), one == mark))
        check_columns(splits[mark], request)
        return TextTable(mark, 0, width, request.columns)
    header.check(request)
    rule = "".join(head[header.index + 1 : header.index + 2])
    return TextTable(mark, header.index, len(header.cells), rule=rule if mark == " " or is_drawn_rule(rule) else "")


def _each_line(lines: list[str], delimiter: str) -> list[list[str]]:
    """Return the row that would begin at each line."""
    table = TextTable(delimiter, 0, 0)
    return [
        table.first_row(lines[at:]) or table.first_row([_doubled_quotes(line, False)]) for at, line in enumerate(lines)
    ]


def _aligned(lines: Iterator[str], table: TextTable) -> Iterator[Line]:
    for number, cells in enumerate(aligned_cells(lines, table.rule), table.skipped + 1):
        position, size = f"line {number}", sum(map(len, cells))
        yield position, cells if size < LARGEST_EVENT_BYTES else Row(position, InvalidEvent(TOO_LARGE), " ".join(cells))


def _doubled_quotes(line: str, in_quotes: bool) -> str:
    """Rewrite a line's quoted values from backslash escapes, as Spark writes them, to doubled quotes."""

    def rewritten(value: re.Match[str]) -> str:
        return _ESCAPED.sub(lambda escape: '""' if escape[1] == '"' else "\\", value[0])

    return _QUOTED.sub(rewritten, '"' * in_quotes + line)[in_quotes:]


class _Splitter:
    """Splits lines into rows of cells. It passes over a query tool's lines, and sets aside rows that are unreadable."""

    def __init__(self, lines: Lines, table: TextTable) -> None:
        self._lines, self._table = lines, table
        self._held: list[str] = []  # the current row's lines, up to the limit
        self._size, self._has_backslashes, self._is_cut = 0, False, False
        self._header = list(table.columns)

    def rows(self) -> Iterator[Line]:
        reader, ended, passed = self._table.reader(self._fed()), 0, self._table.skipped
        while True:
            while (records := self._plain_chunk()) is not None:
                yield "", Table(records, "line", passed + ended + 1)
                passed += len(records)
            try:
                cells = next(reader, None)
            except csv.Error:
                cells = False
            if cells is None:
                return
            position = f"line {passed + ended + 1}"
            if cells is not False and self._size <= LARGEST_EVENT_BYTES:
                self._header = self._header or cells
                yield position, cells
            else:
                is_whole = self._is_cut or (cells is not False and len(cells) == self._table.width)
                if reader.line_num > ended + 1 and not is_whole:
                    raise Unreadable(f"has a quote at {position} that is never closed: close or remove it")
                is_large = self._size > LARGEST_EVENT_BYTES
                problem = TOO_LARGE if is_large else "the row has a stray quote: double or remove it"
                yield position, Row(position, InvalidEvent(problem), "".join(self._held).rstrip("\r\n"))
            ended, self._size, self._is_cut = reader.line_num, 0, False
            self._held.clear()

    def _plain_chunk(self) -> RecordColumns | None:
        """Return the next chunk as columns, if it begins here and has nothing but ordinary rows."""
        if not (chunk := self._lines.take_chunk()):
            return None
        delimiter, columns = self._table.delimiter, None
        has_escapes = "\\" in chunk and (self._has_backslashes or '\\"' in chunk)
        if self._header and delimiter != " " and delimiter.isascii() and not self._table.rule and not has_escapes:
            # Arrow is slow to import, and a file of one chunk does without.
            from coverwatch_streaming.files.formats.plain_csv import plain_columns

            columns = plain_columns(chunk, delimiter, self._header)
        if columns is None:
            self._lines.put_back(chunk)
        return None if columns is None else RecordColumns(columns)

    def _fed(self) -> Iterator[str]:
        held = self._held
        while (line := next(self._lines, None)) is not None and self._size <= _LONGEST_ROW_BYTES:
            in_quotes = self._size > 0
            if not in_quotes and is_tool_line(line):
                yield "\n"
                continue
            if '\\"' in line:
                self._tell_quoting(line)
            if self._has_backslashes:
                line = _doubled_quotes(line, in_quotes)
            if self._size <= LARGEST_EVENT_BYTES:
                held.append(line)
            self._size += len(line)
            if self._size <= LARGEST_EVENT_BYTES:
                yield line
            elif len(line) > LARGEST_EVENT_BYTES:  # its end is lost, so the row ends here
                self._is_cut = True
                yield '"too"large\n'
            else:  # only the quotes are needed, to find the row's end
                yield line if '"' in line else ""

    def _tell_quoting(self, line: str) -> None:
        """Decide whether a backslash escapes the quote after it, by which reading gives the row its width."""
        plain = [line, *self._lines.peek(_LINES_TO_TELL_QUOTING)]
        rewritten = (_doubled_quotes(one, at > 0) for at, one in enumerate(plain, len(self._held)))
        as_plain, as_escaped = (self._fit(chain(self._held, lines)) for lines in (plain, rewritten))
        if as_plain != as_escaped:
            self._has_backslashes = as_escaped > as_plain

    def _fit(self, lines: Iterator[str]) -> list[bool]:
        """Return whether the first row has the table's width, and whether the next has, if there is one."""
        first = len(self._table.first_row(lines)) == self._table.width
        following = next((line for line in lines if line.strip()), None) if first else None
        return [first, following is None or len(self._table.first_row(chain([following], lines))) == self._table.width]

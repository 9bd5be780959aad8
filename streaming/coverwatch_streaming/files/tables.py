"""Runs of a file's rows that are handled together."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coverwatch_streaming.decoding.columns.column import Column
from coverwatch_streaming.decoding.columns.opening import Parsed
from coverwatch_streaming.decoding.columns.records import RecordColumns
from coverwatch_streaming.files.rows import Row

_BLOCK_ROWS, _BLOCK_BYTES = 2000, 8 * 2**20


@dataclass(frozen=True)
class Table:
    """Consecutive rows that were read as columns."""

    parsed: RecordColumns
    unit: str  # what a position says before its number, such as "line"
    first: int

    def __len__(self) -> int:
        return len(self.parsed)

    def rows(self, places: Sequence[int] | None = None) -> list[Row]:
        """Return the rows at the places, or all of them."""
        places = range(len(self)) if places is None else places
        records = self.parsed.take(np.array(places, np.int64)).dicts() if places else []
        return [Row(f"{self.unit} {self.first + at}", record) for at, record in zip(places, records, strict=True)]

    def head(self, count: int) -> "Table":
        return replace(self, parsed=self.parsed.take(np.arange(min(count, len(self)))))

    def with_constants(self, constants: dict[str, str | None]) -> "Table":
        """Return the table with a column for each constant that it lacks."""
        own = self.parsed.columns
        added = {name: Column([value] * len(self)) for name, value in constants.items() if name not in own}
        return replace(self, parsed=RecordColumns(own | added))


class RowList:
    """Consecutive rows that were read one by one."""

    def __init__(self, rows: list[Row]) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def parsed(self) -> Parsed:
        return [row.record for row in self._rows]

    def rows(self, places: Sequence[int]) -> list[Row]:
        return [self._rows[at] for at in places]


Piece = Row | Table
Block = RowList | Table


def blocks_of(pieces: Iterable[Piece]) -> Iterator[Block]:
    """Gather the single rows into blocks of bounded size, keeping the order."""
    rows, size = list[Row](), 0
    for piece in pieces:
        if isinstance(piece, Row):
            rows.append(piece)
            size += piece.size
        if rows and (isinstance(piece, Table) or len(rows) == _BLOCK_ROWS or size > _BLOCK_BYTES):
            yield RowList(rows)
            rows, size = [], 0
        if isinstance(piece, Table):
            yield piece
    if rows:
        yield RowList(rows)


def rows_of(pieces: Iterable[Piece]) -> Iterator[Row]:
    for piece in pieces:
        yield from piece.rows() if isinstance(piece, Table) else [piece]


def first_rows(pieces: Iterable[Piece], count: int) -> Iterator[Piece]:
    """Yield the pieces that hold the first `count` rows, and read no further."""
    for piece in pieces:
        yield piece.head(count) if isinstance(piece, Table) else piece
        if (count := count - (len(piece) if isinstance(piece, Table) else 1)) <= 0:
            return

"""A table that can go into a page or into a sheet."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from coverwatch_storage.queries.adhoc import Record

_TEXT_KINDS = ("text", "long", "segment", "date", "time", "month", "verdict", "unwrapped")


class Column(NamedTuple):
    """One column of a table: the key of its values in each row, its heading and its format."""

    key: str
    title: str
    kind: str = "text"  # as `formats.show` takes it; a "verdict" is a tone and its words

    def kind_in(self, row: Record) -> str:
        """Return the format of its cell in a row. For a "measure", each row has its own, as `kind`."""
        return str(row["kind"]) if self.kind == "measure" else self.kind

    @property
    def is_number(self) -> bool:
        return self.kind not in _TEXT_KINDS


@dataclass(frozen=True)
class DisplayTable:
    """A titled table for a page or a sheet. `note` goes with the rows, and `empty` replaces them if there are none."""

    title: str
    columns: Sequence[Column]
    rows: Sequence[Record]
    note: str = ""
    empty: str = "None."
    most_shown: int = 40  # on a page; a sheet has them all
    is_matrix: bool = False  # its many columns are narrow, and its rows' names stay in view


def columns(*entries: tuple[Any, ...]) -> list[Column]:
    """Build columns from tuples of key, title and, optionally, kind."""
    return [Column(*entry) for entry in entries]

"""The types and table handling that the readers of all file formats share."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from operator import length_hint
from typing import Any, TypeVar

from coverwatch_monitor.checks.headers import names_currency, names_owner
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_shared.errors import InvalidEvent
from coverwatch_streaming.decoding.dialect import folded
from coverwatch_streaming.decoding.json_events import Record

Ready = TypeVar("Ready")  # what a reader has made of some lines itself


class Unreadable(Exception):
    """The rest of a file cannot be read. The caller puts the file's name before the message."""


@dataclass(frozen=True)
class Request:
    """The options and callbacks for reading one file."""

    # The wanted field names, folded. They identify the header, and the sheet or array that holds the events.
    names: frozenset[str]
    feed: str = ""
    encoding: str | None = None
    sheet: str | None = None
    all_columns: bool = False
    columns: tuple[str, ...] = ()  # the names of a table that has no header
    on_no_header: Callable[[int], None] = lambda _: None  # called with the width, before such a table is refused
    on_header: Callable[[list[str]], None] = lambda _: None
    on_progress: Callable[[float], None] = lambda _: None  # called with the share read so far

    def matches(self, names: Iterable[Any]) -> int:
        """Count the wanted names that are among `names`."""
        return len(self.names.intersection(folded(name) for name in names if isinstance(name, str)))

    def needs(self, column: str) -> bool:
        return folded(column) in self.names

    def keeps(self, column: str) -> bool:
        """Return whether to read a column. The scan also looks at those that give a loan's lender or currency."""
        return self.all_columns or self.needs(column) or names_owner(column) or names_currency(column)


@dataclass(slots=True)
class Row:
    """One record of a file, or the error from parsing it, with its position."""

    position: str
    record: Record | InvalidEvent
    raw: str | None = None

    @property
    def size(self) -> int:
        """About how many characters the row holds."""
        if self.raw is None and isinstance(self.record, dict):
            return sum(map(length_hint, self.record.values()))
        return len(self.raw or "")

    @property
    def payload(self) -> bytes:
        """Return the row's bytes, to store with its rejection."""
        if self.raw is None:
            self.raw = json.dumps(self.record, ensure_ascii=False)
        try:
            return self.raw.encode(errors="surrogateescape")
        except UnicodeError:
            return self.raw.encode(errors="backslashreplace")


@contextmanager
def damage_reported() -> Iterator[None]:
    """Turn a library's errors into Unreadable. On damaged bytes they raise nearly every kind."""
    try:
        yield
    except (Unreadable, CoverwatchError):
        raise
    except Exception as error:
        why = " ".join(str(error).split())[:200] or type(error).__name__
        raise Unreadable(f"is damaged or cut short ({why}): export it again") from None


def named_columns(header: list[str]) -> list[str]:
    """Return a header's names, without the blank ones at its end."""
    names = [name.strip() for name in header]
    while names and not names[-1]:
        names.pop()
    return names


def table_rows(
    header: list[str], lines: Iterable[tuple[str, list[Any] | Ready]], request: Request
) -> Iterator[Row | Ready]:
    """Yield each line of cells as a record keyed by the header. Skip blank rows and repeats of the header."""
    written, header = header, named_columns(header)
    request.on_header(header)
    width = len(header)
    for position, cells in lines:
        if not isinstance(cells, list):
            yield cells
        elif len(cells) == width > 0 and cells[0] != written[0] and not is_blank(cells[0]):  # nearly every row
            yield Row(position, dict(zip(header, cells)))  # noqa: B905 (any keyword makes zip twice as slow)
        elif cells == written or all(map(is_blank, cells)):
            continue
        elif len(cells) < width or not all(map(is_blank, cells[width:])):
            problem = "the row has more or fewer values than the header: quote values that hold the delimiter"
            yield Row(position, InvalidEvent(problem, detail=f"{len(cells)} against {width}"), repr(cells))
        else:
            yield Row(position, dict(zip(header, cells, strict=False)))


def is_blank(cell: Any) -> bool:
    return cell is None or (type(cell) is str and not cell.strip())

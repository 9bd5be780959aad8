"""Finding the header among a table's first rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import Any

from coverwatch_shared.values import is_placeholder
from coverwatch_streaming.decoding.dialect import folded
from coverwatch_streaming.files.rows import Request, Unreadable, is_blank

Cells = Sequence[Any]
LINES_BEFORE_HEADER = 30
HEAD_LINES = LINES_BEFORE_HEADER + 10  # with some rows to compare the last with
# A row of data may hold a word or two that could name a column, such as "Y" or "default".
_CONVINCING_NAMES = 3
_NUMBER_OR_TIME = re.compile(r"[-+($€£]*[.,]?\d[\d.,:/ TZeE+-]*[%)]?")
_DIGITS, _LETTERS = re.compile(r"\d+"), re.compile(r"[^\W\d]+")
_LONGEST_SHAPE = 60


@dataclass(frozen=True)
class Header:
    """The likeliest header among some rows."""

    index: int
    cells: Cells
    known: int  # the wanted names in it, less any that may be values
    is_data: bool  # it looks like the rows under it, so the table has no header

    def check(self, request: Request) -> None:
        """Raise if the table has no header."""
        if self.is_data:
            request.on_no_header(len(self.cells))
            shown = ", ".join(repr(str(cell)[:20]) for cell in self.cells[:6] if not is_blank(cell))
            raise Unreadable(
                f"has no header, only rows such as {shown}: add a first line that names its {width_of(self.cells)} "
                'columns, or list them in input.columns, as in columns = ["id", "scored_at", "pd"]'
            )

    def names_columns(self, request: Request) -> bool:
        """Return whether it is surely a header, even though `input.columns` is set."""
        names = [folded(str(cell)) for cell in self.cells if not is_blank(cell)]
        return self.known > 1 or names == list(map(folded, request.columns))


def find_header(head: Sequence[Cells], request: Request) -> Header | None:
    """Return the row with the most wanted names, or else the first with the most names of any kind."""
    indexes = [index for index, cells in enumerate(head) if filled(cells)]
    if not indexes:
        return None
    rows = [head[index] for index in indexes]
    values, usual_width = _value_columns(rows), median_low(map(filled, rows))

    def stands_over_values(at: int) -> bool:
        below = values[at + 1 :]
        return any(
            not is_placeholder(cell)
            and column not in values[at]
            and 2 * sum(column in row for row in below) > len(below)
            for column, cell in enumerate(rows[at])
        )

    def rank(at: int) -> tuple[int, bool, int, int]:
        known, width = request.matches(rows[at]), filled(rows[at])
        is_wide = 2 * width > usual_width  # a title is not
        continues_table = at > 1 and indexes[at - 2] == indexes[at] - 2 and filled(rows[at - 2]) >= width > 1
        if known == 1 and continues_table and not stands_over_values(at):
            known = 0
        if known < _CONVINCING_NAMES:
            known = max(0, known - len(values[at])) * is_wide
        return known, is_wide, width - len(values[at]), -at

    best = max((at for at, index in enumerate(indexes) if index < LINES_BEFORE_HEADER or at == 0), key=rank)
    is_data = (
        bool(values[best]) and not stands_over_values(best) and request.matches(rows[best]) < 2 and not rank(best)[0]
    )
    return Header(indexes[best], rows[best], rank(best)[0], is_data)


def filled(cells: Cells) -> int:
    """Count the cells that are not blank."""
    return sum(not is_blank(cell) for cell in cells)


def width_of(cells: Cells) -> int:
    """Count the cells up to the last that is not blank."""
    return max((column for column, cell in enumerate(cells, 1) if not is_blank(cell)), default=0)


def check_columns(head: Sequence[Cells], request: Request) -> None:
    """Raise unless most rows have as many cells as `input.columns` has names."""
    rows = [cells for cells in head if filled(cells)]
    if 2 * fitting(rows, len(request.columns)) < len(rows):
        raise Unreadable(
            f"has {median_low(map(len, rows))} values in a row, and input.columns has {len(request.columns)} names: "
            "name every column, in order"
        )


def fitting(rows: Sequence[Cells], width: int) -> int:
    """Count the rows that have so many cells, apart from blank ones at the end."""
    return sum(0 < width_of(cells) <= width <= len(cells) for cells in rows)


def _value_columns(rows: Sequence[Cells]) -> list[set[int]]:
    """Return each row's columns that hold a value: a number, a time, or a code shaped like its neighbour."""
    shapes = [{(column, _shape(cell)) for column, cell in enumerate(cells) if not is_blank(cell)} for cells in rows]
    found = []
    for at, own in enumerate(shapes):
        around = set().union(
            *(shapes[near] for near in (at - 1, at + 1) if 0 <= near < len(rows) and rows[near] != rows[at])
        )
        found.append({column for column, shape in own if shape == "9" or ("9" in shape and (column, shape) in around)})
    return found


def _shape(cell: Any) -> str:
    """Return "9" for a number or a time, and else the text with each run of digits as 9 and of letters as a."""
    text = cell.strip()[:_LONGEST_SHAPE] if isinstance(cell, str) else "9"
    return "9" if _NUMBER_OR_TIME.fullmatch(text) else _DIGITS.sub("9", _LETTERS.sub("a", text))

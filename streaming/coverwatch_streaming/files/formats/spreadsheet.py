"""Reading Excel workbooks, a row at a time."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from decimal import Decimal
from itertools import islice
from typing import IO, Any

import openpyxl

from coverwatch_shared.errors import InvalidEvent
from coverwatch_streaming.decoding.dialect import folded, spellings
from coverwatch_streaming.decoding.logical_types import plain
from coverwatch_streaming.files.formats.header import (
    HEAD_LINES,
    LINES_BEFORE_HEADER,
    check_columns,
    find_header,
    width_of,
)
from coverwatch_streaming.files.formats.query_output import is_tool_line
from coverwatch_streaming.files.formats.sheet_scan import SheetScan, scan_sheet
from coverwatch_streaming.files.rows import Request, Row, Unreadable, damage_reported, table_rows

# Sheets are streamed, but a workbook's texts and styles are held in memory.
_LARGEST_PART_BYTES = 128 * 2**20
# A real sheet's XML compresses about tenfold, so a far higher ratio suggests a zip bomb.
_HIGHEST_PACKING = 200
# Excel keeps 15 digits of a number and turns the rest into zeros.
_FIRST_ROUNDED = 10**15
_CALCULATE = "open the workbook in Excel and save it, or export values"


def spreadsheet_rows(raw: IO[bytes], request: Request) -> Iterator[Row]:
    with damage_reported():
        archive = zipfile.ZipFile(raw)
        _check_parts(archive.infolist())
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            workbook = openpyxl.load_workbook(raw, read_only=True, data_only=True, keep_links=False)
        with closing(workbook):
            sheet = _choose_sheet(workbook.worksheets, request)
            yield from _sheet_rows(sheet, scan_sheet(archive, sheet._worksheet_path), request)


def _sheet_rows(sheet: Any, scan: SheetScan, request: Request) -> Iterator[Row]:
    head = list(islice(_unmerged(_cells(sheet), scan, HEAD_LINES), HEAD_LINES))
    if (found := find_header(head, request)) is None:
        return iter(())
    if request.columns and not found.names_columns(request):
        header, above = list(request.columns), 0
        widest = max(map(width_of, head))
        check_columns([[*cells, *[None] * widest][:widest] for cells in head], request)
    else:
        found.check(request)
        header, above = ["" if name is None else str(name) for name in found.cells], found.index + 1
    unusable = _uncalculated_rows(sheet.title, scan, header, above, request)
    unneeded = [column for column in scan.uncalculated if column < len(header) and not request.needs(header[column])]
    blanked = {column: set(scan.uncalculated[column]) for column in unneeded if request.all_columns}

    def lines() -> Iterator[tuple[str, list[Any] | Row]]:
        for number, cells in islice(enumerate(_unmerged(_cells(sheet), scan, above), 1), above, None):
            # Notes beside a table are no part of it.
            position, cells = f"{sheet.title} row {number}", (cells + [None] * len(header))[: len(header)]
            for column, rows in blanked.items():
                cells[column] = None if number in rows else cells[column]
            if number in unusable:
                problem = InvalidEvent(f"the row has a formula that was never calculated: {_CALCULATE}")
                yield position, Row(position, problem, repr(cells))
            elif any(cells[1:]) or not is_tool_line(str(cells[0])):  # as pasted with a query's rows
                yield position, cells

    return table_rows(header, lines(), request)


def _uncalculated_rows(title: str, scan: SheetScan, header: list[str], above: int, request: Request) -> set[int]:
    """Return the rows that need a formula without a result, such as a row of totals. Raise if most rows do."""
    found: set[int] = set()
    for column, name in enumerate(header):
        if column in scan.uncalculated and request.needs(name):
            rows = {row for row in scan.uncalculated[column] if row > above}
            if 2 * len(rows) > scan.last_row - above:
                raise Unreadable(
                    f"has formulas that were never calculated, in the column {name!r} from {title} row {min(rows)}: "
                    f"{_CALCULATE}"
                )
            found |= rows
    return found


def _unmerged(rows: Iterator[list[Any]], scan: SheetScan, above: int) -> Iterator[list[Any]]:
    """Give each cell of a merged range its value. In the first `above` rows, a title is not spread sideways."""
    spans: list[tuple[range, int, Any]] = []
    for number, cells in enumerate(rows, 1):
        spans = [span for span in spans if span[1] >= number]
        for columns, last in scan.merged.get(number, ()):
            value = cells[columns[0]] if columns[0] < len(cells) else None
            spans.append((columns if number > above else columns[:1], last, value))
        for columns, _, value in spans:
            cells += [None] * (columns.stop - len(cells))
            cells[columns.start : columns.stop] = [value] * len(columns)
        yield cells


def _check_parts(parts: list[zipfile.ZipInfo]) -> None:
    for part in parts:
        streamed = part.filename.startswith("xl/worksheets/") and part.file_size < _HIGHEST_PACKING * part.compress_size
        if part.file_size > _LARGEST_PART_BYTES and not streamed:
            raise Unreadable(f"unpacks to more than the limit of {_LARGEST_PART_BYTES:,} bytes: save it as CSV")


def _choose_sheet(sheets: list[Any], request: Request) -> Any:
    by_title = {sheet.title: sheet for sheet in sheets}
    titles = ", ".join(map(repr, by_title))
    if request.sheet is not None:
        if found := spellings([request.sheet], by_title):
            return by_title[found[request.sheet]]
        raise Unreadable(f"has no sheet {request.sheet!r} (it has {titles}): correct input.sheet")
    matches = {
        title: max(map(request.matches, islice(_cells(sheet), LINES_BEFORE_HEADER)), default=0)
        for title, sheet in by_title.items()
    }
    best = [title for title, count in matches.items() if count == max(matches.values())]
    best = [title for title in by_title if folded(title) == request.feed] or best
    if len(best) > 1 and matches[best[0]]:
        raise Unreadable(f"has the same fields on the sheets {', '.join(map(repr, best))}: name one in input.sheet")
    return by_title[best[0]]


def _cells(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some writers declare too small a range, which would hide rows
    return (list(map(_value, row)) for row in sheet.iter_rows())


def _value(cell: Any) -> Any:
    value = cell.value
    if type(value) not in (int, float):
        return None if cell.data_type == "e" else plain(value)
    shown = cell.number_format or ""
    if abs(value) >= _FIRST_ROUNDED:
        return f"{value:.14E}"
    if "%" in shown and '"%' not in shown and "\\%" not in shown:  # keep the %, or pd_scale would divide again
        return f"{Decimal(repr(value)).scaleb(2):f}%"
    return f"{value:0{len(shown)}}" if type(value) is int and len(shown) > 1 and set(shown) == {"0"} else value

"""A report's tables as a workbook.

It is saved without the temporary files that openpyxl would use, since a container may have no folder for them. openpyxl
has no option for this, so its writers are given buffers by hand.
"""

import io
import math
import re
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from textwrap import wrap
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile
from zoneinfo import ZoneInfo

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet._writer import WorksheetWriter
from openpyxl.writer.excel import ExcelWriter

from coverwatch.rendering.formats import known
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch_monitor.text import FORMULA_STARTS, printable

_NUMBER_FORMATS = {
    **{"count": "#,##0", "percent": "0.0%", "fine_percent": "0.00%", "level": "0.000", "p": "0.0000", "ratio": "0.00"},
    **{"share": "0.00%", "date": "yyyy-mm-dd", "month": "yyyy-mm", "time": "yyyy-mm-dd hh:mm"},
}
_WIDTHS = {"long": 70, "segment": 28, "text": 22, "verdict": 20, "time": 17}
_FILLS = {
    tone: PatternFill("solid", fgColor=colour)
    for tone, colour in (("good", "DDF1E4"), ("warning", "FCE8BE"), ("critical", "F9D3D0"))
}
_WRAPPED, _AT_TOP = Alignment(wrap_text=True, vertical="top"), Alignment(vertical="top")
_BOLD = Font(name="Calibri", size=11, bold=True)


def workbook_of(title: str, tables: Sequence[DisplayTable], zone: str) -> bytes:
    """Return an xlsx file with a sheet for each table, and a last one that says what each covers."""
    workbook = Workbook(write_only=True)
    workbook.properties.title = printable(title)
    notes = [{"sheet": _name(table), "note": table.note if table.rows else table.empty} for table in tables]
    contents = columns(("sheet", "Sheet", "segment"), ("note", f"What it covers, in {title}", "long"))
    for table in (*tables, DisplayTable("About the sheets", contents, [row for row in notes if row["note"]])):
        sheet = workbook.create_sheet(_name(table))
        sheet.freeze_panes = "A2"
        sheet.sheet_properties.pageSetUpPr.fitToPage = True  # printed, a row stays on one page
        sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
        widths = [_WIDTHS.get(column.kind, 14) for column in table.columns]
        for position, width in enumerate(widths, 1):
            sheet.column_dimensions[get_column_letter(position)].width = width
        sheet._writer = WorksheetWriter(sheet, io.BytesIO())
        sheet._writer.write_top()
        header = [_cell(sheet, column.title, "text", zone) for column in table.columns]
        for cell in header:
            cell.font = _BOLD
        body = (
            [_cell(sheet, row[column.key], column.kind_in(row), row.get("zone", zone)) for column in table.columns]
            for row in table.rows
        )
        for number, cells in enumerate([header, *body], 1):
            sheet.row_dimensions[number].height = _height(cells, widths)
            sheet.append(cells)
    buffer = io.BytesIO()
    _Writer(workbook, ZipFile(buffer, "w", ZIP_DEFLATED)).save()
    return buffer.getvalue()


def _height(cells: list[Any], widths: list[int]) -> int:
    """Return the height in points that a row's wrapped text needs, since LibreOffice does not work it out."""
    wrapped = [(cell.value, width) for cell, width in zip(cells, widths, strict=True) if cell.alignment.wrap_text]
    return 15 * max([1, *(len(wrap(text, width - 2)) for text, width in wrapped)])


def _name(table: DisplayTable) -> str:
    return re.sub(r"[\\/*?:\[\]]", " ", table.title)[:31].strip()


def _cell(sheet: Any, value: Any, kind: str, zone: str) -> Any:
    tone, value = value if kind == "verdict" else ("", float(value) if isinstance(value, Decimal) else value)
    if isinstance(value, datetime):
        value = value.astimezone(ZoneInfo(zone)).replace(tzinfo=None)
    is_text = isinstance(value, str)
    cell = WriteOnlyCell(sheet, printable(value) if is_text else value if known(value) and value != math.inf else None)
    cell.alignment = _WRAPPED if is_text and kind != "unwrapped" else _AT_TOP
    if is_text:
        # The library would store text that starts with = as a formula; the prefix keeps it text when it is edited.
        cell.data_type, cell.quotePrefix = "s", value.startswith(FORMULA_STARTS)
    elif kind in _NUMBER_FORMATS:
        cell.number_format = _NUMBER_FORMATS[kind]
    if tone in _FILLS:
        cell.fill = _FILLS[tone]
    return cell


class _Writer(ExcelWriter):  # type: ignore[misc]
    def write_worksheet(self, sheet: Any) -> None:
        sheet.close()
        sheet._rels = sheet._writer._rels
        self._archive.writestr(sheet.path[1:], sheet._writer.read())
        self.manifest.append(sheet)

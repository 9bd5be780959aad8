"""Saving a workbook without the temporary files that openpyxl would use, since a container may have no folder for them.

openpyxl has no option for this, so its writers are given buffers by hand.
"""

import io
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

from openpyxl.worksheet._writer import WorksheetWriter
from openpyxl.writer.excel import ExcelWriter


def start_in_memory(sheet: Any) -> None:
    """Send a write-only sheet's rows to a buffer. Call it once its widths and panes are set, before its first row."""
    sheet._writer = WorksheetWriter(sheet, io.BytesIO())
    sheet._writer.write_top()


def workbook_bytes(workbook: Any) -> bytes:
    """Return the xlsx file of a write-only workbook whose sheets were all started in memory."""
    buffer = io.BytesIO()
    _Writer(workbook, ZipFile(buffer, "w", ZIP_DEFLATED)).save()
    return buffer.getvalue()


class _Writer(ExcelWriter):  # type: ignore[misc]
    def write_worksheet(self, sheet: Any) -> None:
        sheet.close()
        sheet._rels = sheet._writer._rels
        self._archive.writestr(sheet.path[1:], sheet._writer.read())
        self.manifest.append(sheet)

"""Finding what a sheet's cells do not show as they are streamed: merged ranges, and formulas without a result."""

import re
import zipfile
from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, iterparse

from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

_FORMULA_OR_MERGE = re.compile(rb"[<:](f[ >/]|mergeCell )")
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_BLOCK_BYTES, _LAST_ROW = 2**20, 2**20


@dataclass
class SheetScan:
    """The merged ranges and uncalculated formulas of one sheet. Rows count from 1, and columns from 0."""

    # By first row: the columns, and the last row.
    merged: dict[int, list[tuple[range, int]]] = field(default_factory=lambda: defaultdict(list))
    # By column: the rows.
    uncalculated: dict[int, "array[int]"] = field(default_factory=lambda: defaultdict(lambda: array("I")))
    last_row: int = 0


def scan_sheet(archive: zipfile.ZipFile, part: str) -> SheetScan:
    """Scan a sheet's XML.

    A library that cannot calculate gives a formula no result, or else 0 and asks Excel to calculate on opening. In a
    workbook that asks so, a column's zeros are taken for results only if one of its formulas has another result.
    """
    scan, zeros, calculated = SheetScan(), SheetScan().uncalculated, set[int]()
    if not _has_either(archive, part):
        return scan
    with archive.open(part) as xml:
        for _, element in iterparse(xml):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                left, top, right, bottom = range_boundaries(element.attrib["ref"])
                scan.merged[top].append((range(left - 1, right), bottom))
            elif tag == "row":
                scan.last_row, column = int(float(element.get("r", scan.last_row + 1))), -1
                for cell in element:
                    column = coordinate_to_tuple(cell.attrib["r"])[1] - 1 if "r" in cell.attrib else column + 1
                    if (formula := cell.find("{*}f")) is None:
                        continue
                    result = cell.findtext("{*}v")
                    is_missing = not result and cell.get("t") not in ("str", "inlineStr")
                    columns, rows = _cells_of(formula, column, scan.last_row)
                    for each in columns:
                        if is_missing or result in ("0", "", None):
                            (scan.uncalculated if is_missing else zeros)[each].extend(rows)
                        else:
                            calculated.add(each)
                element.clear()
    if _AWAITS_CALCULATION.search(archive.read("xl/workbook.xml")):
        for column in zeros.keys() - calculated:
            scan.uncalculated[column].extend(zeros[column])
    return scan


def _cells_of(formula: Element, column: int, row: int) -> tuple[range, range]:
    """Return the columns and rows that a formula fills. An array formula is written only in its first cell."""
    if formula.get("t") != "array":
        return range(column, column + 1), range(row, row + 1)
    left, top, right, bottom = range_boundaries(formula.attrib["ref"])
    if (right - left + 1) * (bottom - top + 1) > 16 * _LAST_ROW:
        raise ValueError("an array formula is too large")
    return range(left - 1, right), range(top, bottom + 1)


def _has_either(archive: zipfile.ZipFile, part: str) -> bool:
    """Return whether the sheet may have a formula or a merged range. Searching is far faster than parsing."""
    with archive.open(part) as xml:
        before = b""
        while block := xml.read(_BLOCK_BYTES):
            if _FORMULA_OR_MERGE.search(before + block):
                return True
            before = block[-20:]
    return False

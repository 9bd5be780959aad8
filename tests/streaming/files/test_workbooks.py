"""Workbooks with formulas and merged cells."""

import io
import re
import zipfile

import openpyxl
import pytest

from coverwatch_monitor.errors import CoverwatchError
from tests.support.datasets.exports import as_zip, written
from tests.support.reading import events, records, saved


def workbook(rows, merged=(), results=(), awaits_calculation=True):
    """A workbook whose formulas have the stored `results`, in order."""
    book = openpyxl.Workbook()
    book.calculation.fullCalcOnLoad = awaits_calculation
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    archive = zipfile.ZipFile(io.BytesIO(written(book.save)))
    parts, sheet = {name: archive.read(name) for name in archive.namelist()}, "xl/worksheets/sheet1.xml"
    for result in results:
        parts[sheet] = re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % result, parts[sheet], count=1)
    return as_zip(parts)


LABELS = [["id", "late", "default"], *([f"L{row}", 40 * row, f"=IF(B{row}>90,1,0)"] for row in (2, 3, 4))]


@pytest.mark.parametrize("feed", ["outcomes", "defaults_only"])
@pytest.mark.parametrize("results", [(), (0, 0, 0)])
def test_formulas_that_were_never_calculated_refuse_the_workbook(tmp_path, results, feed):
    with pytest.raises(CoverwatchError, match="never calculated, in the column 'default' from Sheet row 2"):
        events(saved(tmp_path / "file", workbook(LABELS, results=results)), "labels", label_feed=feed)


@pytest.mark.parametrize(("results", "awaits_calculation"), [((0, 1, 1), True), ((0, 1, 1), False), ((0, 0, 0), False)])
def test_calculated_formulas_give_their_results(tmp_path, results, awaits_calculation):
    path = saved(tmp_path / "file", workbook(LABELS, results=results, awaits_calculation=awaits_calculation))
    assert tuple(event[1] for event in events(path, "labels")) == results


def test_an_uncalculated_formula_spoils_only_a_row_that_needs_it(tmp_path):
    rows = [["id", "default", "note"], ["a", 1, "=1"], ["b", 0, "=2"], ["c", "=B2", "=3"]]
    first, second, third = events(saved(tmp_path / "file", workbook(rows, results=[0] * 4)), "labels")
    assert (first[1], second[1], "never calculated" in third.reason) == (True, False, True)


def test_merged_cells_share_their_value_and_a_merged_title_is_no_header(tmp_path):
    rows = [
        ["Loans of the first quarter"],
        ["id", "Where the loan was made"],
        [None, "region", "branch"],
        [1, "north", "Leeds"],
        [2, None, "York"],
        [3, "online"],
        [4],
        [5, None, "Bath"],
        ["(5 rows affected)"],
    ]
    path = saved(tmp_path / "file", workbook(rows, ["A1:C1", "A2:A3", "B2:C2", "B4:B5", "B6:C7"]))
    assert [(row["id"], row["region"], row["branch"]) for row in records(path)] == [
        (1, "north", "Leeds"),
        (2, "north", "York"),
        (3, "online", "online"),
        (4, "online", "online"),
        (5, None, "Bath"),
    ]


def test_a_sheet_without_a_header_takes_the_declared_columns(tmp_path):
    path = saved(tmp_path / "file", workbook([["L1", 1], ["L2", 0]]))
    with pytest.raises(CoverwatchError, match=r"no header.*input\.columns"):
        events(path, "labels")
    labels = events(path, "labels", input={"columns": ["id", "default"]})
    assert [event[:2] for event in labels] == [("L1", True), ("L2", False)]

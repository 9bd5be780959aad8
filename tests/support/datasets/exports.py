"""The same rows, written as different systems export them."""

import csv
import gzip
import io
import json
import zipfile
from datetime import UTC, date, datetime

import openpyxl
import pyarrow as pa
from pyarrow import parquet

NUMBERS = {"pd", "term", "loan_amnt", "annual_inc", "dti", "revol_util", "default"}
DATES = {"scored_at", "observed_at", "defaulted_at"}


def changed(rows, **changes):
    """Each change is a function of a field's text. Blanks stay blank."""
    return [
        {key: changes[key](value) if key in changes and value else value for key, value in row.items()} for row in rows
    ]


def renamed(rows, rename):
    return [{rename(key): value for key, value in row.items()} for row in rows]


def dated(rows, write):
    return changed(rows, **dict.fromkeys(DATES, lambda text: write(datetime.fromisoformat(text).replace(tzinfo=UTC))))


def typed(rows, read_date=str):
    numbers = dict.fromkeys(NUMBERS, float) | dict.fromkeys(DATES, read_date)
    return [{key: None if value == "" else value for key, value in row.items()} for row in changed(rows, **numbers)]


def with_commas(rows):
    swap = str.maketrans(",.", ".,")
    return changed(rows, **dict.fromkeys(NUMBERS, lambda text: f"{float(text):,}".removesuffix(".0").translate(swap)))


def as_csv(rows, encoding="utf-8", before="", **dialect):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), **dialect)
    writer.writeheader()
    writer.writerows(rows)
    return (before + text.getvalue()).encode(encoding)


def as_json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def as_gzip(content):
    return gzip.compress(content, 1)


def as_parquet(rows, **types):
    table, buffer = pa.Table.from_pylist(typed(rows, date.fromisoformat)), io.BytesIO()
    columns = [
        column.cast(types.get(name, column.type)) for name, column in zip(table.column_names, table, strict=True)
    ]
    parquet.write_table(pa.table(columns, table.column_names), buffer, row_group_size=500)
    return buffer.getvalue()


def as_zip(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


def written(write, *arguments, **options):
    """The bytes that `write` puts in the file given as its last positional argument."""
    write(*arguments, buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def as_xlsx(sheets, formats=None):
    """`sheets` maps titles to rows. Each table gets a title and a blank row above it."""
    workbook, buffer = openpyxl.Workbook(), io.BytesIO()
    workbook.active.append(["Exported for the risk committee"])
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for cells in (["Loans"], [], list(rows[0]), *(list(row.values()) for row in rows)):
            sheet.append(cells)
        for name, column in zip(rows[0], sheet.iter_cols(min_row=4), strict=False):
            for cell in column if name in (formats or {}) else ():
                cell.number_format = formats[name]
    workbook.save(buffer)
    return buffer.getvalue()

"""A writer for each file format that is read. Each takes rows of numbers, texts, times and None."""

import bz2
import json
import lzma

import pandas as pd
import pyarrow as pa
import zstandard
from pyarrow import parquet

from tests.support.datasets.exports import as_csv, as_gzip, as_xlsx, as_zip, written
from tests.support.datasets.sas_files import as_sas7bdat, as_xport


def as_stata(rows, version=118, **options):
    frame = pd.DataFrame(rows)
    texts = [name for name in frame if not any(isinstance(row[name], int | float) for row in rows)]
    frame = frame.fillna({name: "" for name in texts if frame[name].dtype.kind != "M"})
    stamp = pd.Timestamp("2024-01-01").to_pydatetime()
    return written(frame.to_stata, version=version, write_index=False, time_stamp=stamp, **options)


def as_arrow(rows):
    table, buffer = pa.Table.from_pylist(rows), pa.BufferOutputStream()
    with pa.ipc.new_file(buffer, table.schema) as writer:
        writer.write_table(table)
    return buffer.getvalue().to_pybytes()


def as_typed_parquet(rows, **options):
    return written(parquet.write_table, pa.Table.from_pylist(rows), **options)


def _texts(rows):
    return [list(rows[0]), *(["" if value is None else str(value) for value in row.values()] for row in rows)]


def as_spark_csv(rows):
    def quoted(text):
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"' if {*text} & {*',"\n'} else text

    return "".join(",".join(map(quoted, cells)) + "\n" for cells in _texts(rows)).encode()


def as_printed(rows, between, crossing, edge="", footer=""):
    """A table as a query tool prints it: padded, with a rule under the header, and perhaps a frame."""
    lines = _texts(rows)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    header, *body = (edge + between.join(map(str.ljust, cells, widths)) + edge[::-1] for cells in lines)
    corner = "+-" * bool(edge)
    rule = corner + crossing.join("-" * width for width in widths) + corner[::-1]
    frame = [rule] * bool(edge)
    return "\n".join([*frame, header, rule, *body, *frame, footer.format(len(rows)), ""]).encode()


WRITERS = {
    "CSV": as_csv,
    "Spark's CSV": as_spark_csv,
    "psql": lambda rows: as_printed(rows, " | ", "-+-", footer="({} rows)"),
    "mysql": lambda rows: as_printed(rows, " | ", "-+-", "| ", "{} rows in set (0.01 sec)"),
    "sqlcmd": lambda rows: as_printed(rows, " ", " ", footer="\n({} rows affected)"),
    "JSON": lambda rows: json.dumps(rows, default=str).encode(),
    "JSON Lines": lambda rows: "\n".join(json.dumps(row, default=str) for row in rows).encode(),
    "Parquet": as_typed_parquet,
    "Parquet with INT96": lambda rows: as_typed_parquet(rows, flavor="spark"),
    "Arrow": as_arrow,
    "xlsx": lambda rows: as_xlsx({"Data": rows}),
    "Stata 10": lambda rows: as_stata(rows, 114),
    "Stata 14": as_stata,
    "sas7bdat": as_sas7bdat,
    "SAS transport": as_xport,
}
PACKERS = {
    "plain": bytes,
    "gzip": as_gzip,
    "bz2": lambda content: bz2.compress(content, 1),
    "xz": lambda content: lzma.compress(content, preset=0),
    "zstd": zstandard.compress,
    "zip": lambda content: as_zip({"README.txt": "Loans", "out/loans": content, "__MACOSX/out/._loans": "x"}),
}

"""Reading the formats that have typed columns."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from coverwatch_streaming.decoding.columns.arrow_texts import ArrowTexts
from coverwatch_streaming.decoding.columns.column import Column
from coverwatch_streaming.decoding.columns.records import RecordColumns
from coverwatch_streaming.decoding.logical_types import plain
from coverwatch_streaming.files.formats.archives import Content
from coverwatch_streaming.files.formats.batches import Batches
from coverwatch_streaming.files.formats.parquet import open_arrow, open_parquet
from coverwatch_streaming.files.formats.sas import open_sas7bdat, open_xport
from coverwatch_streaming.files.formats.stata import open_stata
from coverwatch_streaming.files.rows import Request, damage_reported
from coverwatch_streaming.files.tables import Table


def open_batches(content: Content, encoding: str | None) -> Batches:
    """Open a Parquet, Arrow, SAS or Stata file. Of these, only SAS needs the declared `encoding`."""
    if content.format in ("sas7bdat", "xport"):
        return (open_xport if content.format == "xport" else open_sas7bdat)(content.stream, encoding)
    return {"parquet": open_parquet, "arrow": open_arrow, "stata": open_stata}[content.format](content.stream)


def columnar_tables(content: Content, request: Request) -> Iterator[Table]:
    with damage_reported():
        file, number = open_batches(content, request.encoding), 0
        request.on_header(file.names)
        wanted = [name for name in dict.fromkeys(file.names) if request.keeps(name)]
        for batch in file.read(wanted or file.names[:1]):
            batch.validate()
            if len(batch):
                columns = dict(zip(batch.schema.names, map(column_of, batch.columns), strict=True))
                yield Table(RecordColumns(columns), "row", number + 1)
            number += len(batch)
            request.on_progress(number / max(1, file.rows))
        if number != file.rows:
            raise EOFError(f"it has {number:,} of its {file.rows:,} rows")


def column_of(column: Any) -> Column:
    """Return an Arrow array as a column of JSON's types."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return column_of(column.dictionary_decode())
    if pa.types.is_struct(kind):
        names = [field.name for field in kind]
        rows = zip(*(column_of(inner).values for inner in column.flatten()), strict=True)
        return Column([dict(zip(names, cells, strict=True)) for cells in rows])
    if pa.types.is_float32(kind):  # by way of its shortest text, or 0.0276 would become 0.027599999
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_timestamp(kind):  # as text, since Python's times end at microseconds and at the year 9999
        column = column.cast(pa.timestamp(kind.unit, kind.tz and "UTC")).cast(pa.string())
    elif pa.types.is_temporal(kind):
        column = column.cast(pa.string())
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        column.validate(full=True)  # its bytes may not be UTF-8
        return ArrowTexts(column)
    return Column(column.to_pylist() if pa.types.is_primitive(column.type) else list(map(plain, column.to_pylist())))

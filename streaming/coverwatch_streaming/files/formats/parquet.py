"""Opening Parquet and Arrow files."""

import base64
import json
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow.parquet import ParquetFile

from coverwatch_streaming.files.formats.batches import BATCH_ROWS, Batches


def parquet_file(source: IO[bytes] | Path) -> Any:
    """Open a Parquet file whose pages are checked as they are read, if its writer gave them checksums."""
    return ParquetFile(
        source,
        buffer_size=2**20,
        pre_buffer=False,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit="us",  # in nanoseconds, a time after 2262 would wrap around
    )


def open_parquet(raw: IO[bytes]) -> Batches:
    file = parquet_file(raw)
    instants = _instants(file)

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        for batch in file.iter_batches(BATCH_ROWS, columns=names, use_threads=False):
            yield _resolved(batch, instants)

    return Batches(file.schema_arrow.names, file.metadata.num_rows, read)


def open_arrow(raw: IO[bytes]) -> Batches:
    file = pa.ipc.open_file(raw)
    stored = range(file.num_record_batches)

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        for batch in map(file.get_batch, stored):
            batch.validate(full=True)  # its offsets come straight from the file
            for start in range(0, len(batch), BATCH_ROWS):
                yield _resolved(batch.select(names).slice(start, BATCH_ROWS), ())

    return Batches(file.schema.names, sum(len(file.get_batch(number)) for number in stored), read)


def _instants(file: ParquetFile) -> set[str]:
    """Return the paths of the INT96 columns that are in UTC.

    The type names no zone. Spark and Hive write UTC, and Impala the time on the wall. Arrow records which it wrote.
    """
    columns = map(file.schema.column, range(file.metadata.num_columns))
    paths = {column.path for column in columns if column.physical_type == "INT96"}
    keys, writer = file.metadata.metadata or {}, file.metadata.created_by or ""
    if not paths or any(key.startswith(b"org.apache.spark") for key in keys):
        return paths
    if b"ARROW:schema" in keys:
        return paths.intersection(_zoned(pa.ipc.read_schema(pa.py_buffer(base64.b64decode(keys[b"ARROW:schema"])))))
    return set() if writer.startswith(("impala", "fastparquet")) else paths


def _zoned(fields: Iterable[pa.Field]) -> Iterator[str]:
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _zoned(field.flatten())
        elif getattr(field.type, "tz", None):
            yield field.name


def _resolved(batch: pa.RecordBatch, instants: Collection[str]) -> pa.RecordBatch:
    columns = [_column(field, column, instants) for field, column in zip(batch.schema, batch.columns, strict=True)]
    return pa.record_batch(columns, batch.schema.names)


def _column(field: pa.Field, column: Any, instants: Collection[str]) -> Any:
    """Return a column with pandas periods as their starts, durations in days, and the `instants` in UTC."""
    # pandas registers its types with Arrow at some point. Until then, they show only in the metadata.
    metadata = field.metadata or {}
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return _period_starts(column.storage, field.type.freq)
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return _period_starts(column, json.loads(metadata[b"ARROW:extension:metadata"])["freq"])
    if pa.types.is_duration(field.type):  # as days past due are, when one date is taken from another
        return pa.array(column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "D"), from_pandas=True)
    return column.cast(_in_utc(field.type, field.name, instants)) if instants else column


def _in_utc(kind: Any, path: str, instants: Collection[str]) -> Any:
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_in_utc(field.type, f"{path}.{field.name}", instants)) for field in kind])
    return pa.timestamp(kind.unit, "UTC") if path in instants and pa.types.is_timestamp(kind) else kind


def _period_starts(ordinals: Any, frequency: str) -> Any:
    import pandas as pd

    periods = pd.PeriodIndex.from_ordinals(ordinals.fill_null(pd.NaT.value).to_numpy(), freq=frequency)
    starts = pa.array(periods.to_timestamp(how="start"))
    return starts if periods.freqstr.lstrip("0123456789")[0].islower() else starts.cast(pa.date32())  # as "h" and "min"

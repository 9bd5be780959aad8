"""Opening Stata files."""

import warnings
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from coverwatch_streaming.files.formats.batches import BATCH_ROWS, Batches


def open_stata(raw: IO[bytes]) -> Batches:
    """Open a dta file. A value that has a label is read as that label, as Stata exports it."""
    from pandas.io.stata import StataReader

    # pandas refuses to apply labels that two values share, and has no public name for what is needed to do it here.
    reader = StataReader(raw, convert_categoricals=False)
    with warnings.catch_warnings(action="ignore"):  # that a text is in Latin-1
        names, sets = list(reader.variable_labels()), reader.value_labels()
    labels = {name: sets.get(chosen) for name, chosen in zip(names, reader._lbllist, strict=True)}
    # It would leave these two kinds of time as numbers: aligned left, and with leap seconds.
    reader._fmtlist = [shown.replace("%-", "%").replace("%tC", "%tc") for shown in reader._fmtlist]
    formats = dict(zip(names, reader._fmtlist, strict=True))
    reader._value_labels_read = False  # or it would not load the long texts

    def read(wanted: list[str]) -> Iterator[pa.RecordBatch]:
        for _ in range(0, reader._nobs, BATCH_ROWS):
            with warnings.catch_warnings(action="ignore"):
                frame = reader.read(BATCH_ROWS, columns=wanted)
            reader._value_labels_read = True
            yield pa.record_batch([_column(frame[name], formats[name], labels[name]) for name in wanted], wanted)

    return Batches(names, reader._nobs, read)


def _column(values: Any, shown: str, labels: dict[int, str] | None) -> Any:
    column = pa.array(values, from_pandas=True)
    if pa.types.is_timestamp(column.type):
        return column if shown.startswith("%tc") else column.cast(pa.date32())
    if not labels:
        return column
    texts = column.cast(pa.string()).to_pylist()
    return pa.array([labels.get(code, text) for code, text in zip(column.to_pylist(), texts, strict=True)], pa.string())

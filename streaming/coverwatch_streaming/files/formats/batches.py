"""The form in which the typed formats give their columns: Arrow record batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pyarrow as pa

BATCH_ROWS = 2000


@dataclass(frozen=True)
class Batches:
    """An open file of typed columns. Its times and labels have been resolved, so Arrow's types tell everything."""

    names: list[str]
    rows: int
    read: Callable[[list[str]], Iterator[pa.RecordBatch]]  # yields the named columns, once

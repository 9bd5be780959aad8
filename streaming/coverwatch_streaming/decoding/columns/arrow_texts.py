"""A column of texts that stay in Arrow's memory.

Arrow's own conversions to and from numpy import pandas, which takes longer than reading a small file. None is used.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.settings.input import DecimalMark
from coverwatch_streaming.decoding.columns.column import Column


class ArrowTexts(Column):
    """Wraps an Arrow array of strings, which may have nulls."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    @cached_property
    def values(self) -> list[Any]:
        return self._array.to_pylist()  # type: ignore[no-any-return]

    @cached_property
    def kinds(self) -> set[type]:
        return {str} if self._array.null_count < len(self) else set()

    @cached_property
    def distinct(self) -> tuple[list[Any], Ints]:
        encoded = self._array.dictionary_encode(null_encoding="encode")
        return encoded.dictionary.to_pylist(), np.from_dlpack(encoded.indices).astype(np.int64)

    @property
    def is_ascii(self) -> bool:
        return bool(pc.all(pc.string_is_ascii(self._array), min_count=0).as_py())

    def take(self, rows: Ints) -> Column:
        places = pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows.astype(np.int64))])
        return ArrowTexts(self._array.take(places))

    def matching(self, pattern: str) -> Bools:
        found = pc.match_substring_regex(self._array, f"^(?:{pattern})$")
        return np.from_dlpack(pc.and_kleene(found, found.is_valid()).cast(pa.uint8())).astype(bool)

    def numbers(self, mark: DecimalMark) -> Floats:
        return self._written_numbers(mark)

    def _floats(self, mark: DecimalMark) -> Floats:
        texts = self._array if mark == "." else pc.replace_substring(self._array, mark, ".")
        return np.asarray(np.from_dlpack(texts.cast(pa.float64())), np.float64)

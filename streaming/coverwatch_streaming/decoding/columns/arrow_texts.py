"""A column of texts that stay in Arrow's memory.

Arrow's own conversions to and from numpy import pandas, which takes longer than reading a small file. None is used.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.settings.input import DecimalMark
from coverwatch_streaming.decoding.columns.column import Column

_LOCAL_TIME = "[0-9]{4}-[0-9]{2}-[0-9]{2}[T ](?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](?:[.][0-9]{1,6})?"
_ZONED_TIME = f"{_LOCAL_TIME}(?:Z|[+-][01][0-9]:[0-5][0-9])"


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
        return ArrowTexts(self._taken(rows))

    def matching(self, pattern: str) -> Bools:
        # Usually every cell matches or is empty, which one search of them all shows several times sooner.
        if self._lines is not None and is_whole_match(self._lines, f"(?:{pattern}|)(?:\\n(?:{pattern}|))*"):
            return np.asarray(np.from_dlpack(pc.binary_length(self._array)) > 0)
        found = pc.match_substring_regex(self._array, f"^(?:{pattern})$")
        return np.from_dlpack(pc.and_kleene(found, found.is_valid()).cast(pa.uint8())).astype(bool)

    def numbers(self, mark: DecimalMark) -> Floats:
        return self._written_numbers(mark)

    def instants(self, local_is_utc: bool) -> Ints:
        found = np.zeros(len(self), np.int64)
        for pattern, zone in [(_ZONED_TIME, "UTC"), *[(_LOCAL_TIME, None)] * local_is_utc]:
            if (plain := self.matching(pattern)).any():
                texts = self._array if plain.all() else self._taken(np.flatnonzero(plain))
                with suppress(pa.ArrowInvalid):  # a day that its month lacks
                    found[plain] = np.from_dlpack(texts.cast(pa.timestamp("us", zone)).cast(pa.int64()))
                break
        return found

    @cached_property
    def _lines(self) -> Any:
        """The texts as the lines of one, or None if any is null or has a line break of its own."""
        if self._array.null_count or not len(self):
            return None
        bounds = _from_numpy(pa.int32(), np.array([0, len(self)], np.int32))
        lines = pc.binary_join(
            pa.ListArray.from_arrays(bounds, self._array), as_one_text(b"\n").cast(self._array.type)[0]
        )
        breaks = np.count_nonzero(np.frombuffer(lines[0].as_buffer(), np.uint8) == ord("\n"))
        return lines if breaks == len(self) - 1 else None

    def _taken(self, rows: Ints) -> Any:
        return self._array.take(_from_numpy(pa.int64(), rows.astype(np.int64)))

    def _floats(self, mark: DecimalMark) -> Floats:
        texts = self._array if mark == "." else pc.replace_substring(self._array, mark, ".")
        return np.asarray(np.from_dlpack(texts.cast(pa.float64())), np.float64)


def as_one_text(content: bytes) -> Any:
    """Return an Arrow array whose only string is the content."""
    return pa.Array.from_buffers(
        pa.string(), 1, [None, pa.py_buffer(np.array([0, len(content)], np.int32)), pa.py_buffer(content)]
    )


def is_whole_match(text: Any, pattern: str) -> bool:
    """Return whether a pattern matches all of an Arrow array's only string."""
    return bool(pc.match_substring_regex(text, f"^(?:{pattern})$")[0].as_py())


def _from_numpy(kind: Any, values: Any) -> Any:
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])

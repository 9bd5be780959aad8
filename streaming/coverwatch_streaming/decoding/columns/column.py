"""One field's values in many records, exactly as they were written."""

import re
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from types import NoneType
from typing import Any

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints, Objects
from coverwatch_monitor.settings.input import DecimalMark
from coverwatch_shared.numerals import PLAINEST

# As keys, 1 equals True and 1.0, and 0.0 equals -0.0. Within each of these sets, equal values are the same value.
_COMPARABLE = ({str, int, NoneType}, {str, bool, NoneType})
_GLANCE = 64


class Column:
    """A column of Python values. `ArrowTexts` does the same for Arrow's strings, without an object for each."""

    def __init__(self, values: list[Any]) -> None:
        self._values = values

    @classmethod
    def of_nothing(cls, count: int) -> "Column":
        """Return the column of a field that no record has."""
        column = Column([None] * count)
        column.kinds = set()
        return column

    def __len__(self) -> int:
        return len(self._values)

    @property
    def values(self) -> list[Any]:
        return self._values

    @cached_property
    def kinds(self) -> set[type]:
        """The types of the values that are not None."""
        return set(map(type, self.values)) - {NoneType}

    @cached_property
    def distinct(self) -> tuple[list[Any], Ints]:
        """The different values, and each row's place among them. Floats and nested values all count as different."""
        if not self.kinds:
            return self.values[:1], np.zeros(len(self), np.int64)
        if any(self.kinds <= kinds for kinds in _COMPARABLE) and len(seen := dict.fromkeys(self.values)) < len(self):
            places = dict(zip(seen, range(len(seen)), strict=True))
            return list(seen), np.fromiter(map(places.__getitem__, self.values), np.int64, len(self))
        return self.values, np.arange(len(self))

    @property
    def texts(self) -> set[str]:
        """The different values that are text."""
        return {value for value in self.distinct[0] if type(value) is str} if str in self.kinds else set()

    @cached_property
    def has_few_texts(self) -> bool:
        """Whether the first values are a few texts over and over. It only guides the choice of the quicker way."""
        first = self.head(_GLANCE)
        return set(map(type, first)) <= {str, NoneType} and len(set(first)) <= len(first) // 4

    @property
    def is_ascii(self) -> bool:
        return "".join(self.texts).isascii()

    def take(self, rows: Ints) -> "Column":
        return Column(list(map(self.values.__getitem__, rows.tolist())))

    def where(self, chosen: Bools) -> "Column":
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def head(self, count: int) -> list[Any]:
        return self.take(np.arange(min(count, len(self)))).values

    def passing(self, test: Callable[[Any], bool]) -> Bools:
        """Return which rows pass a test, which is made once for each different value."""
        values, places = self.distinct
        return np.fromiter(map(test, values), bool, len(values))[places]

    def matching(self, pattern: str) -> Bools:
        """Return which rows are texts that a pattern matches whole.

        It must mean the same to Python and to RE2, and match neither an empty text nor a line break.
        """
        if str not in self.kinds:
            return np.zeros(len(self), bool)
        match = re.compile(pattern).fullmatch
        with suppress(TypeError):
            if all(map(match, self.values)):
                return np.ones(len(self), bool)
        return self.passing(lambda value: type(value) is str and match(value) is not None)

    def numbers(self, mark: DecimalMark) -> Floats:
        """Return the values that are numbers, or texts of numbers in their plainest spelling. The others are NaN."""
        # Usually all are numbers. Their sum shows that far sooner than their types, except for flags.
        with suppress(TypeError, OverflowError, struct.error):
            if type(sum(self.values)) in (int, float):
                numbers = _as_floats(self.values)
                if bool not in self.where((numbers == 0) | (numbers == 1)).kinds:
                    return numbers
        numbers = self._written_numbers(mark)
        if not self.kinds.isdisjoint((int, float)):
            is_number = np.fromiter(map({int, float}.__contains__, map(type, self.values)), bool, len(self))
            with suppress(OverflowError, struct.error):
                numbers[is_number] = _as_floats(self.where(is_number).values)
        return numbers

    def instants(self, local_is_utc: bool) -> Ints:
        """Return the ISO 8601 times that can be read without a Python step, in microseconds. The others are 0."""
        return np.zeros(len(self), np.int64)

    def _written_numbers(self, mark: DecimalMark) -> Floats:
        numbers = np.full(len(self), np.nan)
        if (plain := self.matching(PLAINEST[mark])).any():
            numbers[plain] = self.where(plain)._floats(mark)
        return numbers

    def _floats(self, mark: DecimalMark) -> Floats:
        texts = self.values if mark == "." else [text.replace(mark, ".") for text in self.values]
        return np.fromiter(map(float, texts), np.float64, len(texts))


def _as_floats(numbers: list[Any]) -> Floats:
    return np.frombuffer(struct.pack(f"{len(numbers)}d", *numbers))  # quicker than numpy's own conversion


def objects(values: Sequence[Any]) -> Objects:
    """Return the values as an array, each as it is."""
    return np.fromiter(values, object, len(values))


def combinations(columns: Sequence[Column]) -> tuple[Ints, Ints]:
    """Return the first row of each different combination of the columns' values, and each row's place among those."""
    firsts, places = np.arange(min(1, len(columns[0]))), np.zeros(len(columns[0]), np.int64)
    for values, own in (column.distinct for column in columns):
        if len(values) > 1:
            _, firsts, places = np.unique(places * len(values) + own, return_index=True, return_inverse=True)
    return firsts, places

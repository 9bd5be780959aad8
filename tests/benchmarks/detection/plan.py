"""What a run of the detection benchmark is asked for: which books, how many, and which rows."""

import re
from collections.abc import Callable
from dataclasses import dataclass

SEEDS = range(1, 10**6)
# Tests write their seeds by hand, far below this. A run's seed then has a block of its own.
_FIRST_BOOK, _BOOKS_PER_SEED, _BOOKS_PER_GROUP = 10**12, 10**7, 10**4


def stops(onset, last_day):
    """Return the days on which to ask whether a book's answer is known, so that its run can end early."""
    return *range(onset + 7, last_day, 28), last_day


class NoRowsError(Exception):
    pass


@dataclass(frozen=True)
class Plan:
    seed: int
    each: Callable  # calls a function with each of a list of arguments, and returns the results
    scale: float = 1
    rows: str = ""  # a regular expression
    quick: bool = False  # stop each book at its first right incident

    def scaled(self, books):
        return round(books * self.scale) or 1

    def seeds(self, books, group=0):
        """Return a seed for each of so many books. Different groups share none."""
        first = _FIRST_BOOK + self.seed * _BOOKS_PER_SEED + group * _BOOKS_PER_GROUP
        return range(first, first + books)

    def chosen(self, names):
        """Return the names of the rows that were asked for."""
        found = [name for name in names if re.search(self.rows, name, re.IGNORECASE)]
        if not found:
            raise NoRowsError(f"No row matches {self.rows!r}. The rows are: {'; '.join(names)}")
        return found

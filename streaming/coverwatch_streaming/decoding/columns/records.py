"""Many records that can be read by field."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from itertools import chain, repeat
from operator import itemgetter

import numpy as np

from coverwatch_monitor.arrays import Ints
from coverwatch_streaming.decoding.columns.column import Column
from coverwatch_streaming.decoding.field_mapping import lookup
from coverwatch_streaming.decoding.json_events import Record


class Records(ABC):
    """Records in order, whether they are held one by one or as columns."""

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def names(self) -> Collection[str]:
        """The fields that any of the records has."""

    @abstractmethod
    def column(self, path: str) -> Column:
        """Return what `lookup` finds at a path in each record."""

    def columns_at(self, paths: list[str]) -> dict[str, Column]:
        return {path: self.column(path) for path in paths}

    @abstractmethod
    def take(self, rows: Ints) -> "Records": ...

    @abstractmethod
    def dicts(self) -> list[Record]: ...


class RecordList(Records):
    """Records that were parsed one by one, as JSON's are."""

    def __init__(self, records: list[Record]) -> None:
        self._records = records

    def __len__(self) -> int:
        return len(self._records)

    @cached_property
    def names(self) -> Collection[str]:
        return set[str]().union(*self._records)

    def column(self, path: str) -> Column:
        if path not in self.names and path.partition(".")[0] not in self.names:
            return Column.of_nothing(len(self))
        return Column(list(map(lookup if "." in path else dict.get, self._records, repeat(path))))

    def columns_at(self, paths: list[str]) -> dict[str, Column]:
        """Return several columns. It takes half the time to fetch those that every record has in one pass."""
        common = [name for name in next(iter(self._records), ()) if name in paths and "." not in name]
        found = {}
        with suppress(KeyError):
            cells = list(chain.from_iterable(map(itemgetter(*common), self._records))) if len(common) > 1 else []
            found = {name: Column(cells[at :: len(common)]) for at, name in enumerate(common) if cells}
        return {path: found[path] if path in found else self.column(path) for path in paths}

    def take(self, rows: Ints) -> Records:
        return RecordList(list(map(self._records.__getitem__, rows.tolist())))

    def dicts(self) -> list[Record]:
        return self._records


class RecordColumns(Records):
    """Records that all have the same fields, as a table's rows do."""

    def __init__(self, columns: dict[str, Column]) -> None:
        self.columns = columns

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def names(self) -> Collection[str]:
        return self.columns.keys()

    def column(self, path: str) -> Column:
        outer = self.columns.get(path.partition(".")[0]) if "." in path else None
        if outer is not None and outer.kinds - {str}:
            return RecordList(self.dicts()).column(path)
        return self.columns[path] if path in self.columns else Column.of_nothing(len(self))

    def take(self, rows: Ints) -> "RecordColumns":
        if np.array_equal(rows, np.arange(len(self))):
            return self
        return RecordColumns({name: column.take(rows) for name, column in self.columns.items()})

    def dicts(self) -> list[Record]:
        rows = zip(*(column.values for column in self.columns.values()), strict=True)
        return list(map(dict, map(zip, repeat(list(self.columns)), rows)))

"""Reading a column: plainly spelled values all at once, and each different one of the rest by its exact parser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from coverwatch_monitor.arrays import Bools, Objects
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.probabilities import PdReader
from coverwatch_shared.values import LARGEST_EXACT, PLAINEST_ID, read_id
from coverwatch_streaming.decoding.attributes import AttributeReader
from coverwatch_streaming.decoding.columns.column import Column, objects
from coverwatch_streaming.decoding.parsers.timestamps import TimeReader


class Read(NamedTuple):
    """What a column's values mean, and which of them the parser refused."""

    values: Objects
    refused: Bools


def each(read: Callable[[Any], Any], values: list[Any]) -> Read:
    """Read values one by one."""
    found, refused, left = list[Any](), np.zeros(len(values), bool), iter(values)
    while len(found) < len(values):
        try:
            found.extend(map(read, left))  # keeps what it has read before an error
        except InvalidEvent:
            refused[len(found)] = True
            found.append(None)
    return Read(objects(found), refused)


def exactly(read: Callable[[Any], Any], column: Column) -> Read:
    """Read each different value once."""
    values, places = column.distinct
    found, refused = each(read, values)
    return Read(found[places], refused[places])


def ids(column: Column) -> Read:
    return _completed(objects(column.values), column.matching(PLAINEST_ID), column, read_id)


def times(reader: TimeReader, column: Column) -> Read:
    found = column.instants(reader.is_utc)
    if not (plain := reader.accepts(found)).any():
        return _distinct_times(reader, column)
    read = Read(found.astype(object), ~plain)
    if not plain.all():
        read.values[~plain], read.refused[~plain] = _distinct_times(reader, column.where(~plain))
    return read


def _distinct_times(reader: TimeReader, column: Column) -> Read:
    values, places = column.distinct if column.has_few_texts else (column.values, np.arange(len(column)))
    found, plain = reader.read_plainest(values)
    read = _completed(found.astype(object), plain, Column(values), reader.read)
    return Read(read.values[places], read.refused[places])


def pds(reader: PdReader, column: Column) -> Read:
    if not reader.takes_probabilities:
        return exactly(reader.read, column)
    numbers = column.numbers(reader.decimal or ".")
    plain = (numbers >= 0) & (numbers <= 1)
    for code in reader.no_scores:
        plain &= numbers != code if isinstance(code, int | float) else True
    return _completed(np.abs(numbers).astype(object), plain, column, reader.read)


def attributes(reader: AttributeReader, column: Column) -> Read:
    if not reader.has_quantities or column.has_few_texts:
        return exactly(reader.read, column)
    numbers = column.numbers(reader.decimal or ".")
    plain = np.abs(numbers) < LARGEST_EXACT
    for missing in reader.missing_numbers:
        plain &= numbers != missing
    if (whole := plain & (numbers == np.rint(numbers))).all():
        return _completed(numbers.astype(np.int64).astype(object), plain, column, reader.read)
    values = numbers.astype(object)
    values[whole] = numbers[whole].astype(np.int64)
    return _completed(values, plain, column, reader.read)


def _completed(values: Objects, plain: Bools, column: Column, read: Callable[[Any], Any]) -> Read:
    """Fill in the values that are not plain."""
    refused = np.zeros(len(column), bool)
    if not plain.all():
        values[~plain], refused[~plain] = exactly(read, column.where(~plain))
    return Read(values, refused)

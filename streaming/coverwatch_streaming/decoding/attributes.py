"""Reading a score's segments and features, and packing them as the ledger's JSON array."""

from collections.abc import Callable, Sequence
from typing import Any

import msgspec

from coverwatch_monitor.arrays import Objects
from coverwatch_monitor.data.loans import Value
from coverwatch_monitor.settings.input import DecimalMark
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import SECOND
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.values import is_placeholder, read_attribute, read_name, read_version
from coverwatch_storage.models.field_names import NOT_RECORDED, FieldNames
from coverwatch_streaming.decoding.debezium import unless_unavailable
from coverwatch_streaming.decoding.dialect import Dialect
from coverwatch_streaming.decoding.field_mapping import Layout, lookup
from coverwatch_streaming.decoding.json_events import Record
from coverwatch_streaming.decoding.parsers.timestamps import TimeReader

_MOST_REMEMBERED, _LONGEST_REMEMBERED = 100_000, 100
_NOT_RECORDED = msgspec.Raw(NOT_RECORDED)
_encode_json = msgspec.json.Encoder().encode


class AttributeReader:
    """Reads the values of one segment field or feature."""

    def __init__(self, name: str, settings: ModelSettings, layout: Layout, dialect: Dialect) -> None:
        reading, is_measured = layout.reading, name in settings.measured_fields
        self.path, self.decimal = layout.path[name], reading.decimal or dialect.decimal
        parse: Callable[[Any, DecimalMark | None], Value] = read_attribute if is_measured else read_name
        if name == settings.ends_at:
            order = reading.date_order or dialect.date_order
            parse = _as_seconds(TimeReader(settings.calendar.zone, order, reading.time_format, may_be_ahead=True))
        self._parse = unless_unavailable(parse, reading)
        self._missing = {read(word, ".") for word in reading.missing_values for read in (read_attribute, read_name)}
        self._is_numeric, self._special = name in dialect.numeric_fields, settings.special_values.get(name, ())
        self._is_version = name == settings.verbatim_field
        self._known: dict[str, Value] = {}
        self._most_known = _MOST_REMEMBERED // len(layout.attributes)
        # Whether a number stands for itself here, unless it is one of `missing_numbers`.
        self.has_quantities = is_measured and not self._is_version
        self.missing_numbers = [value for value in self._missing if isinstance(value, int | float)]

    def read(self, written: Any) -> Value:
        """Return the value to store. Short texts are remembered, since they are slow to read and often recur."""
        if type(written) is not str or len(written) > _LONGEST_REMEMBERED:
            return self._read(written)
        if written not in self._known:
            if len(self._known) > self._most_known:
                self._known.clear()
            self._known[written] = self._read(written)
        return self._known[written]

    def _read(self, written: Any) -> Value:
        try:
            value = self._parse(written, self.decimal)
        except InvalidEvent as error:
            raise error.of(self.path) from None
        if value in self._missing:
            return None
        if self._is_numeric and type(value) is str and is_placeholder(value) and value not in self._special:
            return None
        return read_version(written, value) if self._is_version else value


def _as_seconds(times: TimeReader) -> Callable[[Any, DecimalMark | None], Value]:
    """Return a parser that stores a date as seconds since 1970."""
    return lambda written, _: None if (at := times.read(written)) is None else at // SECOND


class AttributePacker:
    """Writes attributes in the order of the model's field names."""

    def __init__(self, settings: ModelSettings, field_names: list[str], layout: Layout, dialect: Dialect) -> None:
        self.readers = [
            AttributeReader(name, settings, layout, dialect) for name in field_names if name in layout.attributes
        ]
        # Fields that the settings no longer name keep their place in the array.
        self._dropped = [at for at, name in enumerate(field_names) if name not in layout.attributes]
        added = field_names.added if isinstance(field_names, FieldNames) else {}
        # An array's end implies a missing value for an original field, and no record for one that was added.
        self._shortest = max(
            (at + 1 for at, name in enumerate(field_names) if (name in added) != (at in self._dropped)), default=0
        )

    def pack(self, record: Record) -> bytes:
        values: list[Any] = [reader.read(lookup(record, reader.path)) for reader in self.readers]
        for at in self._dropped:
            values.insert(at, _NOT_RECORDED)
        return self._shortened(values)

    def pack_columns(self, columns: Sequence[Objects], count: int) -> list[bytes]:
        """Pack `count` rows, given the values that each of the readers gave."""
        lists = [column.tolist() for column in columns]
        for at in self._dropped:
            lists.insert(at, [_NOT_RECORDED] * count)
        if not lists:
            return [_encode_json([])] * count
        rows = zip(*lists, strict=True)
        may_end_early = len(lists) > self._shortest and (None in lists[-1] or len(lists) - 1 in self._dropped)
        return list(map(self._shortened if may_end_early else _encode_json, rows))

    def _shortened(self, values: Sequence[Any]) -> bytes:
        length = len(values)
        while length > self._shortest and (values[length - 1] is None or values[length - 1] is _NOT_RECORDED):
            length -= 1
        return _encode_json(values[:length])

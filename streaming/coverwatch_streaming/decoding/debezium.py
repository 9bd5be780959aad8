"""Reading Debezium's rows: times on the source's own clock, and without a schema, decimals in base64."""

import re
from collections.abc import Callable, Iterable
from typing import Any

from coverwatch_monitor.data.loans import Value
from coverwatch_monitor.settings.input import DecimalMark, InputFormat
from coverwatch_shared.errors import InvalidEvent
from coverwatch_streaming.decoding.json_events import Record
from coverwatch_streaming.decoding.logical_types import RowSchema, unscaled
from coverwatch_streaming.decoding.parsers.timestamp_formats import from_number

# What ExtractNewRecordState can add to a row that it has taken out of its envelope.
ADDED_FIELDS = ("__deleted", "__op", "__table", "__lsn", "__ts_ms", "__source_ts_ms")
PADDED_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4}){0,4}(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)")
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}(?:==|[A-Za-z0-9+/]=|[A-Za-z0-9+/]{2})")
_WORD_OR_CODE = re.compile(r"[A-Z\d+/]+|[a-z\d+/]+|\+?(?:[A-Z][a-z]{2,}/?)+\d*")
_LONGEST_USUAL_DECIMAL = 12  # nine bytes; a hash or a UUID is longer
# Stands for a large value that an update left unchanged. The second is its form in a binary column.
_UNAVAILABLE = ("__debezium_unavailable_value", "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==")

ReadValue = Callable[[Any, DecimalMark | None], Value]


def unless_unavailable(read: ReadValue, reading: InputFormat) -> ReadValue:
    """Return a reader that refuses Debezium's stand-in for a value, unless `missing_values` lists that."""
    refused = frozenset(_UNAVAILABLE).difference(reading.missing_values)

    def checked(value: Any, decimal: DecimalMark | None) -> Value:
        if type(value) is str and value in refused:
            raise InvalidEvent(
                "was left out of an update by Debezium, as a large value that did not change: "
                "set REPLICA IDENTITY FULL on the source's table"
            )
        return read(value, decimal)

    return checked


def looks_encoded(text: str) -> bool:
    """Return whether a text is short base64, and unlike a word, a code or a number."""
    return len(text) <= _LONGEST_USUAL_DECIMAL and bool(_BASE64.fullmatch(text)) and not _WORD_OR_CODE.fullmatch(text)


class DebeziumRows:
    """Tells Debezium's flattened rows from other producers' events, and converts the fields that a model reads."""

    def __init__(
        self, reading: InputFormat, time_paths: Iterable[str], paths: Iterable[str], may_be_text: bool = False
    ) -> None:
        """`may_be_text` is for a file not known to be Debezium's, where `1234` is a number although it is base64."""
        self._reading, self._may_be_text = reading, may_be_text
        self._times = {_column(path) for path in time_paths}
        self._columns = self._times | {_column(path) for path in paths}
        # A scale may be given under the column's name, or under the name that is mapped to it.
        mapped = {name: path for name, path in reading.fields.items() if isinstance(path, str)}
        self.scales = {_column(mapped[name]): scale for name, scale in reading.decimal_scales.items() if name in mapped}
        self.scales |= {_column(name): scale for name, scale in reading.decimal_scales.items()}
        self.has_met_decimals = False

    def is_flattened(self, record: Record) -> bool:
        """Return whether a record without an envelope is a row of Debezium's."""
        if self._reading.debezium is False:
            return False
        declared = [record[name] for name in self.scales if name in record]
        if self._may_be_text:
            shown = any(type(value) is str and looks_encoded(value) for value in declared)
        else:
            shown = any(value is None or (type(value) is str and _BASE64.fullmatch(value)) for value in declared)
        self.has_met_decimals |= shown
        return shown or bool(self._reading.debezium) or not record.keys().isdisjoint(ADDED_FIELDS)

    def with_local_times(self, row: Record, schema: RowSchema, *, enveloped: bool = False) -> Record:
        """Return a row that came with a schema, without the offset of Connect's timestamps if Debezium wrote them.

        With `time.precision.mode=connect`, it writes a column that has no zone as if that were in UTC.
        """
        is_marked = enveloped or schema.is_debeziums or not row.keys().isdisjoint(ADDED_FIELDS)
        is_local = is_marked if self._reading.debezium is None else self._reading.debezium
        local = [name for name in schema.timestamps if is_local and type(row.get(name)) is str]
        return row | {name: row[name].removesuffix("+00:00") for name in local} if local else row

    def converted(self, row: Record, *, enveloped: bool = False) -> Record:
        """Return the row with its decimals as numbers, and its times as text without an offset."""
        is_marked = enveloped or not row.keys().isdisjoint(ADDED_FIELDS)
        row, has_decimals = dict(row), is_marked or self.has_met_decimals or not self._may_be_text
        for name in row.keys() & self._columns:
            value = row[name]
            try:
                if name in self._times:
                    if type(value) is int and value.bit_length() < 70:
                        row[name] = from_number(value, self._reading.time_format, local=True).isoformat()
                elif isinstance(value, dict) and value.keys() == {"scale", "value"}:
                    row[name] = unscaled(value["value"], value["scale"])
                elif isinstance(value, str) and name in self.scales:
                    if has_decimals and _BASE64.fullmatch(value):
                        row[name] = unscaled(value, self.scales[name])
                elif isinstance(value, str) and PADDED_BASE64.fullmatch(value):
                    raise InvalidEvent("is a decimal sent without its scale: give that in input.decimal_scales", value)
            except InvalidEvent as error:
                raise error.of(name) from None
        return row


def _column(path: str) -> str:
    return path.removeprefix("after.")

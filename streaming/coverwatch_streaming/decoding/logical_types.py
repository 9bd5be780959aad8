"""Converting typed values from Kafka Connect, Debezium, Avro and Parquet to plain JSON values."""

import base64
import re
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from coverwatch_shared.errors import Unreadable

_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001
_LONGEST_DECIMAL_BYTES = 128  # Oracle's numbers can come with a scale of 127
_CONNECT_TIMESTAMP = "org.apache.kafka.connect.data.Timestamp"
_DEBEZIUM_ROW = re.compile(r"([^.]+\.){3,}Value")  # after the topics' prefix, the schema and the table
# Debezium's timestamps are in the database's local time, with no offset.
_TIMES: dict[str, Callable[[int], date]] = {
    "io.debezium.time.Date": lambda days: (_EPOCH + timedelta(days=days)).date(),
    "io.debezium.time.Timestamp": lambda count: _EPOCH + timedelta(milliseconds=count),
    "io.debezium.time.MicroTimestamp": lambda count: _EPOCH + timedelta(microseconds=count),
    "io.debezium.time.NanoTimestamp": lambda count: _EPOCH + timedelta(microseconds=count // 1000),
    "org.apache.kafka.connect.data.Date": lambda days: (_EPOCH + timedelta(days=days)).date(),
    _CONNECT_TIMESTAMP: lambda count: _EPOCH.replace(tzinfo=UTC) + timedelta(milliseconds=count),
}
_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"


class RowSchema(NamedTuple):
    """What a row's schema says beyond its values: whether Debezium named it, and which columns are Connect's times."""

    is_debeziums: bool = False
    timestamps: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: Any, type_names: dict[str, Any]) -> "RowSchema":
        """Describe a row by the Connect names of its schema, and of each column's."""
        timestamps = tuple(column for column, kind in type_names.items() if kind == _CONNECT_TIMESTAMP)
        return cls(isinstance(name, str) and bool(_DEBEZIUM_ROW.fullmatch(name)), timestamps)


def connect_row_schema(schema: Any) -> RowSchema:
    """Describe the row of a message in Kafka Connect's JSON, which in an envelope is `after`."""
    row = after if _fields(after := _fields(schema).get("after")) else schema
    name = row.get("name") if isinstance(row, dict) else None
    return RowSchema.of(name, {column: field.get("name") for column, field in _fields(row).items()})


def _fields(schema: Any) -> dict[str, Any]:
    fields = schema.get("fields") if isinstance(schema, dict) else None
    if not isinstance(fields, list):
        return {}
    return {field["field"]: field for field in fields if isinstance(field, dict) and type(field.get("field")) is str}


def from_connect(value: Any, schema: Any) -> Any:
    """Convert a value of Kafka Connect's JSON, using the schema that came with it."""
    if not isinstance(schema, dict):
        return value
    name, parameters = schema.get("name"), schema.get("parameters")
    if isinstance(value, dict) and name != _VARIABLE_DECIMAL:
        return value | {key: from_connect(value[key], field) for key, field in _fields(schema).items() if key in value}
    return from_named_type(value, name, parameters.get("scale") if isinstance(parameters, dict) else None)


def from_named_type(value: Any, name: Any, scale: Any) -> Any:
    """Convert a decimal or a time of Kafka Connect or Debezium. Other values are returned unchanged."""
    if name == _VARIABLE_DECIMAL and isinstance(value, dict):
        return unscaled(value.get("value"), value.get("scale"))
    if name == _DECIMAL and isinstance(value, str | bytes):
        return unscaled(value, scale)
    if type(value) is int and isinstance(name, str) and name in _TIMES:
        try:
            return _TIMES[name](value).isoformat()
        except OverflowError:  # Postgres's "infinity": it matters only if the field is used
            return "infinity"
    return value


def unscaled(encoded: Any, scale: Any) -> int | float | Unreadable:
    """Decode a decimal from its scale and its unscaled integer, given as bytes or base64."""
    try:
        raw = encoded if isinstance(encoded, bytes) else base64.b64decode(encoded, validate=True)
        if not 0 < len(raw) <= _LONGEST_DECIMAL_BYTES or abs(int(scale)) > 200:
            raise ValueError
        return from_decimal(Decimal(f"{int.from_bytes(raw, signed=True)}e{-int(scale)}"))
    except (TypeError, ValueError, OverflowError):
        return Unreadable("is a decimal that cannot be read")


def from_decimal(number: Decimal) -> int | float:
    """Return a float, or an int for a whole number, which may be an id and must keep every digit."""
    return int(number) if number.is_finite() and number == number.to_integral_value() else float(number)


def plain(value: Any) -> Any:
    """Convert a Python value to JSON's types, recursively."""
    if value is None or type(value) in (str, int, float, bool, Unreadable):
        return value
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Decimal):
        return from_decimal(value)
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    return value.isoformat() if isinstance(value, date) else str(value)

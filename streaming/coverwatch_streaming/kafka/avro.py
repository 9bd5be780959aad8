"""Decoding Avro payloads into plain records."""

import io
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import Any

import fastavro
import numpy as np
from fastavro.read import LOGICAL_READERS

from coverwatch_shared.errors import InvalidEvent, Unreadable
from coverwatch_shared.limits import DEEPEST_NESTING
from coverwatch_streaming.decoding.envelopes import TYPED
from coverwatch_streaming.decoding.logical_types import RowSchema, from_named_type, plain, unscaled

Convert = Callable[[Any], Any]

# The library refuses a whole schema or message over one field's logical type. So each is replaced by this one, which
# is also the key that keeps the original's name.
_LENIENT = "coverwatch"


class AvroReader:
    """Decodes the payloads written with one Avro schema."""

    def __init__(self, schema: Any, referenced: Iterable[Any] = ()) -> None:
        self._named: dict[str, Any] = {}
        self._converters: dict[str, Convert] = {}
        try:
            for other in referenced:
                fastavro.parse_schema(_lenient(other), self._named)
            self._schema = fastavro.parse_schema(_lenient(schema), self._named)
        except (fastavro.schema.SchemaParseException, fastavro.schema.UnknownType) as error:
            raise ValueError(error) from None
        self._convert = self._converter(self._schema, 0)
        self._row_schema = self._described(self._schema)

    def read(self, payload: bytes) -> Any:
        stream = io.BytesIO(payload)
        try:
            value = fastavro.schemaless_reader(stream, self._schema, None, handle_unicode_errors="surrogateescape")
        except (EOFError, LookupError, ValueError, ArithmeticError, TypeError, MemoryError) as error:
            raise InvalidEvent("the message does not fit its Avro schema", detail=type(error).__name__) from None
        if stream.read(1):
            raise InvalidEvent("the message does not fit its Avro schema", detail="bytes are left over")
        value = plain(self._convert(value))
        return value | {TYPED: self._row_schema} if isinstance(value, dict) else value

    def _converter(self, schema: Any, depth: int) -> Convert:
        """Return a function that converts what fastavro does not: Kafka Connect's named types, and 32-bit floats."""
        if depth > DEEPEST_NESTING:  # the library's reader would follow a message down until the stack ends
            raise InvalidEvent(f"the message's schema is recursive, or nested deeper than {DEEPEST_NESTING} levels")
        if isinstance(schema, list):
            options = [self._converter(option, depth + 1) for option in schema if option != "null"]
            return options[0] if len(options) == 1 else _unchanged
        if isinstance(schema, str):
            if schema in self._named and schema not in self._converters:
                self._converters[schema] = self._converter(self._named[schema], depth + 1)
            return self._converters.get(schema, _shortest if schema == "float" else _unchanged)
        if schema["type"] == "array" and self._takes_no_bytes(schema["items"]):
            raise InvalidEvent("the message's schema has an array of empty values, whose length nothing bounds")
        if schema["type"] in ("array", "map"):
            self._converter(schema.get("items") or schema["values"], depth + 1)
            return _unchanged
        name = schema.get("connect.name") or schema.get("name")
        scale = (schema.get("connect.parameters") or {}).get("scale")
        inner = {field["name"]: self._converter(field["type"], depth + 1) for field in schema.get("fields", ())}
        inner = {key: convert for key, convert in inner.items() if convert is not _unchanged}

        def convert(value: Any) -> Any:
            if isinstance(value, dict):
                value |= {key: mend(value[key]) for key, mend in inner.items()}
            return from_named_type(_shortest(value) if schema["type"] == "float" else value, name, scale)

        return convert

    def _described(self, schema: Any) -> RowSchema:
        """Describe a message's row, which in an envelope is `after`."""
        row = self._definition(schema)
        types = {field["name"]: self._definition(field["type"]) for field in row.get("fields", ())}
        if "fields" in types.get("after", {}):
            return self._described(types["after"])
        return RowSchema.of(row.get("connect.name"), {name: kind.get("connect.name") for name, kind in types.items()})

    def _definition(self, schema: Any) -> dict[str, Any]:
        """Return a type's definition, through a name or a union with null. A primitive has an empty one."""
        if isinstance(schema, list):
            return self._definition(next((option for option in schema if option != "null"), "null"))
        return dict(self._named.get(schema, {}) if isinstance(schema, str) else schema)

    def _takes_no_bytes(self, schema: Any) -> bool:
        schema = self._named.get(schema, schema) if isinstance(schema, str) else schema
        if not isinstance(schema, dict):
            return bool(schema == "null")
        if schema["type"] == "record":
            return all(self._takes_no_bytes(field["type"]) for field in schema["fields"])
        return schema["type"] == "null" or schema.get("size") == 0


def _lenient(schema: Any) -> Any:
    """Return a schema without defaults, which a writer's schema never needs, and with lenient logical types."""
    if isinstance(schema, list):
        return list(map(_lenient, schema))
    if not isinstance(schema, dict):
        return schema
    kept = {key: value for key, value in schema.items() if key != "default"}
    kept |= {key: _lenient(schema[key]) for key in ("type", "fields", "items", "values") if key in schema}
    return kept | {"logicalType": _LENIENT, _LENIENT: schema["logicalType"]} if "logicalType" in schema else kept


def _read_logical(value: Any, schema: Any, _: Any) -> Any:
    kind = schema[_LENIENT]
    if kind == "decimal" and isinstance(value, bytes):
        return unscaled(value, schema.get("scale", 0))
    if kind == "local-timestamp-nanos" and isinstance(value, int):
        return datetime(1970, 1, 1) + timedelta(microseconds=value // 1000)  # noqa: DTZ001
    read = None if kind == _LENIENT else LOGICAL_READERS.get(f"{schema['type']}-{kind}")
    try:
        return value if read is None else read(value, schema, None)
    except (ValueError, OverflowError):
        return value if isinstance(value, str) else Unreadable(f"is out of range for Avro's {kind}")


LOGICAL_READERS.update({f"{kind}-{_LENIENT}": _read_logical for kind in ("int", "long", "bytes", "fixed", "string")})


def _unchanged(value: Any) -> Any:
    return value


def _shortest(value: Any) -> Any:
    """Widen a 32-bit float through its shortest text, so that 0.0276 does not become 0.027599999."""
    return float(str(np.float32(value))) if isinstance(value, float) else value

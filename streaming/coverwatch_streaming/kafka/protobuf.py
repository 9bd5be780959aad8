"""Reading Protobuf in Confluent's framing, with Google's library."""

import base64
from collections.abc import Sequence
from decimal import Decimal
from importlib import import_module
from typing import Any

from google.protobuf import descriptor_pool, message_factory
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.message import DecodeError

from coverwatch_shared.errors import InvalidEvent, Unreadable
from coverwatch_streaming.decoding.logical_types import from_decimal

_BYTES, _INT, _UINT = FieldDescriptorProto.TYPE_BYTES, FieldDescriptorProto.TYPE_INT32, FieldDescriptorProto.TYPE_UINT32
# The registry lists no reference for these files, and the library lacks them. Each has its message's fields.
_BUILT_IN = {
    "confluent/type/decimal.proto": ("confluent.type.Decimal", {"value": _BYTES, "precision": _UINT, "scale": _INT}),
    "google/type/date.proto": ("google.type.Date", {"year": _INT, "month": _INT, "day": _INT}),
    "google/type/timeofday.proto": ("google.type.TimeOfDay", dict.fromkeys(("hours", "minutes", "seconds"), _INT)),
    "confluent/meta.proto": ("confluent.Meta", {}),
}
_WELL_KNOWN = ("any", "descriptor", "duration", "empty", "field_mask", "struct", "timestamp", "wrappers")
_LONGEST_DECIMAL = 128


class ProtobufReader:
    """Decodes the messages of one schema."""

    def __init__(self, schema: str, references: Sequence[tuple[str, str]]) -> None:
        """The schemas are file descriptors in base64. Each reference has its name, and follows those it needs."""
        self._pool, self._added = descriptor_pool.DescriptorPool(), set[str]()
        try:
            for name, referenced in references:
                self._add(FileDescriptorProto.FromString(base64.b64decode(referenced, validate=True)), name)
            self._file = FileDescriptorProto.FromString(base64.b64decode(schema, validate=True))
            self._add(self._file, "the message's schema")
        except (DecodeError, KeyError, TypeError, ValueError):
            raise InvalidEvent(
                "the registry's Protobuf schema cannot be used: the registry must serve it with format=serialized, "
                "with every file that it imports as a reference"
            ) from None

    def read(self, payload: bytes) -> Any:
        """Decode a message that follows the indexes of its type within the schema."""
        try:
            indexes, start = _indexes(payload)
            names, kinds = [self._file.package], self._file.message_type
            for index in indexes:
                names.append(kinds[index].name)
                kinds = kinds[index].nested_type
            descriptor = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
            return _record(message_factory.GetMessageClass(descriptor).FromString(payload[start:]))
        except (DecodeError, IndexError, RecursionError, UnicodeError):
            raise InvalidEvent("the message does not fit its Protobuf schema") from None

    def _add(self, file: FileDescriptorProto, name: str) -> None:
        if name in self._added:
            return
        for needed in file.dependency:
            if needed not in self._added:
                self._add(_built_in(needed), needed)
        file.name = name
        self._pool.Add(file)
        self._added.add(name)


def _built_in(name: str) -> FileDescriptorProto:
    if (short := name.removeprefix("google/protobuf/").removesuffix(".proto")) in _WELL_KNOWN:
        return FileDescriptorProto.FromString(import_module(f"google.protobuf.{short}_pb2").DESCRIPTOR.serialized_pb)
    full_name, fields = _BUILT_IN[name]
    package, _, kind = full_name.rpartition(".")
    file = FileDescriptorProto(package=package, syntax="proto3")
    message = file.message_type.add(name=kind)
    for number, (field, field_type) in enumerate(fields.items(), 1):
        message.field.add(name=field, number=number, type=field_type, label=FieldDescriptorProto.LABEL_OPTIONAL)
    return file


def _indexes(payload: bytes) -> tuple[list[int], int]:
    """Return the path to the message's type, and where the message starts. An empty path means the first type."""
    numbers: list[int] = []
    at = 0
    while not numbers or len(numbers) <= numbers[0]:
        number = shift = 0
        while payload[at] & 0x80 and shift < 28:
            number, shift, at = number | (payload[at] & 0x7F) << shift, shift + 7, at + 1
        number, at = number | payload[at] << shift, at + 1
        if number & 1:  # in zigzag, that is negative
            raise IndexError(number)
        numbers.append(number >> 1)
    return numbers[1:] or [0], at


def _record(message: Any) -> dict[str, Any]:
    """Return every field. One that can be unset is then None, and any other has its default, as a false flag has."""
    record: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.has_presence and not message.HasField(field.name):
            record[field.name] = None
        elif field.message_type is not None and field.message_type.GetOptions().map_entry:
            inner = field.message_type.fields_by_name["value"]
            record[field.name] = {str(key): _value(inner, item) for key, item in value.items()}
        elif hasattr(value, "extend") and hasattr(value, "sort"):
            record[field.name] = [_value(field, item) for item in value]
        else:
            record[field.name] = _value(field, value)
    return record


def _value(field: Any, value: Any) -> Any:
    if field.enum_type is not None:
        return known.name if (known := field.enum_type.values_by_number.get(value)) else value
    if field.message_type is None:
        return value.decode(errors="surrogateescape") if isinstance(value, bytes) else value
    name = field.message_type.full_name
    if field.message_type.file.name == "google/protobuf/wrappers.proto":
        return _value(field.message_type.fields[0], value.value)
    if name == "google.type.Date":
        return f"{value.year:04}-{value.month:02}-{value.day:02}"
    if name == "confluent.type.Decimal":
        if max(len(value.value), abs(value.scale)) > _LONGEST_DECIMAL:
            return Unreadable("is a decimal with too many digits")
        return from_decimal(Decimal(f"{int.from_bytes(value.value, signed=True)}e{-value.scale}"))
    if name == "google.protobuf.Timestamp":
        try:
            return value.ToDatetime().isoformat() + "Z"
        except (OverflowError, ValueError):
            return Unreadable("is a time that is out of range")
    return _record(value)

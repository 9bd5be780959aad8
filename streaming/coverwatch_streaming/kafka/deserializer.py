"""Deserializing Kafka records: plain JSON, or Avro, Protobuf or JSON in Confluent's framing."""

import uuid
from collections.abc import Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, Protocol

from coverwatch_monitor.times import NEVER, to_datetime
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.limits import LARGEST_EVENT_BYTES
from coverwatch_streaming.decoding.columns.flat_json import parse_flat_records
from coverwatch_streaming.decoding.columns.records import Records
from coverwatch_streaming.decoding.envelopes import TOMBSTONE, TYPED
from coverwatch_streaming.decoding.field_mapping import KAFKA_KEY, KAFKA_TIMESTAMP, Layout
from coverwatch_streaming.decoding.json_events import TOO_LARGE, Record, as_record, parse_json
from coverwatch_streaming.decoding.logical_types import from_connect
from coverwatch_streaming.decoding.retry_context import KafkaContext, encode_context
from coverwatch_streaming.kafka.schema_registry import Registry
from coverwatch_streaming.kafka.settings import KafkaSettings

_VALUE_HEADER, _KEY_HEADER = "__value_schema_id", "__key_schema_id"
_FRAME_BYTES, _GUID_FRAME_BYTES = 5, 17
# AWS Glue's frame is its version, whether the payload is compressed, and a schema's UUID.
_GLUE_STARTS, _GLUE_FRAME_BYTES = (b"\3\0", b"\3\5"), 18
_LONGEST_KEY_KEPT = 4096


class RecordMetadata(Protocol):
    """The parts of a Kafka record other than its value."""

    @property
    def key(self) -> bytes | None: ...
    @property
    def timestamp(self) -> int: ...
    @property
    def headers(self) -> Sequence[tuple[str, bytes | None]]: ...


class Deserializer:
    """Turns a Kafka record into a dict for the decoder, adding its key and timestamp if a field maps to them."""

    def __init__(self, registry: Registry | None, topic: str, layout: Layout | None = None) -> None:
        paths = layout.all_paths if layout else []
        self._registry, self._binary_key = registry, layout is not None and layout.reading.binary_key
        self._value_subject, self._key_subject = f"{topic}-value", f"{topic}-key"
        self._wants_timestamp = KAFKA_TIMESTAMP in paths
        self._wants_key = any(path.partition(".")[0] == KAFKA_KEY for path in paths)
        self._wants_whole_key = KAFKA_KEY in paths

    def read(self, value: bytes | None, message: RecordMetadata) -> Record:
        if not value:
            return {TOMBSTONE: True}
        if value[0] == 0 or message.headers or _is_glues(value):
            record = as_record(self._unframed(value, _header(message, _VALUE_HEADER), self._value_subject))
        else:
            record = as_record(parse_json(value))
        if self._wants_timestamp:
            record[KAFKA_TIMESTAMP] = to_datetime(max(0, min(message.timestamp * 1000, NEVER))).isoformat()
        if self._wants_key:
            key = self.key_of(message)
            # Connect wraps even a key of one column in an object.
            only = self._wants_whole_key and isinstance(key, dict) and len(key) == 1
            record[KAFKA_KEY] = next(iter(key.values())) if only else key
        return record

    def read_plain(self, messages: Sequence[Any]) -> Records | None:
        """Return what `read` gives for each message if all are flat JSON that needs nothing added, and else None."""
        if self._wants_timestamp or self._wants_key:
            return None
        headers = chain.from_iterable(filter(None, map(attrgetter("headers"), messages)))
        if any(name == _VALUE_HEADER for name, _ in headers):
            return None
        return parse_flat_records([message.value for message in messages])

    def key_of(self, message: RecordMetadata) -> Any:
        """Return the record's decoded key, or None if it has none."""
        raw, header = message.key, _header(message, _KEY_HEADER)
        if not raw:
            return None
        if self._binary_key:
            if len(raw) not in (4, 8):
                raise InvalidEvent("the key is not a number of 4 or 8 bytes: check input.binary_key")
            return int.from_bytes(raw, signed=True)
        # No schema has the id zero.
        if header is None and len(raw) in (4, 8) and raw[0] == 0 and (len(raw) == 4 or not any(raw[:_FRAME_BYTES])):
            raise InvalidEvent("the key looks like a binary number: set input.binary_key = true")
        if header is None and raw[:1] not in b'\0{"' and not _is_glues(raw):
            return raw.decode(errors="surrogateescape")
        try:
            key = self._unframed(raw, header, self._key_subject)
        except InvalidEvent as error:
            raise error.of("in the key,") from None
        if isinstance(key, dict) and key.keys() == {"schema", "payload"}:
            key = from_connect(key["payload"], key["schema"])
        return {name: part for name, part in key.items() if name != TYPED} if isinstance(key, dict) else key

    def _unframed(self, raw: bytes, header: bytes | None, subject: str) -> Any:
        if len(raw) > LARGEST_EVENT_BYTES:
            raise InvalidEvent(TOO_LARGE)
        if header is None and _is_glues(raw):
            raise InvalidEvent(
                "the message is in AWS Glue Schema Registry's framing, which is not supported: "
                "produce plain JSON, or use Confluent's serializers and registry"
            )
        if header is None and raw[0] != 0:
            return parse_json(raw)
        frame, payload = (raw[:_FRAME_BYTES], raw[_FRAME_BYTES:]) if header is None else (header, raw)
        if header:  # for Protobuf, it goes on with the indexes that would begin the payload
            size = _FRAME_BYTES if header[0] == 0 else _GUID_FRAME_BYTES
            frame, payload = header[:size], header[size:] + raw
        if len(frame) == _FRAME_BYTES and frame[0] == 0:
            schema = f"ids/{int.from_bytes(frame[1:])}"
        elif len(frame) == _GUID_FRAME_BYTES and frame[0] == 1:
            schema = f"guids/{uuid.UUID(bytes=frame[1:])}"
        else:
            raise InvalidEvent("the message's schema id is cut short or of an unknown kind")
        if self._registry is not None:
            return self._registry.reader(schema, subject)(payload)
        try:
            return parse_json(payload)
        except InvalidEvent:
            raise InvalidEvent("the message needs its schema to be read: set kafka.schema_registry_url") from None


def registry_of(settings: KafkaSettings) -> Registry | None:
    return None if settings.schema_registry_url is None else Registry(settings)


def context_of(message: RecordMetadata) -> bytes:
    """Encode the context to store with a rejection. Only schema headers are kept, as others can hold credentials."""
    headers = [(name, value) for name, value in message.headers or () if name in (_VALUE_HEADER, _KEY_HEADER)]
    return encode_context(KafkaContext(message.key and message.key[:_LONGEST_KEY_KEPT], message.timestamp, headers))


def _is_glues(raw: bytes) -> bool:
    return raw.startswith(_GLUE_STARTS) and len(raw) >= _GLUE_FRAME_BYTES


def _header(message: RecordMetadata, wanted: str) -> bytes | None:
    return next((value for name, value in reversed(message.headers or ()) if name == wanted), None)

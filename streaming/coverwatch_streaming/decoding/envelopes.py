"""Taking a row out of a Kafka Connect or Debezium envelope."""

from collections.abc import Iterable

from coverwatch_monitor.settings.input import InputFormat
from coverwatch_shared.errors import InvalidEvent
from coverwatch_streaming.decoding.debezium import ADDED_FIELDS, DebeziumRows
from coverwatch_streaming.decoding.json_events import Record, as_record
from coverwatch_streaming.decoding.logical_types import RowSchema, connect_row_schema, from_connect

# Marks a record whose values were already converted using its schema. It holds a RowSchema.
TYPED = "$typed"
# Marks the record that represents a Kafka message without a value.
TOMBSTONE = "$tombstone"
MARKS = ("payload", "op", "__deleted", TOMBSTONE)
_TO_IGNORE = ': to pass over a source\'s deletes, set input.deletes = "ignore"'


class Envelopes:
    """Unwraps Kafka Connect and Debezium envelopes, and handles their deletes."""

    def __init__(
        self, reading: InputFormat, time_paths: Iterable[str], paths: Iterable[str], may_be_text: bool = False
    ) -> None:
        self._reading, self.debezium = reading, DebeziumRows(reading, time_paths, paths, may_be_text)
        # A record with none of these keys needs no opening, unless the settings say that Debezium wrote it.
        self.marks = tuple({*MARKS, TYPED, *ADDED_FIELDS, *self.debezium.scales})

    def open(self, record: Record) -> Record | None:
        """Return the row, or None for a delete that is ignored. The envelope's own fields stay beside the row's."""
        if "payload" in record and ("schema" in record or len(record) == 1):
            row = from_connect(record["payload"], record.get("schema"))
            record = record | ({TOMBSTONE: True} if row is None else as_record(row))
            record |= {TYPED: connect_row_schema(record["schema"])} if record.get("schema") else {}
        if TOMBSTONE in record:
            return self._delete("the message has no value")
        if record.get("__deleted") in (True, "true") or record.get("__op") == "d":
            return self._delete("the event deletes a row")
        if "op" in record and ("after" in record or "before" in record or "source" in record):
            if record["op"] in ("d", "t", "m"):
                return self._delete("the event deletes a row")
            if isinstance(record.get("after"), dict):
                row = self._converted(record["after"], record.get(TYPED), enveloped=True)
                return record | {"after": row} | row
        if TYPED in record or self.debezium.is_flattened(record):
            return self._converted(record, record.get(TYPED), enveloped=False)
        return record

    def _converted(self, row: Record, schema: object, *, enveloped: bool) -> Record:
        if isinstance(schema, RowSchema):
            return self.debezium.with_local_times(row, schema, enveloped=enveloped)
        return self.debezium.converted(row, enveloped=enveloped)

    def _delete(self, what: str) -> Record | None:
        # A loan that is archived at its source was still scored, and its outcome still counts.
        if self._reading.deletes == "reject":
            raise InvalidEvent(what + _TO_IGNORE)
        return None

"""The one decoder: a record, from a topic or a file, becomes a row of the ledger or is unusable."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import msgspec

from coverwatch_monitor.settings import LABEL_FIELDS, SCORE_FIELDS, ModelSettings
from coverwatch_storage.ledger import Feed, Label, ReferenceRow, Score
from coverwatch_streaming.decoding.instants import TimeReader
from coverwatch_streaming.decoding.values import Unusable, read_attribute, read_flag, read_id, read_pd

Record = Mapping[str, Any]
Read = TypeVar("Read")

LARGEST_EVENT_BYTES = 1_048_576
# A field mapped to this takes the timestamp of the Kafka record.
KAFKA_TIMESTAMP = "$timestamp"
_NO_FIELD = "\0"
_decode_json = msgspec.json.Decoder().decode
_encode_json = msgspec.json.Encoder().encode


def parse_json(payload: bytes | str | None) -> dict[str, Any]:
    if payload is None:
        raise Unusable("the message has no value")
    if len(payload) > LARGEST_EVENT_BYTES:
        raise Unusable(f"the event is larger than the limit of {LARGEST_EVENT_BYTES:,} bytes")
    try:
        record = _decode_json(payload)
    except (ValueError, RecursionError) as error:
        try:  # Python's own encoder writes a missing number as NaN, which is not JSON but is common
            record = json.loads(payload if isinstance(payload, str) else payload.decode())
        except (ValueError, RecursionError):
            raise Unusable(f"the event is not valid JSON: {error}") from None
    if not isinstance(record, dict):
        raise Unusable("the event is not a JSON object")
    return record


class Decoder:
    def __init__(self, settings: ModelSettings, field_names: list[str]) -> None:
        self._settings = settings
        self._defaults_only = settings.label_feed == "defaults_only"
        self._time = TimeReader(settings.calendar.zone).read
        self._id_paths = self.paths("id")
        self._path = {name: path for name, path in settings.fields.items() if isinstance(path, str)}
        # Fields that the settings no longer name keep their place in the array, as null.
        self._attribute_paths = [
            self.paths(name)[0] if name in settings.attributes else _NO_FIELD for name in field_names
        ]
        self._flat = not any("." in path for path in self.known_paths())
        self.by_feed: dict[Feed, Callable[[Record], Any]] = {
            "scores": self.score,
            "labels": self.label,
            "reference": self.reference_row,
        }

    def paths(self, name: str) -> tuple[str, ...]:
        """What the user calls a field."""
        path = self._settings.fields.get(name, name)
        return (path,) if isinstance(path, str) else path

    def known_paths(self) -> list[str]:
        names = dict.fromkeys([*SCORE_FIELDS, *LABEL_FIELDS, *self._settings.attributes])
        return [path for name in names for path in self.paths(name)]

    def required(self, feed: Feed) -> list[str]:
        """The fields without which no event of a feed could be used as the settings intend."""
        settings, label = self._settings, [] if self._defaults_only else ["default"]
        if feed == "scores":
            return ["id", "scored_at", "pd", *settings.attributes]
        if feed == "labels":
            return ["id", *label]
        return [*settings.variables, *label, *dict.fromkeys(name for family in settings.families for name in family)]

    def score(self, record: Record) -> Score:
        loan = self._id(record)
        scored_at = self._read(record, "scored_at", self._time)
        if scored_at is None:
            raise self._problem("scored_at", "is missing")
        return (
            loan,
            scored_at,
            self._read(record, "pd", read_pd),
            self._accepted(record),
            self._packed(record),
        )

    def label(self, record: Record) -> Label:
        loan = self._id(record)
        default, observed_at, defaulted_at = self._outcome(record)
        if default is None and not self._defaults_only:
            raise self._problem("default", "is missing")
        return loan, default is not False, observed_at, defaulted_at

    def reference_row(self, record: Record) -> ReferenceRow:
        default, observed_at, defaulted_at = self._outcome(record)
        if default is None and (defaulted_at is not None or (self._defaults_only and observed_at is not None)):
            default = True
        scored_at, pd = self._read(record, "scored_at", self._time), self._read(record, "pd", read_pd)
        return scored_at, pd, observed_at, defaulted_at, self._accepted(record), default, self._packed(record)

    def id_of(self, record: Record | None) -> str | None:
        """The id of an unusable event, if that much of it can be read."""
        try:
            return None if record is None else self._id(record)
        except Unusable:
            return None

    def _id(self, record: Record) -> str:
        try:
            if len(self._id_paths) == 1:
                return read_id(_lookup(record, self._id_paths[0]))
            parts = [read_id(_lookup(record, path)) for path in self._id_paths]
        except Unusable as error:
            raise Unusable(f"{' and '.join(self._id_paths)} {error}") from None
        return "|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts)

    def _accepted(self, record: Record) -> bool:
        return self._read(record, "accepted", read_flag) is not False

    def _outcome(self, record: Record) -> tuple[bool | None, int | None, int | None]:
        default = self._read(record, "default", read_flag)
        defaulted_at = None if default is False else self._read(record, "defaulted_at", self._time)
        return default, self._read(record, "observed_at", self._time), defaulted_at

    def _packed(self, record: Record) -> bytes:
        find = record.get if self._flat else partial(_lookup, record)
        try:
            values = list(map(read_attribute, map(find, self._attribute_paths)))
        except Unusable:  # once more, slowly, to name the field
            values = [self._read(record, name, read_attribute) for name in self._settings.attributes]
        while values and values[-1] is None:
            values.pop()
        return _encode_json(values)

    def _read(self, record: Record, name: str, reader: Callable[[Any], Read]) -> Read:
        path = self._path.get(name, name)
        try:
            return reader(record.get(path) if self._flat else _lookup(record, path))
        except Unusable as error:
            raise self._problem(name, str(error)) from None

    def _problem(self, name: str, what: str) -> Unusable:
        return Unusable(f"{self._path.get(name, name)} {what}")


def _lookup(record: Record, path: str) -> Any:
    """A field by its name, or by a dotted path into nested objects."""
    value: Any = record.get(path)
    if value is None and "." in path:
        value = record
        for key in path.split("."):
            value = value.get(key) if isinstance(value, dict) else None
    return value

"""Parsing one event's JSON, within the limits on size and nesting."""

import json
import re
from itertools import accumulate
from typing import Any

import msgspec

from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.limits import DEEPEST_NESTING, LARGEST_EVENT_BYTES

Record = dict[str, Any]

TOO_LARGE = f"the event is larger than the limit of {LARGEST_EVENT_BYTES:,} bytes"
TOO_DEEP = f"the event is nested deeper than the limit of {DEEPEST_NESTING} levels"
_decode = msgspec.json.Decoder().decode
_OPENING_BRACKET = ord("[")
_ALL_BUT_BRACKETS = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[^"\[\]{}]+', re.DOTALL)


def parse_json(payload: bytes) -> Any:
    if len(payload) > LARGEST_EVENT_BYTES:
        raise InvalidEvent(TOO_LARGE)
    # Nearly every event is one flat object, which needs no count of its brackets.
    if payload.rfind(b"{") > 0 or _OPENING_BRACKET in payload:
        _check_nesting(payload)
    try:
        return _decode(payload)
    except ValueError as error:
        try:  # Python's own encoder writes a missing number as NaN, which is not JSON but is common
            return json.loads(payload.decode("utf-8-sig", "surrogateescape"))
        except ValueError:
            raise InvalidEvent("the event is not valid JSON", detail=str(error)) from None


def as_record(parsed: Any) -> Record:
    if type(parsed) is not dict:
        raise InvalidEvent("the event is not a JSON object")
    return parsed


def _check_nesting(payload: bytes) -> None:
    if payload.count(b"{") + payload.count(b"[") > DEEPEST_NESTING:
        depths = accumulate(1 if bracket in b"{[" else -1 for bracket in _ALL_BUT_BRACKETS.sub(b"", payload))
        if any(depth > DEEPEST_NESTING for depth in depths):
            raise InvalidEvent(TOO_DEEP)

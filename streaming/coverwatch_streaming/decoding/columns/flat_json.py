"""Parsing many flat JSON objects at once."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from coverwatch_shared.limits import LARGEST_EVENT_BYTES
from coverwatch_streaming.decoding.columns.column import Column
from coverwatch_streaming.decoding.columns.records import RecordColumns, RecordList, Records

_decode_record = msgspec.json.Decoder(dict).decode


def parse_flat_records(payloads: list[Any]) -> Records | None:
    """Return what `parse_json` gives for each, or None unless each is a valid object with no other inside it."""
    with suppress(TypeError, ValueError, RecursionError):
        joined = b"".join(payloads)
        braces = np.count_nonzero(np.frombuffer(joined, np.uint8) == ord("{"))
        if b"[" not in joined and braces == len(payloads) and max(map(len, payloads)) <= LARGEST_EVENT_BYTES:
            return _as_table(payloads) or RecordList(list(map(_decode_record, payloads)))
    return None


def _as_table(payloads: list[bytes]) -> RecordColumns | None:
    """Parse objects that all have the same keys, which takes half the time of making a dict of each."""
    names = tuple(_decode_record(payloads[0]))
    with suppress(ValueError):
        cells = list(chain.from_iterable(map(msgspec.structs.astuple, map(_row_decoder(names), payloads))))
        if cells:
            return RecordColumns({name: Column(cells[at :: len(names)]) for at, name in enumerate(names)})
    return None


@lru_cache(maxsize=32)
def _row_decoder(names: tuple[str, ...]) -> Callable[[bytes], Any]:
    fields = {f"field{at}": name for at, name in enumerate(names)}
    row = msgspec.defstruct("Row", list(fields), rename=fields, forbid_unknown_fields=True, gc=False)
    return msgspec.json.Decoder(row).decode

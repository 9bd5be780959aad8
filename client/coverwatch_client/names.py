"""The names of segments, and which of their spellings are the same."""

import hashlib
import math
import re
import struct
from collections.abc import Sequence

from .amounts import LARGEST_NUMBER

MISSING = "(missing)"
# An entry of a Postgres index holds about 2,700 bytes.
_LONGEST_NAME_BYTES, _LONGEST_VALUE_BYTES, _BEGINNING_BYTES = 2400, 2000, 48
_SINGLE = struct.Struct("f")
_PLAIN_WORDS = {"false": "0", "true": "1", "inf": repr(LARGEST_NUMBER), "-inf": repr(-LARGEST_NUMBER)}
_SPELLED_IN_NAME = re.compile(r"(?<==)(?:true|false|-?inf|-?\d+\.\d+(?:e-\d+)?)(?=,|$)", re.ASCII)


def segment_name(fields: Sequence[str], words: Sequence[str]) -> str:
    """Return the name of the segment with these values. One that is too long to index has its values shortened."""
    name = _joined(fields, words)
    if len(name) <= _LONGEST_VALUE_BYTES // 4:
        return name
    name = _joined(fields, [_shortened(word, _LONGEST_VALUE_BYTES) for word in words])
    if len(name.encode()) > _LONGEST_NAME_BYTES:
        name = _joined(fields, [_shortened(word, 2 * _BEGINNING_BYTES) for word in words])
    return name


def _shortened(word: str, most_bytes: int) -> str:
    """Return a value of over `most_bytes` as its beginning and a hash, so that it stays apart from others."""
    raw = word.encode()
    if len(raw) <= most_bytes:
        return word
    return f"{raw[:_BEGINNING_BYTES].decode(errors='ignore')}...{hashlib.sha256(raw).hexdigest()[:12]}"


def _joined(fields: Sequence[str], words: Sequence[str]) -> str:
    if len(fields) > 1:  # a comma inside a value must not read as the next field
        words = [word.replace("\\", "\\\\").replace(",", "\\,") for word in words]
    return ",".join(f"{field}={word}" for field, word in zip(fields, words, strict=True)) or "all"


def name_key(segment: str) -> str:
    """Return what a segment's name has in common with its other spellings: `owner=true` is `owner=1`."""
    return _SPELLED_IN_NAME.sub(
        lambda found: _PLAIN_WORDS.get(found[0]) or f"{narrowed_number(float(found[0])):.15g}", segment
    )


def describe_number(number: float) -> str:
    return str(int(number)) if number.is_integer() and abs(number) < 2**53 else repr(number)


def narrowed_number(number: float) -> float:
    """Return a widened 32-bit float as its shortest decimal: 0.03500000014901161 is 0.035."""
    # Whole numbers and sixteenths are 32-bit floats in their own right.
    if not 1e-14 < abs(number) < 2**24 or _as_single(number) != number or not number * 16 % 1:
        return number
    magnitude = math.floor(math.log10(abs(number)))
    for digits in range(6, 10):
        scale = float(10 ** min(max(digits - 1 - magnitude, 0), 22))
        if _as_single(short := round(number * scale) / scale) == number:
            return short
    return number


def _as_single(number: float) -> float:
    return float(_SINGLE.unpack(_SINGLE.pack(number))[0])

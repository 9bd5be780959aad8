"""Reading single values. Each function returns the one canonical form, or says why it cannot."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import Any

from coverwatch_monitor.loans import Value

LONGEST_ID = 256
LONGEST_TEXT = 1000
_LARGEST_EXACT = 2**53
_LARGEST_NUMBER = 1e300
# Leading zeros make a code, such as a postcode, rather than a number.
_NUMBER = re.compile(r"[+-]?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{1,3})?", re.ASCII)
_WITH_COMMAS = re.compile(r"[+-]?(?:\d{1,3}(?:,\d{3})+(?:\.\d+)?|\d[\d.]*,\d+)", re.ASCII)
_WHOLE_WITH_POINT = re.compile(r"(0|-?[1-9]\d*)\.0", re.ASCII)
_FLAGS: dict[object, bool | None] = {
    **dict.fromkeys((1, "1", "true", "t", "yes", "y"), True),
    **dict.fromkeys((0, "0", "false", "f", "no", "n"), False),
    **dict.fromkeys((None, ""), None),
}


class Unusable(ValueError):
    """An event, or a value in it, cannot be used. The message is the reason that is stored with it."""


def quoted(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def read_id(value: Any) -> str:
    if type(value) is str:
        text = value.strip()
        if text.isalnum() and len(text) <= LONGEST_ID:
            return text
        if whole := _WHOLE_WITH_POINT.fullmatch(text):
            text = whole[1]
    elif type(value) is int:
        text = str(value) if value.bit_length() < 4 * LONGEST_ID else "9" * (LONGEST_ID + 1)
    elif type(value) is float and value.is_integer():
        if abs(value) >= _LARGEST_EXACT:
            raise Unusable(f"{value!r} has lost digits as a floating-point number: export ids as text")
        text = str(int(value))
    else:
        raise Unusable("is missing" if value is None else f"{quoted(value)} is neither text nor a whole number")
    if not text:
        raise Unusable("is missing")
    return _checked_text(text, LONGEST_ID)


def read_pd(value: Any) -> float:
    if type(value) is float and 0 <= value <= 1:
        return abs(value)  # minus zero is zero
    if is_blank(value):
        raise Unusable("is missing")
    try:
        if isinstance(value, bool):
            raise TypeError
        pd = float(value)
    except (TypeError, ValueError, OverflowError):
        raise Unusable(f"{quoted(value)} is not a number") from None
    if not 0 <= pd <= 1:
        raise Unusable(f"{quoted(value)} is not a probability from 0 to 1")
    return abs(pd)


def read_flag(value: Any) -> bool | None:
    try:
        return _FLAGS[value.strip().lower() if isinstance(value, str) else value]
    except (KeyError, TypeError):
        if isinstance(value, str) and _NUMBER.fullmatch(value.strip()) and float(value) in (0, 1):
            return float(value) == 1
        raise Unusable(f"{quoted(value)} is not 1 or 0, true or false, yes or no") from None


def read_attribute(value: Any) -> Value:
    """A segment or feature value: `36`, `"36"` and `36.0` are one value, and only a blank is missing."""
    kind = type(value)
    if kind is str:
        return _from_text(value)
    if kind is float:
        return _from_float(value)
    if kind is int:
        return value if -_LARGEST_EXACT < value < _LARGEST_EXACT else read_id(value)
    if kind is bool:
        return "true" if value else "false"
    if value is None:
        return None
    raise Unusable(f"{quoted(value)} is not a single value: map a dotted path to one under `fields`")


@lru_cache(maxsize=65_536)
def _from_text(value: str) -> Value:
    text = _checked_text(value.strip(), LONGEST_TEXT)
    if _NUMBER.fullmatch(text):
        number = float(text)
        # A long run of digits is a code, and a float would round it.
        return text if abs(number) >= _LARGEST_EXACT and text.lstrip("+-").isdigit() else _from_float(number)
    if _WITH_COMMAS.fullmatch(text):  # 6,600 could be either number, and as a category it would mislead
        raise Unusable(f"{quoted(text)} is a number with a comma: use a decimal point and no thousands separator")
    lowered = text.lower()
    if lowered in ("", "nan"):
        return None
    return lowered if lowered in ("true", "false") else unicodedata.normalize("NFC", text)


def _from_float(value: float) -> Value:
    if -_LARGEST_EXACT < value < _LARGEST_EXACT:
        return int(value) if value.is_integer() else value
    return None if math.isnan(value) else max(-_LARGEST_NUMBER, min(value, _LARGEST_NUMBER))


def _checked_text(text: str, longest: int) -> str:
    if len(text) > longest:
        raise Unusable(f"is longer than the limit of {longest:,} characters")
    if "\0" in text:
        raise Unusable("holds a NUL byte")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise Unusable("is not valid Unicode text (a lone surrogate, or bytes in another encoding)") from None
    return text

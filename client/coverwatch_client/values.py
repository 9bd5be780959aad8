"""Reading ids and the values of segments and features. Each has one canonical form, however it was written."""

import hashlib
import math
import re
import string
import unicodedata
from typing import Any

from .amounts import LARGEST_NUMBER, DecimalMark, read_amount
from .errors import InvalidEvent
from .limits import LONGEST_ID, LONGEST_TEXT
from .numerals import read_number

Value = str | int | float | None
# What databases and spreadsheets write for no value. They are never real values.
NULLS = frozenset(("", "nan", "null", "\\n", "#n/a", "<na>"))
# SAS has further missing values, to say why a number is missing.
SAS_MISSING = frozenset(f".{letter}" for letter in string.ascii_lowercase + "_")
# These mean no value only where a word cannot be meant: NA is also North America.
PLACEHOLDERS = NULLS | SAS_MISSING | {"na", "n/a", "n.a.", "none", "nat", ".", "-", "?"}
LARGEST_EXACT = 2**53
_HEAVIEST = 1e12
# The ids that `read_id` returns as they are.
PLAINEST_ID = "[0-9A-Za-z_-]{5,64}"
_WHOLE_WITH_POINT = re.compile(r"(0|-?[1-9]\d*)[.,]0", re.ASCII)
_DOTTED = re.compile(r"\d+\.\d+", re.ASCII)
_SCIENTIFIC = re.compile(r"\d[.,]\d+[eE]\+\d\d", re.ASCII)
_KEPT_AS_TEXT = re.compile(
    r"""="(.*)"|'(\d+|[=+@-].*)""", re.ASCII
)  # two ways to make a spreadsheet keep text as it is
_LOST_DIGITS = "has lost digits as a floating-point number: export ids as text"


def is_placeholder(value: Any) -> bool:
    """Return whether a value is blank or a marker such as NA. Use it only for fields without free text."""
    return value is None or value != value or (isinstance(value, str) and value.strip().lower() in PLACEHOLDERS)


def read_id(value: Any) -> str:
    """Return an id as text, or raise InvalidEvent if it is missing or has lost digits."""
    if type(value) is str:
        text = value.strip()
        if text.isalnum() and 4 < len(text) <= LONGEST_ID:
            return text
        if _SCIENTIFIC.fullmatch(text):
            raise InvalidEvent(_LOST_DIGITS, text)
        if inner := _WHOLE_WITH_POINT.fullmatch(text) or _KEPT_AS_TEXT.fullmatch(text):
            text = inner[inner.lastindex or 0]
    elif type(value) is int:
        text = str(value) if value.bit_length() < 4 * LONGEST_ID else "9" * (LONGEST_ID + 1)
    elif type(value) is float and value.is_integer():
        if abs(value) >= LARGEST_EXACT:
            raise InvalidEvent(_LOST_DIGITS, value)
        text = str(int(value))
    elif value is None:
        text = ""
    else:
        raise InvalidEvent("is neither text nor a whole number", value)
    if text.lower() in NULLS:
        raise InvalidEvent("is missing")
    return _checked_text(text, LONGEST_ID)


def id_hash(loan: str) -> bytes:
    """Return the hash that stands for an id where the id itself is not kept."""
    return hashlib.sha256(loan.encode()).digest()


def read_attribute(value: Any, decimal: DecimalMark | None = None) -> Value:
    """Return the canonical form of a feature's value. Beyond `read_name`, amounts such as `USD 41.70-` are numbers."""
    if type(value) is float:
        return _from_float(value)
    name = _from_text(value, decimal) if type(value) is str else read_name(value)
    return name if type(name) is not str or (amount := read_amount(name, decimal)) is None else _from_float(amount)


def read_name(value: Any, decimal: DecimalMark | None = None) -> Value:
    """Return the canonical form of a segment's value or a code: `36`, `"36"` and `36.0` are one value."""
    kind = type(value)
    if kind is str:
        return _from_text(value, decimal)
    if kind is float:
        return _from_float(value)
    if kind is int:
        return value if -LARGEST_EXACT < value < LARGEST_EXACT else read_id(value)
    if kind is bool:
        return "true" if value else "false"
    if value is None:
        return None
    raise InvalidEvent("is not a single value: map a dotted path to one under `fields`", value)


def word_of(value: Any) -> Value:
    """Normalise a word for comparison: ignore case, spacing, and whether a number is written as text."""
    word = read_name(value, ".")
    return " ".join(word.casefold().split()) if isinstance(word, str) else word


def read_text(value: Any, decimal: DecimalMark | None) -> str | None:
    """Return a name as text, so that `36` and `"36.0"` are both `"36"`, or None for a blank."""
    name = read_name(value, decimal)
    return None if name is None else str(name)


def read_quantity(value: Any, decimal: DecimalMark | None) -> float | None:
    """Return a number or an amount, or None for a blank."""
    number = None if is_placeholder(value) else read_attribute(value, decimal)
    if isinstance(number, str):
        raise InvalidEvent("is not a number: give one, or leave it blank", value)
    return None if number is None else float(number)


def read_weight(value: Any, decimal: DecimalMark | None) -> float:
    """Return the loans that a reference's row stands for, which may be none."""
    if is_placeholder(value):
        raise InvalidEvent(
            "is missing: give every row of the reference a weight, such as 1 for one that was not sampled"
        )
    weight = read_name(value, decimal)
    if not isinstance(weight, int | float):
        raise InvalidEvent("is not a number: give the loans that the row stands for", value)
    if weight < 0:
        raise InvalidEvent("is negative: give the loans that the row stands for, or 0 to leave it out", value)
    if weight and not 1 / _HEAVIEST <= weight <= _HEAVIEST:
        raise InvalidEvent(f"is out of range: give 0, or a weight from {1 / _HEAVIEST:g} to {_HEAVIEST:g}", value)
    return float(weight)


def read_count(value: Any, decimal: DecimalMark | None) -> float | None:
    """Return the days or months that a loan is behind, which may have leading zeros, or None for a blank."""
    count = None if is_placeholder(value) else read_attribute(value, decimal)
    if isinstance(count, str) and not (count.isascii() and count.isdigit()):
        raise InvalidEvent(
            "is not a number of days or months: map a column of bands to `status` instead, or list this word in "
            "input.default_values, good_values (closed) or open_values",
            value,
        )
    return None if count is None else float(count)


def read_version(value: Any, as_attribute: Value) -> Value:
    """Return a version as it was written, where reading it as a number would lose digits or depend on the dialect."""
    text = repr(value) if type(value) is float else value.strip() if type(value) is str else ""
    return text if as_attribute is not None and _DOTTED.fullmatch(text) else as_attribute


def _from_text(value: str, decimal: DecimalMark | None) -> Value:
    text = _checked_text(value.strip(), LONGEST_TEXT)
    if inner := text.startswith(("=", "'")) and _KEPT_AS_TEXT.fullmatch(text):
        text = inner[inner.lastindex or 0]
    if (number := read_number(text, decimal)) is not None:
        # A long run of digits is a code, and a float would round it.
        return text if abs(number) >= LARGEST_EXACT and text.lstrip("+-").isdigit() else _from_float(number)
    lowered = text.lower()
    if lowered in NULLS:
        return None
    return lowered if lowered in ("true", "false") else unicodedata.normalize("NFC", text.replace("\u00a0", " "))


def _from_float(value: float) -> Value:
    if -LARGEST_EXACT < value < LARGEST_EXACT:
        return int(value) if value.is_integer() else value
    return None if math.isnan(value) else max(-LARGEST_NUMBER, min(value, LARGEST_NUMBER))


def _checked_text(text: str, longest: int) -> str:
    if len(text) > longest:
        raise InvalidEvent(f"is longer than the limit of {longest:,} characters")
    if "\0" in text:
        raise InvalidEvent("holds a NUL byte")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InvalidEvent(
            "is not valid Unicode text: it has a lone surrogate, or bytes in another encoding (see input.encoding)"
        ) from None
    return text

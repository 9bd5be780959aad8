"""Parsing numbers as people and spreadsheets write them."""

import re

from .amounts import GROUPING, SPACES, DecimalMark, marks_of, number_of
from .errors import InvalidEvent

# Leading zeros make a code, such as a postcode, rather than a number.
PLAIN = re.compile(r"[+-]?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{1,3})?", re.ASCII)
# By decimal mark, the numbers that any parser of floats reads as `read_number` does.
PLAINEST = {mark: rf"-?(?:0|[1-9][0-9]{{0,14}})(?:[{mark}][0-9]{{1,30}})?" for mark in ".,"}
_CURRENCIES = "$\u20ac\u00a3\u00a5"
_DRESSED = re.compile(
    rf"(?P<bracket>\()?(?P<sign>[+\u2212-])?(?:[{_CURRENCIES}][{SPACES}]?(?P<late_sign>-)?)?"
    rf"(?P<digits>[\d.,{GROUPING}]{{0,60}}\d)(?:[eE](?P<exponent>[+-]?\d{{1,3}}))?"
    rf"[{SPACES}]?(?P<unit>[%{_CURRENCIES}])?(?(bracket)\))",
    re.ASCII,
)


def possible_marks(text: str) -> list[DecimalMark]:
    """Return the decimal marks under which a text is a number: both for 36 and for 6,600, and none for a word."""
    dressed = _DRESSED.fullmatch(text)
    return marks_of(dressed["digits"]) if dressed else []


def read_number(text: str, decimal: DecimalMark | None) -> float | None:
    """Parse a number, or return None if the text is not one. `decimal` applies only to ambiguous text."""
    if decimal != "," and PLAIN.fullmatch(text):
        return float(text)
    if not (dressed := _DRESSED.fullmatch(text)) or not (marks := marks_of(dressed["digits"])):
        return None
    digits, percent = dressed["digits"], dressed["unit"] == "%"
    if len(marks) == 1:
        mark = marks[0]
    elif percent:  # in a percentage, the separator is a decimal mark
        mark = "," if "," in digits else "."
    elif decimal is None and "," in digits:
        raise InvalidEvent('could have a decimal comma or a thousands comma: set input.decimal to "," or "."', text)
    else:
        mark = decimal or "."
    negative = bool(dressed["bracket"] or dressed["late_sign"] or dressed["sign"] not in (None, "+"))
    return number_of(digits, mark, negative=negative, exponent=int(dressed["exponent"] or 0) - 2 * percent)

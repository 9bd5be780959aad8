"""Numbers that are codes: applying the settings `categorical` and `special_values`, and proposing them."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.loans import TEXT_FLOOR, Loans, Value, describe_value, encode_column
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.amounts import LARGEST_NUMBER, read_amount
from coverwatch_shared.names import narrowed_number
from coverwatch_shared.values import PLACEHOLDERS

_NUMBER = re.compile(r"[+-]?(?:0|[1-9]\d{0,14})(?:\.\d+)?", re.ASCII)
_CODE_WORDS = """
    code cd id sic naics nace mcc zip zipcode postcode postal industry sector occupation branch region state county
    district country channel product purpose type category dealer merchant msa fips store broker profession education
"""
_QUANTITY_WORDS = """
    amount amt balance bal limit income salary term score year years month months day days age count num number n rate
    ratio value price payment
"""
# -9999, 99998, -8888 and 999999999, as bureaus and old systems write "no file" or "not known".
_SENTINEL = re.compile(r"-?([6-9])\1+\d|-([1-9])\2+", re.ASCII)
_FEWEST_ROWS, _FEWEST_FOR_SPIKES, _MOST_SPECIAL_VALUES = 50, 16, 10
# A value with this share leaves the others five deciles or fewer.
_CROWDING_SHARE = 0.5


class Coding(NamedTuple):
    """How to bin a feature: as categories, or as numbers beside some special values."""

    categorical: bool = False
    special_values: tuple[int | float, ...] = ()


def propose_coding(name: str, counts: Mapping[Value, int]) -> Coding:
    """Propose a feature's `categorical` and `special_values` from its name and from how often each value occurs."""
    numbers = {value: count for value, count in counts.items() if isinstance(value, int | float)}
    if len(numbers) < 3:
        return Coding()
    if _are_codes(name, numbers, [value for value in counts if isinstance(value, str)]):
        return Coding(categorical=True)
    if sum(numbers.values()) < _FEWEST_ROWS:
        return Coding()
    special = sentinels(numbers)
    rest = {value: count for value, count in numbers.items() if value not in special}
    commonest = max(rest, key=rest.__getitem__, default=0)
    if len(rest) > 3 and rest[commonest] >= _CROWDING_SHARE * sum(rest.values()):
        special.append(commonest)
    return Coding(special_values=tuple(sorted(special)))


def coded_column(settings: ModelSettings, loans: Loans, name: str) -> Floats:
    """Return a feature's column with its codes and special values as texts, which are added to `loans.texts`."""
    column, special = loans.fields[name], special_values(settings, name)
    if name in settings.categorical:
        distinct, position = np.unique(column, return_inverse=True)
        words = [_category(code, loans.texts, special) for code in distinct.tolist()]
        return encode_column(words, loans.texts)[position]
    for value, word in special.items():
        column = np.where(column == value, encode_column([word], loans.texts), column)
    return column


def special_values(settings: ModelSettings, name: str) -> dict[float, str]:
    """Return a feature's special values as its column holds them, each with the name of its bin."""
    return dict(map(_special, settings.special_values.get(name, ())))


@lru_cache(maxsize=1024)
def _special(given: str | float) -> tuple[float, str]:
    text = given.strip() if isinstance(given, str) else None
    number = float(given) if text is None or _NUMBER.fullmatch(text) else read_amount(text, None)
    texts: dict[float, str] = {}
    code = float(encode_column([text if number is None else narrowed_number(number)], texts)[0])
    return code, describe_value(code, texts)


def _category(code: float, texts: dict[float, str], special: dict[float, str]) -> str | None:
    if code < TEXT_FLOOR:
        return describe_value(code, texts)
    if math.isnan(code) or (texts[code].lower() in PLACEHOLDERS and code not in special):
        return None
    # Before the feature was declared categorical, such a text was stored as a number.
    if (number := read_amount(texts[code], None)) is not None:
        return describe_value(number, texts)
    return {"false": "0", "true": "1"}.get(texts[code], texts[code])


def _are_codes(name: str, numbers: Mapping[int | float, int], texts: list[str]) -> bool:
    words = set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower()))
    rows = sum(numbers.values())
    if not words.isdisjoint(_QUANTITY_WORDS.split()) or any(value % 1 for value in numbers):
        return False
    if not words.isdisjoint(_CODE_WORDS.split()):
        return True
    widths = {len(str(int(value))) for value in numbers}
    if len(widths) > 1:
        return False
    (width,) = widths
    if any(text.isdigit() and len(text) == width for text in texts):  # 02134 beside 90210
        return True
    # Codes recur, lie far apart and are not round.
    is_sparse = max(numbers) - min(numbers) > 10 * len(numbers)
    round_rows = sum(count for value, count in numbers.items() if value % 5 == 0)
    return width > 3 and is_sparse and 5 <= len(numbers) <= rows / 10 and round_rows < 0.8 * rows


def sentinels(numbers: Mapping[int | float, int]) -> list[int | float]:
    """Return the values that look like codes and lie well apart from the others."""
    negative = [value for value in numbers if value < 0]
    # A few negative whole numbers are codes, unless they mirror the positive ones.
    few_negative = len(negative) <= _MOST_SPECIAL_VALUES and (
        len(negative) <= len(numbers) / 4 or max(negative, default=0) < -len(negative) - 1
    )
    suspects = [
        value
        for value in numbers
        if value % 1 == 0 and (_SENTINEL.fullmatch(str(int(value))) or (value < 0 and few_negative))
    ]
    suspects += [value for value in _far_spikes(numbers) if value not in suspects]
    if not (rest := numbers.keys() - suspects):
        return []
    low, high = min(rest), max(rest)
    found = [
        value
        for value in suspects
        if numbers[value] > 1 and (value < 0 <= low or value < 2 * low < 0 or value > max(1.1 * high, 0))
    ]
    return sorted(found, key=lambda value: -numbers[value])[:_MOST_SPECIAL_VALUES]


def _far_spikes(numbers: Mapping[int | float, int]) -> list[int | float]:
    """Return the lowest and the highest value, if common and far from all others, as 365243 days of employment are."""
    if len(ordered := sorted(value for value in numbers if abs(value) < LARGEST_NUMBER)) < _FEWEST_FOR_SPIKES:
        return []
    span, fewest = ordered[-2] - ordered[1], max(5, 0.01 * sum(numbers.values()))
    ends = (ordered[0], ordered[1]), (ordered[-1], ordered[-2])
    return [end for end, beside in ends if end and abs(end - beside) > 10 * span and numbers[end] >= fewest]

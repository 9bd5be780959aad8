"""Finding the numbers that are codes and not quantities."""

import re

from coverwatch.onboarding import column_names
from coverwatch.onboarding.profile import ColumnProfile

_MOST_CODES, _MOST_CATEGORIES = 8, 2000
# Such as 99, 996, 8888 and 99999.99.
_NINES = re.compile(r"9+[4-9](\.9+)?|8{2,}|7{3,}")
_SPIKE_SHARE, _SPIKE_ROWS = 0.01, 5


def is_categorical(column: ColumnProfile) -> bool:
    """Return whether a column's whole numbers name things, as an industry's or a branch's do."""
    if not column_names.CODE.search(column.words) or column_names.MEASURE.search(column.words):
        return False
    is_few = 2 < len(column.numbers) <= _MOST_CATEGORIES and column.uniqueness < 0.5
    return is_few and all(map(_is_whole, column.numbers))


def special_values(column: ColumnProfile) -> list[float]:
    """Return the codes among a column's quantities, such as -9 for no file or 999 for unknown."""
    numbers = column.numbers
    low = _low_codes(column)
    high = _far_codes(column, [number for number in numbers if number not in low], 1)
    # A long run of nines may lie among real amounts.
    inner = [one for one in numbers if abs(one) > 999 and set(str(one)) <= set("-9.") and _is_spike(column, one)]
    codes = sorted({*low, *high, *inner})
    return codes if len(numbers) - len(codes) > 2 else []


def _low_codes(column: ColumnProfile) -> list[float]:
    negative = [number for number in column.numbers if number < 0]
    # A change of -3, -2 or -1 is a quantity.
    if len(negative) <= _MOST_CODES and negative[-3:] != [-3, -2, -1] and all(map(_is_whole, negative)):
        return [number for number in negative if column.counts[number] > 1 or _NINES.fullmatch(str(-number))]
    return [-number for number in _far_codes(column, [-number for number in reversed(column.numbers)], -1)]


def _far_codes(column: ColumnProfile, numbers: list[float], sign: int) -> list[float]:
    """Return the last of some ascending numbers, if they stand apart from the rest and look like codes."""
    for count in range(min(_MOST_CODES, len(numbers) - 2), 0, -1):
        top, last = numbers[-count:], numbers[-count - 1]
        gap, span = top[0] - last, last - numbers[0]
        is_apart = gap > max(0.2 * span, 2)
        is_far = gap > 10 * span and len(numbers) > 2 * _MOST_CODES
        if is_apart and all(_NINES.fullmatch(str(one)) or (is_far and _is_spike(column, sign * one)) for one in top):
            return top
    return []


def _is_spike(column: ColumnProfile, number: float) -> bool:
    total = column.counts.total()
    return column.counts[number] >= max(_SPIKE_ROWS, _SPIKE_SHARE * total, 5 * total / len(column.counts))


def _is_whole(number: float) -> bool:
    return float(number).is_integer()

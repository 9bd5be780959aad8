"""Which stored values are one value in two spellings.

The ledger keeps a value as it came. These rules apply when it is read and compared, so they hold for every format and
feed, and for what an earlier release stored.
"""

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.loans import TEXT_FLOOR, encode_column
from coverwatch_monitor.settings.input import DecimalMark
from coverwatch_shared.amounts import read_amount
from coverwatch_shared.values import PLACEHOLDERS, SAS_MISSING


def _codes_of(words: frozenset[str]) -> Floats:
    return np.unique(encode_column([form for word in words for form in (word, word.upper(), word.title())], {}))


PLACEHOLDER_CODES, SAS_MISSING_CODES = _codes_of(PLACEHOLDERS | {"NaT"}), _codes_of(SAS_MISSING)
FLAG_CODES = encode_column(["false", "true"], {})
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])


def narrowed(values: Floats) -> Floats:
    """Return the values with each widened 32-bit float as its shortest decimal: 0.03500000014901161 is 0.035."""
    with np.errstate(over="ignore", invalid="ignore"):
        single = values.astype(np.float32)
        # Whole numbers and sixteenths are 32-bit floats in their own right.
        at = np.flatnonzero((single == values) & (np.rint(values * 16) != values * 16))
    if not len(at := at[np.abs(values[at]) > 1e-14]):
        return values
    values, magnitude = values.copy(), np.floor(np.log10(np.abs(values[at]))).astype(np.int64)
    for digits in range(6, 10):
        scale = _POWERS_OF_TEN[np.clip(digits - 1 - magnitude, 0, 22)]
        short = np.rint(values[at] * scale) / scale
        fits = short.astype(np.float32) == single[at]
        values[at[fits]] = short[fits]
        at, magnitude = at[~fits], magnitude[~fits]
    return values


def slack(values: Floats) -> Floats:
    """Return how far from each value a copy can lie after it, or one minus it, has been a 32-bit float.

    It stays below a cent, and far below the value.
    """
    size = np.abs(values)
    return np.minimum(np.maximum(size, 0.5) * 2.0**-23, np.minimum(size / 1000, 0.004))


def with_amounts_read(column: Floats, texts: dict[float, str], decimal: DecimalMark | None) -> Floats:
    """Return a feature's column with numbers in place of any amounts that were stored as text, else the same array."""
    if not (is_text := column >= TEXT_FLOOR).any():
        return column
    codes = np.unique(column[is_text])
    numbers = [read_amount(texts[code], decimal) for code in codes.tolist()]
    if numbers.count(None) == len(numbers):
        return column
    read = np.array([code if number is None else number for code, number in zip(codes, numbers, strict=True)])
    column = column.copy()
    column[is_text] = read[np.searchsorted(codes, column[is_text])]
    return column


def in_one_spelling(column: Floats, kept: Floats | None = None) -> Floats:
    """Return a reference's column with each value in one spelling.

    Beside numbers, flags are 0 and 1, and placeholders are missing unless there are other texts than the `kept` ones.
    Numbers that recur within each other's slack are one.
    """
    is_number = np.abs(column) < TEXT_FLOOR
    if not is_number.any():
        return column
    column = column.copy()
    numbers = np.sort(column[is_number])
    if len(repeats := numbers[1:][numbers[1:] == numbers[:-1]]) > 1:
        common = np.unique(repeats)
        is_twin = np.append(False, common[1:] - common[:-1] <= slack(common[1:]))
        if is_twin.any():
            at, firsts = np.isin(column, common[is_twin]), common[~is_twin]
            column[at] = firsts[np.searchsorted(firsts, column[at]) - 1]
    if not (column >= TEXT_FLOOR).any():
        return column
    for number, code in enumerate(FLAG_CODES):
        column[column == code] = number
    is_text = (column >= TEXT_FLOOR) & ~np.isin(column, () if kept is None else kept)
    if is_text.any() and np.isin(column[is_text], PLACEHOLDER_CODES).all():
        column[is_text] = np.nan
    return column

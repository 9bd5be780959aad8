"""Finding the fields that give away the outcome, and so were filled in after scoring."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from coverwatch.onboarding.conventions import label_choices
from coverwatch.onboarding.profile import ColumnProfile, Profile
from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.settings.input import DecimalMark, InputFormat
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.values import is_placeholder, read_attribute
from coverwatch_streaming.decoding.parsers.vocabulary import LabelValue, label_words

_MOST_ROWS, _MOST_VALUES, _BANDS = 50_000, 200, 10
# No applicant is this sure to default.
_NEARLY_ALL, _FEWEST_LOANS = 0.98, 30
# Nor does anything that is known beforehand multiply the odds of default by so much, among loans of like score.
_ODDS_RATIO, _LOWEST_RATE = 20, 0.25


def revealing_columns(described: Profile, labels: Profile) -> set[str]:
    """Return the paths of the columns that tell the defaults apart too well. `labels` may be the same table."""
    known = [(row, outcome) for row, outcome in enumerate(_outcomes(described, labels)) if outcome is not None]
    known = known[:: 1 + len(known) // _MOST_ROWS]
    rows, defaulted = [row for row, _ in known], np.array([outcome for _, outcome in known], bool)
    if defaulted.all() or not defaulted.any():
        return set()
    bands = _score_bands(described.found.get("pd"), rows)
    return {
        path
        for path, column in described.columns.items()
        if any(_tells(group, defaulted, bands) for group in _groups(column, rows))
    }


def _groups(column: ColumnProfile, rows: list[int]) -> Iterator[Bools]:
    """Yield the ways in which a column picks out loans: by a value, by having one, and by a threshold."""
    codes, values = _coded(column, rows)
    if len(values) <= _MOST_VALUES:
        yield from (codes == code for code in range(len(values)))
    blank = np.array([is_placeholder(value) for value in values])[codes]
    yield from (blank, ~blank)
    if column.numbers and not np.isnan(numbers := _as_numbers(values, column.decimal)[codes]).all():
        for limit in {0, *np.nanquantile(numbers, [0.01, 0.02, *np.arange(0.05, 1, 0.05), 0.98, 0.99], method="lower")}:
            yield from (numbers > limit, numbers <= limit)


def _tells(group: Bools, defaulted: Bools, bands: Ints) -> bool:
    """Return whether a group of loans defaulted far too often beside the others, and the score does not explain it."""
    bad = np.count_nonzero(group & defaulted)
    good = np.count_nonzero(group) - bad
    if not bad or bad < _LOWEST_RATE * (bad + good):
        return False
    cells = np.array([bad, good, np.count_nonzero(defaulted) - bad, np.count_nonzero(~defaulted) - good]) + 0.5
    lowest_ratio = cells[0] * cells[3] / (cells[1] * cells[2]) * np.exp(-2 * np.sqrt((1 / cells).sum()))
    if lowest_ratio < _ODDS_RATIO and bad < max(_FEWEST_LOANS, _NEARLY_ALL * (bad + good)):
        return False
    # Mantel and Haenszel's odds ratio within the bands.
    tables = np.bincount(4 * bands + 2 * group + defaulted, minlength=4 * (bands.max() + 1)).reshape(-1, 4)
    sizes = np.maximum(tables.sum(axis=1), 1)
    agreeing, opposed = (tables[:, 0] * tables[:, 3] / sizes).sum(), (tables[:, 1] * tables[:, 2] / sizes).sum()
    return bool(agreeing > _ODDS_RATIO / 2 * max(opposed, 0.1))


def _score_bands(score: ColumnProfile | None, rows: list[int]) -> Ints:
    """Return each loan's grade, or its decile of the score."""
    if score is None:
        return np.zeros(len(rows), np.int64)
    codes, values = _coded(score, rows)
    if not score.numbers:
        return codes
    numbers = np.nan_to_num(_as_numbers(values, score.decimal)[codes])
    return np.searchsorted(np.quantile(numbers, np.arange(1, _BANDS) / _BANDS), numbers)


def _coded(column: ColumnProfile, rows: list[int]) -> tuple[Ints, list[Any]]:
    """Return each row's position among the column's distinct values, and those values."""
    seen: dict[Any, int] = {}
    cells = (None if isinstance(cell := column.raw[row], list | dict) else cell for row in rows)
    return np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.int64), list(seen)


def _as_numbers(values: list[Any], decimal: DecimalMark) -> Floats:
    def number(value: Any) -> float:
        try:
            read = read_attribute(value, decimal)
        except InvalidEvent:
            return np.nan
        return read if isinstance(read, int | float) else np.nan

    return np.array([number(value) for value in values], np.float64)


def _outcomes(described: Profile, labels: Profile) -> list[bool | None]:
    """Return whether each of the described loans defaulted, as far as the sample of labels tells."""
    defaulted = _row_outcomes(labels)
    if described.columns is labels.columns:
        return defaulted
    if "id" not in described.found or "id" not in labels.found:
        return []
    ids = list(map(str, labels.found["id"].raw))
    by_id = {loan: False for loan, outcome in zip(ids, defaulted, strict=True) if outcome is False}
    silence = None if by_id or labels.stride > 1 else False  # a list of defaults
    by_id |= {loan: True for loan, outcome in zip(ids, defaulted, strict=True) if outcome}
    return [by_id.get(str(loan), silence) for loan in described.found["id"].raw]


def _row_outcomes(labels: Profile) -> list[bool | None]:
    """Return whether each row of labels tells of a default, read as it is proposed to be. An open loan has none."""
    if (flag := labels.found.get("default")) is None:
        if dates := labels.found.get("defaulted_at"):
            return [not is_placeholder(value) for value in dates.raw]
        return [None] * len(next(iter(labels.columns.values())).raw)
    words = label_words(InputFormat(**{choice.key: choice.value for choice in label_choices(flag, False)}))

    def is_default(value: Any) -> bool | None:
        try:
            meaning = words.read(value)
        except InvalidEvent:
            return None
        return None if meaning is None else meaning is LabelValue.DEFAULT

    return list(map(is_default, flag.raw))

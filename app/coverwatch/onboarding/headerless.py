"""Naming the columns of a file that has no header, by their values."""

import re
from collections.abc import Callable

from coverwatch.onboarding.outcome_words import has_outcome_words, is_flag
from coverwatch.onboarding.profile import ColumnProfile, Profile

_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(\d\d)?")
_ID = re.compile(r"(?=.*\d)[\w-]+")
_FEWEST_IDS, _FEWEST_POINTS, _FEWEST_ROWS_OF_AN_ID = 5, 10, 1.5


def name_columns(profile: Profile, has_labels: bool) -> None:
    """Rename the columns that the user named, and those whose values show a built-in field. The rest keep a number."""
    names = {path: name for name, path in profile.named.items()}

    def take(name: str, fits: Callable[[ColumnProfile], bool], *instead_of: str) -> ColumnProfile | None:
        if not {name, *instead_of} & set(names.values()):
            free = (column for path, column in profile.columns.items() if path not in names and column.counts)
            names.update({column.path: name for column in [next(filter(fits, free), None)] if column})
        return next((profile.columns[path] for path in names if names[path] == name), None)

    take("date", _is_date, "scored_at", "observed_at")
    take("id", lambda column: _could_be_id(column) and not column.numbers)
    take("id", lambda column: _could_be_id(column) and column.uniqueness > 0.98 and not _are_points(column))
    ids = take("id", lambda column: _could_be_id(column) and column is next(iter(profile.columns.values())))
    take("pd", _are_probabilities)
    take("score", _are_points, "pd")
    if has_labels:
        take("status", has_outcome_words, "default")
        if ids is not None and ids.uniqueness < 1 / _FEWEST_ROWS_OF_AN_ID:
            take("delinquency", _are_arrears, "days_past_due")
        last = list(profile.columns.values())[-1]
        take("default", lambda column: column is last and is_flag(column), "status", "delinquency")
    for path, column in profile.columns.items():
        column.path = names.get(path, path)
    profile.columns = {column.path: column for column in profile.columns.values()}
    profile.named = {name: name for name in profile.named}
    profile.header = tuple(names.get(name, name) for name in profile.header)


def _is_date(column: ColumnProfile) -> bool:
    are_dates = all(_COMPACT_DATE.fullmatch(str(number)) for number in column.numbers)
    return column.filled > 0.9 and are_dates and column.holds_times


def _could_be_id(column: ColumnProfile) -> bool:
    shaped = sum(count for value, count in column.counts.items() if _ID.fullmatch(str(value)))
    is_many = len(column.counts) >= max(_FEWEST_IDS, min(50, len(column.raw) / 30))
    return shaped > 0.9 * len(column.raw) and is_many and _is_whole(column) and not _is_date(column)


def _are_probabilities(column: ColumnProfile) -> bool:
    return column.share(lambda number: 0 < number < 1) > 0.9 and column.share(lambda number: number < 0.3) > 0.5


def _are_points(column: ColumnProfile) -> bool:
    return len(column.numbers) >= _FEWEST_POINTS and column.share(lambda number: 400 <= number < 1000) > 0.8


def _are_arrears(column: ColumnProfile) -> bool:
    return len(column.numbers) > 2 and _is_whole(column) and column.share(lambda number: number == 0) > 0.5


def _is_whole(column: ColumnProfile) -> bool:
    return all(isinstance(number, int) for number in column.numbers)

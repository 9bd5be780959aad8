"""Proposing how to read the column of PDs: which it is, its unit, and its values that mean no score."""

import re
from collections.abc import Iterator
from dataclasses import replace

from coverwatch.onboarding.choices import MOST_DEFAULTS, Choice
from coverwatch.onboarding.column_names import PROBABILITY
from coverwatch.onboarding.matching import has_percent_signs, likely_pds
from coverwatch.onboarding.outcome_words import named_side
from coverwatch.onboarding.profile import ColumnProfile, Profile
from coverwatch_monitor.checks.headers import fits_horizon, months_of, unit_of
from coverwatch_monitor.data.loans import Value
from coverwatch_monitor.data.values.codes import sentinels
from coverwatch_streaming.decoding.debezium import PADDED_BASE64
from coverwatch_streaming.decoding.parsers.vocabulary import LabelValue

_NO_SCORE_WORDS = re.compile(
    r"n[./]?r\.?|wr|wd|withdrawn|ns"
    r"|(not|un|non?)[ _-]?(rated|rating|scored?|scorable|scoreable|graded?|hit|file)|thin.?file"
)
_NINES = (98, 99, 99.9, 99.99)
_MOST_CODES, _LOWEST_POINTS = 5, 100


def choose_for_horizon(profile: Profile, months: float) -> None:
    """Of several PDs, take the one whose name gives the model's horizon, and else one that names no other."""
    if "pd" not in profile.found or "pd" in profile.named:
        return

    def misfit(column: ColumnProfile) -> int:
        return 1 if (named := months_of(column.path)) is None else 0 if fits_horizon(named, months) else 2

    others = [
        one
        for one in likely_pds(list(profile.columns.values()))
        if one.numbers and (PROBABILITY.search(one.words) or unit_of(one.path))
    ]
    if profile.found["pd"] in others:
        profile.found["pd"] = min([profile.found["pd"], *others], key=misfit)


def set_no_scores_apart(profile: Profile) -> list[Value]:
    """Blank the values that mean no score in the profile's column of PDs, and return them."""
    if (column := profile.found.get("pd")) is None:
        return []
    codes: list[Value] = [text for text in column.values if _NO_SCORE_WORDS.fullmatch(str(text).casefold())]
    codes += _numeric_codes(column)
    if codes:
        is_code = {cell: bool(ColumnProfile("", [cell], column.decimal).counts.keys() & codes) for cell in column.cells}
        raw = [None if isinstance(cell, list | dict) or is_code.get(cell) else cell for cell in column.raw]
        profile.found["pd"] = replace(column, raw=raw)
    return codes


def _numeric_codes(column: ColumnProfile) -> list[int | float]:
    """Return the recurring numbers that lie far from the ordinary scores."""
    codes = sentinels({number: column.counts[number] for number in column.numbers})
    rest = [number for number in column.numbers if number not in codes]
    if len(rest) > 2 and rest[-1] in _NINES and rest[-1] > 2 * rest[-2]:
        codes.append(rest.pop())
    # Bureaus give single digits as reasons for no score, beside points in the hundreds.
    low = [number for number in rest if number < _LOWEST_POINTS]
    if len(low) <= _MOST_CODES < len(rest) - len(low) and all(number in range(10) for number in low):
        codes += low
    return sorted(code for code in codes if column.counts[code] > 1)


def no_score_choices(column: ColumnProfile, codes: list[Value]) -> Iterator[Choice]:
    if codes:
        comment = f"In {column.path}, these seem to mean no score: {', '.join(map(str, codes))}. They are only counted."
        yield Choice("no_score_values", codes, comment, True)


def unit_choices(column: ColumnProfile) -> Iterator[Choice]:
    """Propose `pd_scale` for a column that needs no fitted scale, by its name and else by its values."""
    if not column.numbers:
        if any(PADDED_BASE64.fullmatch(text) for text in column.texts):
            comment = "The PD is a decimal sent without its schema: give its digits after the point, and any feature's."
            yield Choice("decimal_scales", {column.path: 4}, comment, True, False)
        return
    unit = unit_of(column.path) or _unit_of_values(column)
    half = {None: MOST_DEFAULTS, "percent": 100 * MOST_DEFAULTS, "basis_points": 10_000, "log_odds": 0}[unit]
    is_repayment = named_side(column) is LabelValue.GOOD or column.share(lambda number: number > half) > 0.5
    where = f"{column.path} runs from {column.numbers[0]:g} to {column.numbers[-1]:g}"
    if is_repayment and unit != "basis_points":
        name = f"repayment_{unit}" if unit else "repayment"
        yield Choice("pd_scale", name, f"{where}, and looks like a probability of repayment.", True)
    elif unit is not None:
        words = {"percent": "a percentage", "basis_points": "basis points", "log_odds": "log odds of default"}[unit]
        yield Choice(
            "pd_scale", unit, f"{where}, {'and its name says' if unit_of(column.path) else 'like'} {words}.", True
        )


def _unit_of_values(column: ColumnProfile) -> str | None:
    if has_percent_signs(column):
        return None
    if column.has_log_odds:
        return "log_odds"
    if column.share(lambda number: 100 < number <= 10_000) > 0.03:
        return "basis_points"
    # A few bad cells above 1 do not make percentages.
    above_one = [number for number in column.numbers if 1 < number <= 100]
    return "percent" if len(above_one) > 1 and column.share(lambda number: 1 < number <= 100) > 0.03 else None

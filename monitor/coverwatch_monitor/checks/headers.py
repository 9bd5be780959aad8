"""What a column's name says of its values: their unit, their horizon, their currency, or whose loans they are."""

import math
import re
from collections.abc import Iterable
from typing import Literal

Unit = Literal["percent", "basis_points", "log_odds"]
LIFETIME = math.inf

_UNITS: dict[Unit, re.Pattern[str]] = {
    "basis_points": re.compile(r"(^|_)(pd)?(bps?|basis_?points?)(_|$)|\u2031"),
    "percent": re.compile(r"%|pct|per_?cent(?!ile)|prozent|(^|_)perc(_|$)"),
    "log_odds": re.compile(r"logit|(log|ln)_?odds|(^|_)(raw_)?margin(_|$)"),
}
_LIFETIME = re.compile(r"life_?time|(^|_)(life|lt|ltpd|pdlt|lpd)(_|$)|to_maturity")
_SPAN = re.compile(r"(?<!\d)(\d{1,3}|one|twelve)_?(m|mo|mths?|months?|y|yrs?|years?)(?![a-oq-z])")
_BARE_MONTHS = re.compile(r"(^|_)pd_?(6|12|18|24|36|48|60)(_|$)")
_CURRENCY = re.compile(
    r"((loan|account|contract|exposure|amount|iso)_)?(currency|ccy|curr)(_?(code|cd|iso))?|w.?e?hrung|devise"
)
_ONE_CURRENCY = ("eur", "usd", "gbp", "chf", "base", "reporting", "converted")
_OWNER = re.compile(
    r"(bank|lender|originator|institution|(legal_?|booking_?)?entity|subsidiary|tenant|source_?system)"
    r"(_?(id|no|nr|number|code|name))?"
)


def snake_case(name: str) -> str:
    return re.sub(r"\W+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)).strip("_").lower()


def unit_of(name: str) -> Unit | None:
    """Return the unit that the name of a column of PDs gives, as `PD (%)` and `pd_bps` do."""
    words = snake_case(name) + "".join(sign for sign in "%\u2031" if sign in name)
    return next((unit for unit, pattern in _UNITS.items() if pattern.search(words)), None)


def months_of(name: str) -> float | None:
    """Return the horizon that the name of a column of PDs gives, in months, as `pd_12m` and `lifetime_pd` do."""
    words = snake_case(name)
    if _LIFETIME.search(words):
        return LIFETIME
    if found := _SPAN.search(words):
        return int({"one": 1, "twelve": 12}.get(found[1], found[1])) * (12 if found[2][0] == "y" else 1)
    return int(found[2]) if (found := _BARE_MONTHS.search(words)) else None


def fits_horizon(months: float, horizon_months: float) -> bool:
    return abs(months - horizon_months) <= 0.5


def names_currency(name: str) -> bool:
    return bool(_CURRENCY.fullmatch(snake_case(name.rpartition(".")[2])))


def is_converted(name: str, currencies: Iterable[str]) -> bool:
    """Return whether the name of a column of amounts gives one currency for all of them, as `exposure_eur` does."""
    return not {*map(str.lower, currencies), *_ONE_CURRENCY}.isdisjoint(snake_case(name).split("_"))


def names_owner(name: str) -> bool:
    """Return whether a column says which lender or system a loan belongs to."""
    return bool(_OWNER.fullmatch(snake_case(name.rpartition(".")[2])))

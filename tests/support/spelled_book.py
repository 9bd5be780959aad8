"""One seeded book, and the ways in which each of its fields can be spelled."""

import math
from datetime import datetime, timedelta
from functools import cache

import numpy as np

SETTINGS = {
    **{"horizon": "14d", "grace": "1d", "period": "week", "min_reference": 200, "segments": ["term"]},
    "features": ["amount", "ratio", "owner"],
    "fields": {"default": "bad"},  # Stata reserves the word
}
_MONDAY = datetime.fromisoformat("2021-01-04")
_COMMAS = str.maketrans(",.", ".,")


def _widened(number):
    return float(np.float32(number))


def _or_missing(write, missing):
    return lambda value: missing if value is None else write(value)


_FLAG = [int, bool, float, lambda flag: str(bool(flag)).upper()]
_TIME = [
    datetime.isoformat,
    lambda at: at,
    lambda at: int(f"{at:%Y%m%d}"),
    lambda at: f"{at:%d%b%Y}".upper(),
    lambda at: (at - _MONDAY) // timedelta(milliseconds=1) + 1_609_718_400_000,
]
# The first of each is the plain one.
SPELLINGS = {
    "pd": [float, _widened, lambda pd: repr(_widened(pd)), lambda pd: f"{pd:.2%}", lambda pd: f"{pd:e}"],
    "term": [int, float, str, lambda term: f"{term}.0"],
    "amount": [
        float,
        _widened,
        lambda amount: f"USD {amount:,.2f}",
        lambda amount: f"{amount:,.2f} kr".translate(_COMMAS),
        lambda amount: f"{abs(amount):,.2f}{'-' * (amount < 0)}",
        lambda amount: f"$({-amount:,.2f})" if amount < 0 else f"${amount:,.2f}",
        lambda amount: f"{amount:012.2f}",
    ],
    "ratio": [
        _or_missing(float, None),
        _or_missing(_widened, None),
        _or_missing(str, "NA"),
        _or_missing(lambda ratio: str(ratio).replace("inf", "Infinity"), ".A"),
        _or_missing(str, "NULL"),
    ],
    "owner": _FLAG,
    "bad": [*_FLAG, lambda flag: "Yes" if flag else "no"],
    "scored_at": _TIME,
    "observed_at": _TIME,
    "defaulted_at": [
        _or_missing(_TIME[0], None),
        _or_missing(_TIME[0], "9999-12-31"),
        _or_missing(_TIME[2], 99991231),
        _or_missing(_TIME[3], "31DEC9999"),
    ],
}


def _loans(count, days, seed):
    draw = np.random.default_rng(seed)
    for number in range(count):
        at = _MONDAY + timedelta(days=number * days // count)
        pd = float(draw.choice([0.012, 0.035, 0.11, 0.27]))
        default, kind = int(draw.random() < pd), draw.random()
        yield {
            "id": f"L{number:05}",
            "scored_at": at,
            "pd": pd,
            "term": int(draw.choice([36, 60])),
            "amount": round(float(draw.normal(3000, 2500)), 2),
            "ratio": math.inf if kind < 0.08 else None if kind < 0.2 else round(float(draw.lognormal()), 2),
            "owner": int(draw.random() < 0.4),
            "bad": default,
            "observed_at": at + timedelta(days=7 if default else 14),
            "defaulted_at": at + timedelta(days=7) if default else None,
        }


@cache
def book(weeks):
    """The rows of each feed. Nothing changes in it, and its PDs are on a master scale."""
    loans, label = list(_loans(100 * weeks, 7 * weeks, seed=1)), ("bad", "observed_at", "defaulted_at")
    feeds = {
        "reference": (_loans(500, 1, seed=2), ("pd", "term", "amount", "ratio", "owner", "bad")),
        "scores": (loans, [name for name in loans[0] if name not in label]),
        "labels": (loans, ("id", *label)),
    }
    return {feed: [{name: row[name] for name in names} for row in rows] for feed, (rows, names) in feeds.items()}


def spelled(rows, choice):
    """The rows with each field in the spelling that `choice` numbers, counting round and round, or else plain."""
    write = {name: forms[choice.get(name, 0) % len(forms)] for name, forms in SPELLINGS.items()}
    return [{name: write.get(name, str)(value) for name, value in row.items()} for row in rows]

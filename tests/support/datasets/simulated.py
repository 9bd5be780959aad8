"""Seeded books with the habits of real exports. Every value is text, as it is in a CSV file."""

from datetime import date, timedelta
from functools import cache

import numpy as np
from scipy.special import expit

from tests.support.books import SmallBook, day

PURPOSES = ["car", "credit_card", "debt_consolidation", "other"]


@cache
def instalment_loans(count=1200):
    """The loans of 2010 and 2011, with the two years before as the reference.

    They have dates to the month, 20 distinct PDs, a few missing features, and defaults that are reported before the
    horizon. Loans of 60 months, which the reference lacks, begin in May 2010.
    """
    earlier, loans = _instalment_loans(1200, 2008), _instalment_loans(count, 2010)
    settings = {"reference": "reference.jsonl", "horizon": "365d", "period": "month", "min_reference": 100}
    settings |= {"segments": ["grade", "term"], "features": ["term", "purpose", "annual_inc", "revol_util"]}
    return SmallBook(
        settings,
        [score | {name: label[name] for name in ("default", "defaulted_at")} for score, label in earlier],
        [score for score, _ in loans],
        sorted((label for _, label in loans), key=lambda label: label["observed_at"]),
    )


def _instalment_loans(count, first_year):
    random, loans = np.random.default_rng(first_year), []

    def first_of(month):
        return date(first_year + month // 12, month % 12 + 1, 1)

    for number in range(count):
        month, step = number * 24 // count, int(random.integers(20))
        loan, pd, scored_at = f"L{first_year % 100 + 10}{number:04}", round(0.0153 * 1.16**step, 4), first_of(month)
        score = {
            "id": loan,
            "scored_at": str(scored_at),
            "pd": str(pd),
            "grade": "ABCD"[step // 5],
            "term": "60" if random.random() < 0.3 and scored_at >= date(2010, 5, 1) else "36",
            "purpose": PURPOSES[random.integers(4)],
            "loan_amnt": str(25 * random.integers(40, 1400)),
            "annual_inc": str(round(random.lognormal(11, 0.5), 0)),
            "dti": str(round(random.uniform(0, 30), 2)),
            "revol_util": "" if number % 50 == 7 else str(round(random.random(), 3)),
        }
        defaulted_at = str(first_of(month + int(random.integers(4, 12)))) if random.random() < pd else ""
        label = {"id": loan, "default": "1" if defaulted_at else "0"}
        label |= {"observed_at": defaulted_at or str(scored_at + timedelta(days=365)), "defaulted_at": defaulted_at}
        loans.append((score, label))
    return loans


@cache
def card_holders():
    """Fifty days of 2021 with an outcome after 30 days. The PDs are high and all differ, and the segments are codes."""
    random = np.random.default_rng(0)

    def holder(number):
        pd = expit(random.normal(-1.5, 1.2))
        fields = {"id": number, "pd": pd, "education": random.integers(1, 4), "age": random.integers(21, 70)}
        return {name: str(value) for name, value in fields.items()}, {"default": str(int(random.random() < pd))}

    def at(number, days_later=0):
        return f"{day(number / 24 + days_later):%FT%TZ}"

    holders = [holder(number) for number in range(1200)]
    settings = {"reference": "reference.jsonl", "horizon": "30d", "grace": "0d", "min_reference": 50}
    return SmallBook(
        settings | {"segments": ["education"]},
        [score | label for score, label in map(holder, range(2000, 3200))],
        [score | {"scored_at": at(number)} for number, (score, _) in enumerate(holders)],
        [{"id": str(number), **label, "observed_at": at(number, 30)} for number, (_, label) in enumerate(holders)],
    )

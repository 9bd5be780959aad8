"""A seeded book of two years with a plan, in which each of the plan's measures goes wrong at some time."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

PLAN = {
    "gini_fall": {"amber": 0.1, "red": 0.2},
    "actual_over_expected": {"amber": 1.2, "red": 1.5},
    "psi": {"amber": 0.1, "red": 0.25},
    "coverage": {"amber": 0.88, "red": 0.85},
    "override_rate": {"amber": 0.05, "red": 0.1},
    "missing_share": {"amber": 0.05, "red": 0.1},
    "impact_ratio": {"amber": 0.9, "red": 0.8},
}
CUTOFF, SCALE = 0.25, list("ABCDEFG")
SETTINGS = {
    **{"reference": "reference.csv", "horizon": "2mo", "grace": "0d", "period": "month", "cutoff": CUTOFF},
    **{"segments": ["region"], "features": ["income"], "protected": ["gender"], "override": "reason"},
    **{"grade": "grade", "rating_scale": SCALE, "plan": "retail", "owner": "Retail risk", "tier": 1},
}
END = "2023-01-01"


@cache
def frames():
    """Return the reference and the book. A default is `late` if it was reported long after its cohort was judged."""
    return _loans(8000, "2020-01-01", 12, seed=1, goes_wrong=False), _loans(14_400, "2021-01-01", 24, seed=2)


def _loans(count, start, months, seed, goes_wrong=True):
    rng = np.random.default_rng(seed)
    month = np.sort(rng.integers(0, months, count))
    scored_at = pd.Series(pd.date_range(start, periods=months, freq="MS", tz="UTC")[month])
    scored_at += pd.to_timedelta(rng.integers(0, 27, count), unit="D")
    since = (lambda first: month >= first) if goes_wrong else (lambda first: np.zeros(count, bool))
    region, gender = (
        rng.choice(["north", "south", "isles"], count, p=[0.5, 0.49, 0.01]),
        rng.choice(["F", "M"], count),
    )
    log_odds = rng.normal(-2.5, 0.9, count) + 0.8 * since(20)
    pds = expit(log_odds).round(4)
    is_override = rng.random(count) < np.where(since(15), 0.2, 0.02)
    accepted = ((pds < CUTOFF) != is_override) & ~(since(18) & (gender == "F") & (rng.random(count) < 0.5))
    default = rng.random(count) < expit(log_odds + np.log(4) * since(6))
    is_late = default & (rng.random(count) < 0.1)
    return pd.DataFrame(
        {
            "id": [f"{seed}-{number}" for number in range(count)],
            "scored_at": scored_at,
            "pd": pds,
            "accepted": accepted,
            "region": region,
            "gender": gender,
            "grade": np.array(SCALE)[np.searchsorted([0.03, 0.08, 0.2], pds)],
            "income": np.where(since(10) & ~since(12) & (rng.random(count) < 0.4), np.nan, rng.normal(50, 9, count)),
            "reason": np.where(is_override, rng.choice(["Known customer", "=Policy"], count), "No"),
            "default": default.astype(int),
            "late": is_late & goes_wrong,
        }
    )


def labels_of(book):
    """Return each loan's label as it matured, and for the late defaults a correction five months on."""
    loans = book[book.accepted]
    first = loans.assign(default=loans.default * ~loans.late, observed_at=loans.scored_at + pd.Timedelta(days=55))
    late = loans[loans.late].assign(observed_at=lambda rows: rows.scored_at + pd.Timedelta(days=210))
    labels = pd.concat([first, late])
    labels["defaulted_at"] = (labels.scored_at + pd.Timedelta(days=40)).where(labels.default == 1)
    return labels[["id", "default", "observed_at", "defaulted_at"]]


def configure(project, plan=PLAN, others=None, **more):
    frames()[0].drop(columns=["late", "reason"]).to_csv(project.folder / "reference.csv", index=False)
    return project.configure(top={"plans": {"retail": plan}}, others=others, **SETTINGS | more)


def load(project, until=END, model="m"):
    """Replay the events that are dated before a day, as on that day."""
    book = frames()[1]
    labels = labels_of(book)
    book[book.scored_at < until].drop(columns=["default", "late"]).to_csv(project.folder / "s.csv", index=False)
    labels[labels.observed_at <= until].to_csv(project.folder / "l.csv", index=False)
    files = "--scores", project.folder / "s.csv", "--labels", project.folder / "l.csv"
    outcome = project.attempt("replay", "--model", model, *files, "--as-of", until)
    assert outcome.status == 0, outcome
    return outcome

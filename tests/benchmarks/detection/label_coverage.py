"""How well the issued sets cover each outcome, with one threshold and with one for each label."""

import numpy as np

from coverwatch.simulation.portfolio import Scenario
from tests.support.simulations import Run

FIGURES = {
    "All loans": "issued_coverage",
    "Defaulters": "default_coverage",
    "Good loans": "good_coverage",
    "To review": "review_share",
}


def measure(per_label, seed):
    scenario = Scenario(seed=seed, days=728, loans_per_year=50_000, default_rate=0.04, regions=1)
    rows = Run(scenario, period="week", features=(), per_label=per_label).to_maturity().rows("coverage")
    n, defaults, *shares = np.array([[row[key] for key in ("n", "defaults", *FIGURES.values())] for row in rows]).T
    weights = n, defaults, n - defaults, n
    return [np.nansum(share * weight) / weight.sum() for share, weight in zip(shares, weights, strict=True)]


def report(plan):
    books = plan.scaled(10)
    seeds = plan.seeds(books)
    means = {on: np.mean(plan.each(measure, [(on, seed) for seed in seeds]), axis=0) for on in (False, True)}
    rows = [
        {"per_label": str(on).lower(), **{name: f"{share:.1%}" for name, share in zip(FIGURES, found, strict=True)}}
        for on, found in means.items()
    ]
    return rows, f"The mean over {books} books", bool(np.all(np.abs(means[True][:3] - 0.9) <= 0.01))

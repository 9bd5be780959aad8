"""How well the thresholds that were issued cover the outcomes."""

from dataclasses import replace

import numpy as np

from coverwatch.simulation.portfolio import Drift
from tests.benchmarks.detection.episodes import BOOK, ONSET_DAY
from tests.support.simulations import Run

WINDOW_DAYS = 90
CASES = {
    "No drift": (),
    "Odds doubled": (Drift(ONSET_DAY, 2),),
    "Riskier applicants": (Drift(ONSET_DAY, 1, utilisation_shift=0.7),),
}


def measure(drifts, seed):
    """As-issued coverage before the shift, until it has matured, and for a quarter from two windows after."""
    scenario = replace(BOOK, seed=seed, days=868, drifts=drifts)
    run = Run(scenario, period="week", features=()).to_maturity()
    day, loans, coverage = np.array(
        [(run.day(row["cohort_start"]), row["n"], row["issued_coverage"]) for row in run.rows("coverage")]
    ).T
    matured = ONSET_DAY + run.wait_days
    spans = (day < ONSET_DAY), (day >= ONSET_DAY) & (day < matured), day >= matured + 2 * WINDOW_DAYS
    return [np.average(coverage[span], weights=loans[span]) for span in spans]


def report(plan):
    rows, met, books = [], True, plan.scaled(20)
    for case, drifts in CASES.items():
        found = np.array(plan.each(measure, [(drifts, seed) for seed in plan.seeds(books)]))
        spans = ("Before the shift", "Until it matures", "From two windows later")
        cells = [f"{span.mean():.1%} ({span.min():.1%} to {span.max():.1%})" for span in found.T]
        rows.append({"Case": case, **dict(zip(spans, cells, strict=True))})
        met &= bool(np.all(np.abs(found.mean(axis=0)[[0, 2] if drifts else [0, 1, 2]] - 0.9) <= 0.01))
    return rows, f"{books} books a row; mean as-issued coverage, with the range over books", met

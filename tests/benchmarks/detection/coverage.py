"""How well the thresholds that were issued cover the outcomes."""

from dataclasses import replace
from itertools import product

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


def measure(drifts, follow, seed):
    """As-issued coverage before the shift, until it has matured, from any alert until then, and two windows after."""
    scenario = replace(BOOK, seed=seed, days=868, drifts=drifts)
    run = Run(scenario, period="week", features=(), thresholds_follow=follow).to_maturity()
    day, loans, coverage = np.array(
        [(run.day(row["cohort_start"]), row["n"], row["issued_coverage"]) for row in run.rows("coverage")]
    ).T
    matured, alerts = ONSET_DAY + run.wait_days, run.alerts("early_defaults", segment="all")
    is_rise = any(drift.odds_ratio != 1 for drift in drifts)
    alerted = min((one.day for one in alerts if one.day > ONSET_DAY), default=ONSET_DAY) if is_rise else ONSET_DAY
    spans = day < ONSET_DAY, *((day >= start) & (day < matured) for start in (ONSET_DAY, alerted))
    return [np.average(coverage[span], weights=loans[span]) for span in (*spans, day >= matured + 2 * WINDOW_DAYS)]


def report(plan):
    rows, met, books = [], True, plan.scaled(20)
    for follow, case in product(("outcomes", "applicants"), CASES):
        found = np.array(plan.each(measure, [(CASES[case], follow, seed) for seed in plan.seeds(books)]))
        spans = ("Before the shift", "Until it matures", "From its alert", "From two windows later")
        cells = [f"{span.mean():.1%} ({span.min():.1%} to {span.max():.1%})" for span in found.T]
        rows.append({"Follows": follow, "Case": case, **dict(zip(spans, cells, strict=True))})
        means = found.mean(axis=0)
        met &= bool(np.all(np.abs(means[[0, 3] if CASES[case] else slice(None)] - 0.9) <= 0.01))
        met &= follow == "outcomes" or means[2] >= 0.885
    return rows, f"{books} books a row; mean as-issued coverage, with the range over books", met

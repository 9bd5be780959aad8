"""Estimates without labels go through the reference's calibration."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.metrics import roc_auc_score

from coverwatch.simulation.memory_source import MemoryLoanSource
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.engine.carry_over import with_learned
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.engine.upgrades import start_what_is_missing
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.calibration_curve import KNOTS, corrected, fit_curve
from coverwatch_monitor.times import BEGINNING, DAY
from coverwatch_monitor.tracks.curves import CalibrationCurves
from tests.support.books import make_loans

SETTINGS, START, NONE = ModelSettings(horizon="30d", segments=("region",)), 19_000 * DAY, np.zeros(len(KNOTS))
TRUE_LOG_ODDS = {
    "level": lambda given, north: given + 0.7,
    "slope": lambda given, north: 0.5 * given - 1,
    "bend": lambda given, north: np.maximum(given, -2),
    "one segment": lambda given, north: given + north,
}


def loans_with(truth, count, seed, mean=-2.0, scored_at=START):
    """Loans, and the true chance that each defaults."""
    random = np.random.default_rng(seed)
    pd, north = expit(random.normal(mean, 1.2, count)), random.random(count) < 0.5
    chance, region = expit(truth(logit(pd), north)), np.where(north, "north", "south")
    return make_loans(pd, random.random(count) < chance, scored_at, region=region), chance


def estimates(engine, loans, days=1):
    out = ResultRows()
    engine.advance(MemoryLoanSource(loans), START + days * DAY, out)
    return {row["segment"]: row for row in out.records("estimates")}


@pytest.mark.parametrize("kind", TRUE_LOG_ODDS)
def test_the_estimates_of_a_miscalibrated_model_hold_for_a_shifted_population(kind):
    reference, (loans, chance) = (
        loans_with(TRUE_LOG_ODDS[kind], 40_000, 0)[0],
        loans_with(TRUE_LOG_ODDS[kind], 5000, 1, -1.5),
    )
    found = estimates(Engine(SETTINGS, [Reference(BEGINNING, reference)]), loans)
    north = np.array([loans.texts[code] == "north" for code in loans.fields["region"]])
    for segment, rows in {"all": slice(None), "region=north": north, "region=south": ~north}.items():
        pd, true = loans.pd[rows], chance[rows]
        auc = roc_auc_score(np.repeat([1, 0], len(pd)), np.tile(pd, 2), sample_weight=np.append(true, 1 - true))
        # Three standard errors of a segment's 20,000 reference loans.
        assert found[segment]["auc"] == pytest.approx(auc, abs=0.015)
        assert found[segment]["default_rate"] == pytest.approx(true.mean(), abs=0.011)
        assert found[segment]["mean_pd"] == pytest.approx(pd.mean())


@pytest.mark.parametrize("count", [60, 500, 20_000])
def test_a_calibrated_reference_of_any_size_leaves_the_pds_alone(count):
    references = (loans_with(lambda given, _: given, count, seed)[0] for seed in range(100))
    # A Bayes factor of 20 comes about by chance at most once in 20, and far less often with priors this wide.
    assert sum(fit_curve(loans.pd, loans.outcome.astype(float), NONE).any() for loans in references) <= 3


@pytest.mark.parametrize("pds", [[0.0], [1.0], [0.0, 1.0], [0.9], [1e-9, 0.01]])
def test_a_few_extreme_pds_are_mapped_to_the_rate_that_they_showed(pds):
    pd, outcome = np.repeat(pds, 4000), np.tile([1.0, 0, 0, 0], 1000 * len(pds))
    chance = corrected(np.array(pds), fit_curve(pd, outcome, NONE)[None], np.zeros(len(pds), int))
    assert chance == pytest.approx(0.25, abs=0.01)


def test_the_curves_outlive_the_references_rows_and_are_fitted_for_a_state_that_has_none():
    truth = TRUE_LOG_ODDS["one segment"]
    reference, first = Reference(BEGINNING, loans_with(truth, 5000, 0)[0]), loans_with(truth, 500, 1)[0]
    later, engine = loans_with(truth, 500, 2, scored_at=START + DAY)[0], Engine(SETTINGS, [reference])
    estimates(engine, first)

    def rates(engine):
        return {segment: row["default_rate"] for segment, row in estimates(engine, later, 2).items()}

    def rebuilt(reference):
        return Engine(SETTINGS, with_learned([reference], engine.state, (SETTINGS,) * 2, START, first_replaced=False))

    expected = rates(Engine(SETTINGS, [reference]))
    assert expected["region=north"] > 1.5 * expected["region=south"]
    assert rates(rebuilt(replace(reference, loans=None))) == expected
    engine.state.outcomes[-1].baseline.calibration = CalibrationCurves()
    again = rebuilt(reference)
    again.begin(START, ResultRows())
    for upgraded in (again, engine):
        start_what_is_missing(upgraded)
        assert rates(upgraded) == expected

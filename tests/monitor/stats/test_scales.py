"""Fitting scales, and telling a wrong one from a cautious one."""

import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from coverwatch_monitor.stats.scales.contradiction import contradiction
from coverwatch_monitor.stats.scales.fitting import fit_grades, fit_points
from tests.support.reading import pd_at

MASTER = np.array([0.001, 0.003, 0.008, 0.02, 0.05, 0.12, 0.25])


@pytest.mark.parametrize("way", [1, -1])
def test_points_agree_with_a_logistic_regression_whichever_way_they_run(way):
    random = np.random.default_rng(0)
    points = random.integers(500, 800, 20_000).astype(float)
    outcome = random.random(len(points)) < expit(-3 - way * (points - 650) / 60)
    scale, is_clear = fit_points(points, outcome.astype(float))
    theirs = LogisticRegression(C=1e9, tol=1e-8).fit((points[:, None] - 650) / 60, outcome)
    expected = theirs.predict_proba((np.array([[500], [650], [800]]) - 650) / 60)[:, 1]
    assert [pd_at(scale, at) for at in (500, 650, 800)] == pytest.approx(expected, rel=0.01)
    assert (is_clear, np.sign(scale.points_to_double)) == (True, way)


@pytest.mark.parametrize("way", [1, -1])
def test_a_small_master_scale_is_ordered_never_zero_adds_up_and_beats_the_raw_rates(way):
    random, loans, truth = np.random.default_rng(1), np.array([200, 400, 400, 0, 200, 100, 30])[::way], MASTER[::way]
    errors = []
    for _ in range(40):
        defaults = random.binomial(loans, truth).astype(float)
        pds, order = fit_grades(loans, defaults, ordered=True)
        assert (order, pds.min() > 0, (way * np.diff(pds) > 0).all()) == (way, True, True)
        assert loans @ pds == pytest.approx(defaults.sum(), rel=1e-3)
        errors.append([np.log(found / truth)[loans > 0] ** 2 for found in (pds, (defaults + 0.5) / (loans + 1))])
    fitted, raw = np.mean(errors, axis=(0, 2))
    assert fitted < raw


def test_large_grades_keep_their_own_rates_even_off_the_trend_or_out_of_order():
    loans = np.full(5, 50_000)
    for rates, order in (([0.01, 0.011, 0.05, 0.055, 0.2], 1), ([0.01, 0.08, 0.02, 0.1, 0.2], 0)):
        found = fit_grades(loans, loans * np.array(rates), ordered=True)
        assert (found.pds, found.order) == (pytest.approx(rates, rel=0.02), order)


@pytest.mark.parametrize(
    ("given", "kind"),
    [
        (MASTER, None),
        (MASTER * 2, None),
        (MASTER / 2, None),
        (MASTER / 10, "level"),
        (MASTER[::-1], "backwards"),
        (expit(-2.8 + (logit(MASTER) + 2.8) / 8), "slope"),
        (np.where(MASTER == 0.008, 0.08, MASTER), "grade"),
    ],
)
def test_only_a_scale_that_is_far_off_is_contradicted(given, kind):
    random = np.random.default_rng(2)
    grade = random.integers(0, 7, 20_000)
    found = contradiction(given[grade], (random.random(len(grade)) < MASTER[grade]).astype(float))
    assert (found and found.kind) == kind


@pytest.mark.parametrize("loans", [0, 1, 30, 500])
def test_chance_does_not_contradict_a_right_scale_on_few_loans(loans):
    random = np.random.default_rng(3)
    for _ in range(100):
        pd = random.choice(MASTER, loans)
        assert contradiction(pd, (random.random(loans) < pd).astype(float)) is None

"""The paired tests, beside another implementation and the definitions."""

import numpy as np
import pytest
from scipy import stats

from coverwatch_monitor.stats.paired_tests import paired_auc, paired_brier

ROWS = np.arange(3000)
RISK = ROWS * 37 % 101
# The worked example of Draelos (2020), "Comparing AUCs of Machine Learning Models with DeLong's Test".
WORKED = (
    np.array([0.1, 0.2, 0.05, 0.3, 0.1, 0.6, 0.6, 0.7, 0.8, 0.99, 0.8, 0.67, 0.5]),
    np.array([0.3, 0.6, 0.2, 0.1, 0.1, 0.9, 0.23, 0.7, 0.9, 0.4, 0.77, 0.3, 0.89]),
    np.arange(13) >= 6,
)
GRADED = (RISK + ROWS * 7 % 61) // 20 / 10, (RISK + ROWS * 11 % 47) // 9 / 20, ROWS * ROWS * 13 % 997 < RISK * 2


def unstratified(first, second, defaulted):
    return paired_auc(first, second, defaulted, np.zeros(len(first), int))


def in_order(pd, defaulted):
    """A row for each default and a column for each good loan."""
    return (1 + np.sign(pd[defaulted, None] - pd[~defaulted])) / 2


@pytest.mark.parametrize(
    ("loans", "expected"),
    [
        (WORKED, (0.9642857142857143, 0.738095238095238, 0.018301209372637944, 0.09452572880558976)),
        (GRADED, (0.6525284989272513, 0.6699768217341479, 0.0001281701203732315, 0.12326700285159346)),
    ],
)
def test_it_gives_what_delong_test_of_mlstatkit_0_1_91_gives(loans, expected):
    found = unstratified(*loans)
    assert (found.first, found.second, found.standard_error**2, found.p_value) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("levels", [2, 7, 10**9])
def test_it_equals_the_definition_over_every_pair_of_loans(levels):
    random = np.random.default_rng(levels)
    first, second = random.integers(0, levels, (2, 400)) / levels
    defaulted = random.random(400) < first / 2
    wins = np.array([in_order(first, defaulted), in_order(second, defaulted)])
    covariance = np.cov(wins.mean(axis=2)) / defaulted.sum() + np.cov(wins.mean(axis=1)) / (~defaulted).sum()
    found = unstratified(first, second, defaulted)
    assert [found.first, found.second] == pytest.approx(wins.mean(axis=(1, 2)))
    assert found.standard_error**2 == pytest.approx([-1, 1] @ covariance @ [-1, 1])

    stratum = random.choice([0, 2, 5], 400)
    within = stratum[defaulted, None] == stratum[~defaulted]
    found = paired_auc(first, second, defaulted, stratum)
    assert [found.first, found.second] == pytest.approx(wins[:, within].mean(axis=1))


@pytest.mark.slow
def test_strata_keep_the_level_when_one_models_pds_fall_as_the_loans_get_younger():
    random, runs, stratified, pooled = np.random.default_rng(0), 600, 0, 0
    for _ in range(runs):
        risk, noise, age = random.normal(size=2000), random.normal(size=(2, 2000)), random.integers(0, 8, 2000)
        defaulted = random.random(2000) < age / 8 / (1 + np.exp(2.5 - risk))
        first, second = risk + noise[0], risk + noise[1] + age / 2
        stratified += paired_auc(first, second, defaulted, age).p_value < 0.05
        pooled += unstratified(first, second, defaulted).p_value < 0.05
    assert stratified / runs == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / runs))
    assert pooled / runs > 0.25


def test_what_cannot_be_known_is_nan_and_equal_rankings_do_not_differ():
    pd = np.linspace(0.1, 0.9, 6)
    assert np.isnan(unstratified(pd, pd, pd > 1).first)
    assert np.isnan(unstratified(pd[:0], pd[:0], pd[:0] > 1).p_value)
    single = unstratified(pd, pd[::-1], pd > 0.8)
    assert (single.first, single.second, np.isnan(single.p_value)) == (1, 0, True)
    assert unstratified(pd, pd / 2, np.arange(6) % 2 == 0).p_value == 1


def test_the_brier_test_is_the_paired_t_statistic():
    first, second, defaulted = GRADED
    found = paired_brier(first, second, defaulted)
    expected = stats.ttest_rel((second - defaulted) ** 2, (first - defaulted) ** 2).statistic
    assert found.difference / found.standard_error == pytest.approx(expected)

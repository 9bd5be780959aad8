"""Each kernel beside its slow twin, on ties, constants and extremes."""

import bisect
import math

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import jensenshannon
from sklearn.isotonic import IsotonicRegression
from sklearn.metrics import roc_auc_score

from coverwatch_monitor.data.loans import encode_column
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.stats.aci import Aci
from coverwatch_monitor.stats.binning import FIRST_RANGE, MISSING, RARE, UNSEEN, BinTable, cut_bins
from coverwatch_monitor.stats.conformal import exact_p_values, split_threshold
from coverwatch_monitor.stats.discrimination import PdCounts, discrimination, reliability
from coverwatch_monitor.stats.divergence import divergences
from coverwatch_monitor.stats.performance import performance
from coverwatch_monitor.stats.quantile_sketch import EDGES, Sketch, cells_of
from coverwatch_storage.ledger.attribute_parser import read_columns
from tests.support import twins

scores = st.sampled_from([0.0, 1e-300, 0.03, 0.5, 0.97, 1 - 1e-16, 1.0]) | st.floats(0, 1)
draws = st.floats(0.001, 0.999)
labelled = st.lists(st.tuples(scores, st.integers(0, 1)), min_size=1, max_size=40)


def members_of(segments, count):
    return SegmentMembership(np.arange(len(segments)), np.array(segments, np.int64), count)


def rounded_up(score):
    return EDGES[bisect.bisect_left(EDGES, score)]


@given(st.lists(scores, min_size=1, max_size=30), st.lists(scores, max_size=5), scores, draws)
def test_p_values(reference, other_segment, score, draw):
    joined = np.array(sorted(other_segment) + sorted(reference))
    bounds = np.array([[0, len(other_segment)], [len(other_segment), len(joined)]])
    found = exact_p_values(joined, bounds, np.array([1]), np.array([score]), np.array([draw]), np.zeros(0))
    assert found[0] == pytest.approx(twins.p_value(reference, score, draw))


@given(st.lists(scores, max_size=30), st.sampled_from([0.05, 0.1, 0.3, 0.5, 0.7]))
def test_split_threshold(reference, alpha):
    assert split_threshold(np.sort(reference), alpha) == twins.threshold(reference, alpha)


@given(st.lists(st.tuples(st.integers(0, 2), scores), min_size=1, max_size=80), st.integers(0, 80))
def test_aci_in_two_batches(outcomes, cut):
    # Powers of two keep the twin's running sum exact, so that ties with the level agree.
    alpha, gamma, aci = 0.125, 0.25, Aci()
    for batch in (outcomes[:cut], outcomes[cut:]):
        path = aci.update(members_of([s for s, _ in batch], 3), np.array([p for _, p in batch]), alpha, gamma)
    for segment in range(3):
        whole = twins.aci_levels([p for s, p in outcomes if s == segment], alpha, gamma)
        assert path.last[segment] == (whole[-1][0] if whole else alpha)
        if second := whole[sum(s == segment for s, _ in outcomes[:cut]) :]:
            levels, missed = zip(*second, strict=True)
            found = [figure[segment] for figure in (path.lowest, path.highest, path.mean, path.coverage)]
            assert found == pytest.approx([min(levels), max(levels), np.mean(levels), 1 - np.mean(missed)])


@given(st.lists(scores | st.sampled_from(EDGES[::97].tolist()), min_size=1))
def test_a_score_falls_in_the_first_cell_whose_edge_is_not_below_it(values):
    assert EDGES[cells_of(np.array(values))].tolist() == [rounded_up(value) for value in values]


cohorts = st.lists(st.lists(st.tuples(st.integers(0, 1), scores), max_size=12), min_size=1, max_size=6)


@given(cohorts, st.integers(1, 3), st.integers(1, 10), scores, draws, st.floats(-0.2, 1.2))
def test_sketch(history, window, keep, score, draw, level):
    sketch, kept = Sketch(), {0: [], 1: []}
    for number, cohort in enumerate(history):
        sketch.add(number, np.array([s for s, _ in cohort], np.int64), cells_of(np.array([x for _, x in cohort])), 2)
        sketch.forget(number - window + 1, keep)
        for segment, runs in kept.items():
            runs.append((number, [rounded_up(x) for s, x in cohort if s == segment]))
            while runs[0][0] <= number - window and sum(len(run) for _, run in runs[1:]) >= keep:
                runs.pop(0)
    for segment, runs in kept.items():
        held, which = [x for _, run in runs for x in run], np.array([segment])
        found = sketch.p_values(which, cells_of(np.array([score])), np.array([draw]))
        assert found[0] == pytest.approx(twins.p_value(held, rounded_up(score), draw))
        assert sketch.thresholds(which, np.array([level]))[0] == twins.threshold(held, level)


values = st.lists(st.none() | st.sampled_from([-1.5, 0, 36, 1e12, "a", "b", "c"]) | st.integers(0, 20), min_size=1)


@given(values, values)
def test_bin_counts(reference, current):
    texts, table = {}, BinTable.for_variables(1)
    bins = cut_bins(encode_column(reference, texts), texts)
    table.add({0: [bins]})

    def bin_of(value):
        if isinstance(value, str):
            return bins.labels.index(value) if reference.count(value) >= 5 else RARE if value in reference else UNSEEN
        return MISSING if value is None else FIRST_RANGE + sum(edge < value for edge in bins.edges)

    found = table.count(encode_column(current, {})[:, None], np.arange(len(current)), np.zeros(len(current), int))
    assert found.tolist() == np.bincount([bin_of(value) for value in current], minlength=len(found)).tolist()
    assert bins.counts.sum() == len(reference)
    assert len(bins.labels) == len(bins.counts)


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), min_size=1, max_size=8))
def test_divergences_match_scipy(pairs):
    current, reference = (np.array([0, 0, 0, 1, *side]) for side in zip(*pairs, strict=True))
    found = divergences(current, reference, np.array([[[0, len(current), len(current) - FIRST_RANGE]]]))
    actual, expected = twins.smoothed_shares(current, reference)
    samples = [np.repeat(np.arange(len(side)), side) for side in (current, reference)]
    pooled = np.concatenate(samples)
    gaps = stats.ecdf(samples[0]).cdf.evaluate(pooled) - stats.ecdf(samples[1]).cdf.evaluate(pooled)
    table = np.array([current, reference])[:, current + reference > 0]
    assert found.psi[0, 0] == pytest.approx(twins.psi(current, reference))
    assert found.kl[0, 0] == pytest.approx(stats.entropy(actual, expected))
    assert found.js[0, 0] == pytest.approx(jensenshannon(actual, expected) ** 2, abs=1e-12)
    assert found.ks[0, 0] == pytest.approx(np.abs(gaps).max())
    assert found.cvm[0, 0] == pytest.approx(np.mean(gaps**2))
    g = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    assert found.likelihood_ratio[0, 0] == pytest.approx(g, abs=1e-9)


@given(labelled, st.booleans())
def test_expected_and_realised_auc(loans, realised):
    pd, outcome = np.array(loans).T.copy()
    chance = outcome if realised else pd
    found = performance(members_of([0] * len(pd), 1), pd, chance, np.full((len(pd), 1), 0.5))
    assert found["auc"][0] == pytest.approx(twins.expected_auc(pd, chance), nan_ok=True)


@given(labelled)
def test_discrimination(loans):
    pd, outcome = np.array(loans).T
    ones = np.ones(len(pd), np.int64)
    found = discrimination(PdCounts.of(ones, pd, ones, outcome.astype(np.int64)), 2)
    bad, good = pd[outcome == 1], pd[outcome == 0]
    assert math.isnan(found.auc[0])
    if not len(bad) or not len(good):
        assert math.isnan(found.auc[1])
        return
    assert found.auc[1] == pytest.approx(roc_auc_score(outcome, pd))
    assert found.ks[1] == pytest.approx(max(abs(np.mean(bad <= x) - np.mean(good <= x)) for x in pd))
    if min(len(bad), len(good)) > 1:
        wins = (bad[:, None] > good) + (bad[:, None] == good) / 2
        delong = wins.mean(axis=1).var(ddof=1) / len(bad) + wins.mean(axis=0).var(ddof=1) / len(good)
        assert found.auc_variance[1] == pytest.approx(delong, abs=1e-12)


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 1)), min_size=1, max_size=60))
def test_reliability_matches_isotonic_regression(loans):
    steps, outcome = np.array(loans).T
    pd, ones = steps / 20, np.ones(len(loans), np.int64)
    found = reliability(PdCounts.of(ones * 0, pd, ones, outcome), 1)[0]
    decile = np.floor((stats.rankdata(pd) - 0.5) * 10 / len(pd)).astype(int)
    expected = [
        np.bincount(decile, part, 10) for part in (ones, pd, outcome, IsotonicRegression().fit_transform(pd, outcome))
    ]
    assert pytest.approx(np.array(expected)) == found.T


stored_values = (
    st.none()
    | st.text()
    | st.integers(-(2**53), 2**53)
    | st.floats(-1e300, 1e300)
    | st.decimals(-999, 999, places=3).map(float)
)


@given(
    st.lists(st.lists(stored_values | st.sampled_from(['a"],[', "\\", "null"]), max_size=4), max_size=6),
    st.permutations(range(4)),
)
def test_stored_attributes_are_read_as_a_json_parser_reads_them(rows, order):
    texts, expected_texts = {}, {}
    found, _ = read_columns(b"".join(map(msgspec.json.encode, rows)), len(rows), order[:3], texts)
    expected = [encode_column([row[at] if at < len(row) else None for row in rows], expected_texts) for at in order[:3]]
    assert np.array_equal(found, expected, equal_nan=True)
    assert texts == expected_texts

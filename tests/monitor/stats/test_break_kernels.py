"""The kernels that look for breaks, beside their slow twins, on ties, constants and extremes."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from coverwatch_monitor.data.loans import TEXT_FLOOR
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.stats.detection import share_charts
from coverwatch_monitor.stats.detection.daily_volume import find_change
from coverwatch_monitor.stats.detection.lapses import FALL, Lapses
from coverwatch_monitor.stats.detection.share_charts import FIRED, RESOLVED, Sensitivity, ShareCharts
from coverwatch_monitor.stats.detection.value_profile import (
    KINDS,
    MISSING,
    OUT_OF_RANGE,
    REPEATED,
    UNSEEN,
    WATCHED,
    ValueProfile,
    count_kinds,
)

SENSITIVITY = Sensitivity(2.5, 0.028, 0.35)
values = st.sampled_from([math.nan, math.inf, 0.0, 1.0, -999.0, TEXT_FLOOR, 1.5 * TEXT_FLOOR]) | st.floats(-1e6, 1e6)
columns = st.lists(values, min_size=1, max_size=40)


def kind_of(value, reference, profile, watched):
    if not math.isfinite(value):
        return MISSING
    if value == watched:
        return REPEATED
    if profile.discrete[0] or value >= TEXT_FLOOR:
        return -1 if value in reference else UNSEEN
    low, high = profile.ranges[0]
    return -1 if low <= value <= high or reference.count(value) > 1 else OUT_OF_RANGE


@settings(deadline=None)
@given(columns, columns, values)
def test_values_are_sorted_into_kinds_and_counted_as_a_loop_does(reference, column, watched):
    profile, slots = ValueProfile.of(np.array(reference)[:, None]), np.full((1, WATCHED), np.nan)
    slots[0, 0] = watched
    kinds = profile.kinds(np.array(column)[:, None], slots)
    expected = [kind_of(value, reference, profile, watched) for value in column]
    assert kinds[:, 0].tolist() == expected
    loan = np.arange(len(column))
    counts = count_kinds(kinds, SegmentMembership(loan, loan % 2, 2))
    assert counts.tolist() == [[expected[segment::2].count(kind) for kind in range(KINDS)] for segment in range(2)]


@settings(deadline=None)
@given(st.lists(st.integers(0, 30) | st.just(math.nan), min_size=1, max_size=100))
def test_the_hash_table_finds_the_most_repeated_value(column):
    profile = ValueProfile.of(np.random.default_rng(0).uniform(-40, 40, (100_000, 1)))
    (value,), _ = profile.most_repeated(np.array(column, float)[:, None], np.full((1, WATCHED), np.nan))
    counts = Counter(one for one in column if not math.isnan(one))
    most = max(counts.values(), default=0)
    assert counts[value] == most if most > 1 else math.isnan(value)


@settings(deadline=None)
@given(st.integers(30, 100_000), st.floats(0, 1), st.floats(-6, 6), st.floats(0.02, 1))
def test_a_look_is_weighed_at_its_most_likely_log_odds(loans, share, log_odds, spread):
    hits = round(share * loans)
    best = minimize_scalar(
        lambda own: loans * np.logaddexp(0, own) - hits * own + (own - log_odds) ** 2 / (2 * spread), (-1, 1)
    )
    assert share_charts._misfit(float(hits), float(loans), log_odds, spread) == pytest.approx(best.fun, 1e-4, 0.01)


def events_of(hits, loans, limit):
    """Return the look and the event of each event, in many segments of which none borrows from another."""
    charts, found = ShareCharts(), []
    for look, counts in enumerate(hits):
        sizes = np.full(len(counts), float(loans))
        events, _ = charts.update((look, 1.0), (counts[:, None] * 1.0, sizes, sizes), sizes * 0 + limit, SENSITIVITY)
        found += [(look, event) for event in events[:, 0] if event in (FIRED, RESOLVED)]
    return found


@pytest.mark.parametrize(
    ("loans", "share", "variation"), [(5, 0.05, 0), (140, 0.002, 0), (140, 0.3, 0.3), (3000, 0.05, 0.4)]
)
def test_a_healthy_chart_fires_no_more_often_than_its_limit_allows(loans, share, variation):
    random, limit = np.random.default_rng(0), 6
    odds = share / (1 - share) * np.exp(variation * random.standard_normal((300, 300)))
    fired = [event for _, event in events_of(random.binomial(loans, odds / (1 + odds)), loans, limit) if event == FIRED]
    allowed = odds.size * math.exp(-limit)
    assert len(fired) <= allowed + 3 * math.sqrt(allowed)


def test_a_chart_fires_on_the_first_broken_look_and_resolves_on_the_second_mended_one():
    hits = np.array([0] * 10 + [100] * 5 + [0] * 5)[:, None]
    assert events_of(hits, 100, 14) == [(10, FIRED), (16, RESOLVED)]


@pytest.mark.parametrize(
    ("last_days", "direction"), [([0] * 4, 0), ([0] * 6, -1), ([900] * 4, 0), ([900] * 6, 1), ([80] * 28, 0)]
)
def test_the_book_sits_out_four_days_and_no_more(last_days, direction):
    found, days, _ = find_change(np.array([100.0] * 70 + last_days), 12.0)
    assert (found, days) == (direction, len(last_days) * abs(direction))


@settings(deadline=None)
@given(st.lists(st.sampled_from([0, 0, 1, 50, 10**6]), max_size=182), st.sampled_from([0, 1, 500]))
def test_any_history_gives_a_change_that_lies_within_it(counts, steady):
    direction, days, usual = find_change(np.array(counts, float), 12.0)
    assert abs(direction) <= days <= max(len(counts), 1)
    assert (usual >= 0).all()
    assert find_change(np.full(len(counts), float(steady)), 12.0)[0] == 0


def test_a_lapse_that_has_happened_twice_is_a_habit():
    lapses, week = Lapses(), [100] * 3 + [0] * 4
    outlasted = [lapses.update(1.0, np.array([float(seen)]), np.array([100.0]))[0, FALL] for seen in week * 3 + [0] * 3]
    assert np.flatnonzero(outlasted).tolist() == [5, 6, 12, 13, 23]

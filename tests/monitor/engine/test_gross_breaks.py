"""The check of the open period, on states begun from a reference."""

import numpy as np
import pytest

from coverwatch.simulation.memory_source import MemoryLoanSource
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.gross_breaks import LATEST_APPLICANTS, expectation_of, gross_breaks
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import BEGINNING, DAY, NEVER
from tests.support.books import make_loans

SETTINGS = ModelSettings(horizon="365d", segments=("grade", "region"), features=("income", "bureau"))
PERIOD = SETTINGS.calendar.index(0)
SCALE, SHARES = np.array([0.005, 0.01, 0.03, 0.08, 0.2]), [0.1, 0.25, 0.35, 0.2, 0.1]


def columns(count, seed, master_scale):
    random = np.random.default_rng(seed)
    grade = random.choice(5, count, p=SHARES)
    return {
        "pd": SCALE[grade] * (1 if master_scale else random.lognormal(0, 0.2, count)),
        "grade": grade.astype(float),
        "region": random.integers(0, 4, count).astype(float),
        "income": random.lognormal(10, 0.5, count),
        "bureau": np.where(random.random(count) < 0.08, np.nan, random.normal(650, 50, count)),
    }


def expectation(master_scale):
    reference = make_loans(**columns(5000, 0, master_scale), scored_at=NEVER)
    return expectation_of(Engine(SETTINGS, [Reference(BEGINNING, reference)]), PERIOD)


def verdicts(expected, book):
    loans = make_loans(**book)
    return gross_breaks(expected, loans.take(slice(-LATEST_APPLICANTS, None)), lambda: loans)


def broken(expected, book):
    return [variable for variable, details in verdicts(expected, book).items() if details]


@pytest.mark.parametrize("before", [0, 3000])
@pytest.mark.parametrize(
    ("master_scale", "stuck"),
    [
        (False, {"pd": 0.05}),
        (True, {"pd": 0.05}),
        (True, {"pd": 0.03}),
        (True, {"pd": 0.03, "grade": 2}),
        (False, {"bureau": np.nan}),
        (False, {"income": 0}),
        (False, {"income": -999}),
    ],
)
def test_fifty_broken_scores_are_enough(master_scale, stuck, before):
    expected = expectation(master_scale)
    for seed in range(1, 21):
        book = columns(before + 50, seed, master_scale)
        for name, value in stuck.items():
            book[name][-50:] = value
        assert broken(expected, book) == [next(iter(stuck))]


def test_most_pds_constant_on_a_master_scale_is_a_break():
    book = columns(1000, 1, master_scale=True)
    book["pd"][-100:][np.arange(100) % 10 < 7] = 0.08
    assert broken(expectation(master_scale=True), book) == ["pd"]


@pytest.mark.parametrize("master_scale", [False, True])
def test_healthy_samples_are_in_order_and_sorted_batches_are_no_break(master_scale):
    expected = expectation(master_scale)
    healthy = [verdicts(expected, columns(200, seed, master_scale)) for seed in range(1, 201)]
    assert not any(details for found in healthy for details in found.values())
    assert np.mean([len(found) == 3 for found in healthy]) > 0.8
    for size in (300, 1000, 20_000):
        earlier, batch = columns(500, 1, master_scale), columns(size, size, master_scale)
        for key in batch.values():
            for order in (np.argsort(key, kind="stable"), np.argsort(-key, kind="stable")):
                assert broken(expected, {name: np.append(earlier[name], batch[name][order]) for name in batch}) == []


def test_a_repriced_master_scale_is_no_break():
    book = columns(1000, 1, master_scale=True)
    book["pd"][-300:] *= 1.05
    assert broken(expectation(master_scale=True), book) == []


@pytest.mark.parametrize(("mended", "expected"), [(0, []), (300, ["income"])])
def test_a_break_that_the_signal_has_reported_is_told_again_only_after_a_pause(mended, expected):
    book = columns(1000, 1, master_scale=False)
    book["income"][:500] = book["income"][500 + mended :] = 0
    loans = make_loans(**book, scored_at=np.arange(1000) * DAY // 500)
    engine = Engine(SETTINGS, [Reference(BEGINNING, make_loans(**columns(5000, 0, False), scored_at=NEVER))])
    engine.advance(MemoryLoanSource(loans), DAY, ResultRows())
    assert ("data_quality", "all", "income", "value 0.0") in engine.state.signals.firing
    found = gross_breaks(expectation_of(engine, PERIOD + 1), loans.take(slice(-100, None)), lambda: loans)
    assert [variable for variable in found if found[variable]] == expected


def test_nothing_is_judged_without_a_complete_reference():
    assert expectation_of(Engine(SETTINGS, [Reference(BEGINNING)]), PERIOD) is None

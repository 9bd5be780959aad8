"""Properties of grouping, on books that several failures strike at random."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from coverwatch.simulation.failures import Failure, overwritten, rescored
from coverwatch.simulation.portfolio import Scenario, simulate_book
from coverwatch_monitor.alerting.episodes import AlertChange, episodes_of
from coverwatch_monitor.alerting.incidents import group_into_incidents
from tests.support.input_failures import lost, scaled, tightened, with_failures
from tests.support.simulations import Run

pytestmark = pytest.mark.slow  # each test simulates books

BOOK = Scenario(days=200, loans_per_year=30_000, reference_rows=10_000, horizon_days=60, first_default_day=10)
CHANGES = (
    rescored(overwritten(income=None)),
    rescored(overwritten(utilisation=0)),
    rescored(scaled("income", 1.6)),
    overwritten(pd=0.01),
    tightened(0.5),
    lost,
)
each_book = pytest.mark.parametrize("seed", range(8))


@cache
def history(seed):
    random, book = np.random.default_rng(seed), replace(BOOK, seed=seed, declined_share=0.2)
    failures = [
        Failure(
            CHANGES[random.integers(len(CHANGES))],
            random.choice([0.1, 0.5, 1]),
            {"region": book.region_name(random.integers(4))} if random.random() < 0.5 else {},
            first,
            first + random.integers(2, 80),
        )
        for first in random.integers(30, 150, 6)
    ]
    run = Run(book, with_failures(book, simulate_book(book), failures)).to_day(book.days)
    return run.settings, [
        AlertChange(*map(row.get, AlertChange._fields)) for row in run.figures.records("alert_changes")
    ]


def members(incidents, until=np.inf):
    groups = [{(one.key, one.fired_at) for one in found.episodes if one.fired_at <= until} for found in incidents]
    return [group for group in groups if group]


@each_book
def test_each_episode_is_in_one_incident(seed):
    settings, changes = history(seed)
    episodes = episodes_of(changes, settings)
    incidents = group_into_incidents(episodes, settings)
    assert 1 < len(incidents) < len(episodes)
    assert sorted((one.fired_at, one.key) for found in incidents for one in found.episodes) == [
        (one.fired_at, one.key) for one in episodes
    ]


@each_book
def test_what_comes_later_never_regroups_the_past_or_its_escalations(seed):
    settings, changes = history(seed)
    final = group_into_incidents(episodes_of(changes, settings), settings)
    for at in sorted({change.at for change in changes}):
        then = group_into_incidents(episodes_of([change for change in changes if change.at <= at], settings), settings)
        assert members(then) == members(final, at)
        assert [one.escalations for one in then] == [
            [step for step in one.escalations if step.at <= at] for one in final[: len(then)]
        ]


@each_book
def test_titles_and_onsets_fit_the_incidents_times(seed):
    settings, changes = history(seed)
    for incident in group_into_incidents(episodes_of(changes, settings), settings):
        assert incident.onset_at <= incident.opened_at
        is_past = " since " not in incident.title
        assert is_past == (incident.resolution is not None or incident.title.endswith("are still open"))


@each_book
def test_the_order_of_the_rows_does_not_matter(seed):
    settings, changes = history(seed)
    shuffled = [changes[at] for at in np.random.default_rng(seed).permutation(len(changes))]
    assert group_into_incidents(episodes_of(shuffled, settings)[::-1], settings) == group_into_incidents(
        episodes_of(changes, settings), settings
    )

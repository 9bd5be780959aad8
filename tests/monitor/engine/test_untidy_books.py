"""Small books on which many odd things happen at once: the engine must go on, and tell of each in good numbers."""

import re

import numpy as np
import pytest

from coverwatch.simulation.failures import Failure, overwritten, rescored
from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book, simulate_reference
from coverwatch_monitor.data.acceptance import Acceptance, Accepted
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.engine.serialization import restore, save
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.times import BEGINNING, DAY
from tests.support import loan_lives as lives
from tests.support.input_failures import approved, lost, scaled, tightened, with_failures, without_dates
from tests.support.simulations import Run

DAYS = 600
CHANGES = (
    rescored(overwritten(income=None)),
    rescored(scaled("income", 1.5)),
    overwritten(income=1e200),
    overwritten(income="n/a"),
    overwritten(purpose="boat"),
    overwritten(region="abroad"),
    overwritten(pd=0.0),
    overwritten(pd=1.0),
    tightened(0.3),
    approved,
    lost,
)
HABITS = (
    lambda loans: loans,
    lives.never_booked(0.4),
    lives.indeterminate(0.3, 90),
    lives.sold(0.9, 20),
    lives.in_batches(3),
    without_dates,
)


def untidy_run(seed):
    random = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[random.integers(len(choices))]

    def stretch():
        first = int(random.integers(DAYS))
        return {"from_day": first, "until_day": first + any_of(10, 100, DAYS)}

    book = Scenario(
        seed=seed,
        days=DAYS,
        loans_per_year=any_of(200, 2_000, 8_000),
        reference_rows=any_of(30, 400, 4_000),
        default_rate=any_of(0.003, 0.05, 0.3),
        regions=any_of(2, 4),
        grades=any_of(None, 2, 7),
        pd_factors=any_of((1,), (0.3,), (3, 1)),
        declined_share=0.2,
        horizon_days=90,
        first_default_day=10,
        drifts=tuple(Drift(odds_ratio=any_of(0.1, 3, 30), region=any_of(None, 1), **stretch()) for _ in range(2)),
    )
    failures = [
        Failure(any_of(*CHANGES), any_of(0.2, 1), any_of({}, {"region": "north"}), **stretch()) for _ in range(4)
    ]
    loans, reference = any_of(*HABITS)(with_failures(book, simulate_book(book), failures)), simulate_reference(book)
    reference = any_of(*HABITS, lives.down_sampled(0.2))(reference)
    settings = {"period": any_of("week", "month", "month"), "min_reference": any_of(50, 500)}
    run = Run(book, loans, reference, **settings)
    if random.random() < 0.25:  # the first loans become the reference
        run.engine.references = [Reference(BEGINNING, None)]
    return run


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 12])
def test_the_engine_goes_on_and_every_sentence_has_real_numbers(seed):
    run = untidy_run(seed).to_day(DAYS // 2)
    still_open = [Accepted(one.key, one.reports[-1].impact) for one in run.episodes() if not one.resolution]
    run.engine.state = restore(save(run.engine.state), State)
    run.engine.acceptances = [Acceptance(run.scenario.at(DAYS // 2) + DAY // 2, tuple(still_open[::2]))]
    incidents = run.to_day(DAYS + 200).incidents()

    assert incidents
    sentences = [text for one in incidents for text in (one.title, one.summary, *(e.message for e in one.episodes))]
    assert [text for text in sentences if re.search(r"\b(nan|inf|None)\b", text)] == []

"""Small and new segments, and references drawn from the ledger."""

from dataclasses import replace

import numpy as np
import pytest

from coverwatch.simulation.portfolio import Scenario, simulate_book, simulate_reference
from coverwatch_monitor.data.loans import encode_column
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.data.segments import Segments
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.conformal import FULL_SET
from coverwatch_monitor.times import BEGINNING
from coverwatch_monitor.tracks.baseline import Baseline
from tests.support.books import make_loans
from tests.support.simulations import Run

BOOK = Scenario(days=120, loans_per_year=20_000, reference_rows=6000, regions=3, horizon_days=20, first_default_day=5)


def is_south(loans):
    return loans.fields["region"] == encode_column(["south"], {})[0]


@pytest.fixture(scope="module")
def new_risky_region():
    """The south is absent from the reference, and its PDs and defaults are far above the book's."""
    loans, reference = simulate_book(BOOK), simulate_reference(BOOK)
    pd = np.where(is_south(loans), np.minimum(5 * loans.pd, 0.9), loans.pd)
    risky = replace(loans, pd=pd, outcome=(np.random.default_rng(0).random(len(pd)) < pd).astype(int))
    return Run(BOOK, risky, reference.take(~is_south(reference)), grace="0d").to_maturity()


@pytest.mark.slow
def test_a_new_segment_completes_its_reference_from_its_first_matured_loans(new_risky_region):
    rows = new_risky_region.rows("coverage", "region=south")
    warming = [row for row in rows if row["status"] == "warming_up"]
    assert rows[: len(warming)] == warming
    assert sum(row["n"] for row in warming[:-1]) < 500 <= sum(row["n"] for row in warming)
    assert all(np.isnan(row["alpha_t"]) for row in warming)
    assert new_risky_region.rows("baselines", "region=south")[-1]["n"] == sum(row["n"] for row in warming)


def test_it_is_never_compared_with_the_pooled_reference(new_risky_region):
    assert not new_risky_region.alerts("alpha_t", "psi", segment="region=south")
    judged = [row["alpha_t"] for row in new_risky_region.rows("coverage", "region=south") if row["status"] == "judged"]
    assert np.mean(judged) == pytest.approx(0.1, abs=0.045)  # three standard errors of a reference of 500


def test_meanwhile_it_is_served_the_most_cautious_threshold_of_its_siblings(new_risky_region):
    def served(segment, day):
        rows = new_risky_region.rows("thresholds", f"region={segment}")
        return [row["threshold"] for row in rows if row["valid_from"] <= BOOK.at(day)][-1]

    for day in (2, 25, 35):
        assert served("south", day) == max(served("north", day), served("east", day))
    assert served("south", 100) > 2 * served("north", 100)


@pytest.mark.slow
def test_without_a_reference_every_set_is_full_until_loans_have_matured():
    run = Run(BOOK, reference=make_loans([], region=[]), features=(), grace="0d").to_maturity()
    assert run.rows("thresholds")[0]["threshold"] == FULL_SET
    assert run.rows("coverage")[0]["issued_coverage"] == 1
    assert run.rows("coverage")[-1]["status"] == "judged"


@pytest.mark.slow
def test_a_reference_from_the_ledger_uses_no_label_before_its_time():
    run = Run(BOOK, grace="0d")
    run.engine.references = [Reference(BEGINNING, learn_until=BOOK.at(40))]
    run.to_maturity()
    assert [row["status"] for row in run.rows("coverage")] == ["warming_up"] * 40 + ["judged"] * 80
    assert [np.isnan(row["psi"][0]) for row in run.rows("stability")] == [True] * 40 + [False] * 80
    assert run.rows("baselines")[0]["n"] == (run.loans.scored_at < BOOK.at(40)).sum()
    assert [run.day(row["valid_from"]) for row in run.rows("thresholds")[:2]] == [0, 60]


def test_segments_past_the_limit_are_left_out_with_an_alert():
    loans = make_loans([0.1] * 50, scored_at=BOOK.at(0), region=[f"r{number}" for number in range(50)])
    run = Run(BOOK, loans, make_loans([], region=[]), features=(), max_segments=10).to_day(1)
    assert len(run.figures.records("segments")) == 10
    assert run.rows("estimates")[0]["applicants"] == 50
    assert "max_segments" in run.alerts("segment_limit")[0].message


def test_segment_names_are_unambiguous():
    loans = make_loans([0.1] * 3, scored_at=BOOK.at(0), a=["x,b=y", "x", None], b=["z", "y,b=z", 36])
    run = Run(BOOK, loans, make_loans([], a=[], b=[]), features=(), segments=(("a", "b"),)).to_day(1)
    names = {row["segment"] for row in run.figures.records("segments")}
    assert names == {"all", r"a=x\,b=y,b=z", r"a=x,b=y\,b=z", "a=(missing),b=36"}


def test_a_gap_that_a_small_reference_shows_by_chance_goes_once_its_warm_up_refutes_it():
    settings, segments, baseline, out = ModelSettings(horizon="1d"), Segments(["all"], [0]), Baseline(), ResultRows()

    def gather(count, defaults):
        loans = make_loans([0.04] * count, np.arange(count) < defaults)
        baseline.gather(loans, loans.scores(settings.conformal), segments.assign(loans, [()], 1))

    gather(25, 6)
    baseline.accept_levels(settings, segments, 0, out)
    gather(475, 16)
    baseline.complete(settings, segments, 1, out)
    declared, completed = out.records("baselines")
    assert (declared["odds_ratio"] > 5, completed["odds_ratio"], completed["odds_high"]) == (True, 1, 1)

"""Five ways in which ACI as published fails on a loan book.

Each test holds Coverwatch to a criterion, and shows on the same book that the textbook version breaks it.
"""

from dataclasses import replace

import numpy as np
import pytest

from coverwatch.simulation.events import label_times
from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book, simulate_reference
from tests.support.simulations import Run

ALPHA, GAMMA = 0.1, 0.005
BOOK = Scenario(seed=5, days=540, loans_per_year=20_000, regions=1, monthly_variation=0)


def scores_of(loans):
    return np.abs(loans.outcome - loans.pd)[loans.accepted]


def textbook(reference, scores, in_flight=0, rolling=False):
    """The levels of plain ACI, whose errors are those of the sets issued `in_flight` loans earlier."""
    levels, calibration = [ALPHA], np.sort(reference)
    for step, score in enumerate(scores):
        if rolling and step % 100 == 0:
            calibration = np.sort(np.concatenate([reference, scores[:step]])[-2000:])
        rank = int(np.ceil((len(calibration) + 1) * (1 - levels[max(0, step - in_flight)])))
        missed = rank < 1 or (rank <= len(calibration) and score > calibration[rank - 1])
        levels.append(levels[-1] + GAMMA * (ALPHA - missed))
    return np.array(levels)


def ours(scenario, **more):
    run = Run(scenario, period="week", features=(), **more).to_maturity()
    return run, np.array([row["alpha_t"] for row in run.rows("coverage")])


def share_astray(levels):
    """0.05 is over three standard deviations of a healthy level."""
    return np.mean(np.abs(levels - ALPHA) > 0.05)


@pytest.mark.slow
def test_loans_in_flight_do_not_make_the_level_swing():
    plain = textbook(scores_of(simulate_reference(BOOK)), scores_of(simulate_book(BOOK)), in_flight=2000)
    assert share_astray(plain) > 0.5
    assert share_astray(ours(BOOK)[1]) < 0.03


@pytest.mark.slow
def test_defaults_that_arrive_before_repayments_do_not_look_like_drift():
    growing = replace(BOOK, yearly_growth=2)
    loans = simulate_book(growing)
    known_at = label_times(loans, growing.horizon_days)
    arrival = np.argsort(known_at, kind="stable")
    plain = textbook(scores_of(simulate_reference(growing)), scores_of(loans)[arrival])
    daily = plain[np.searchsorted(known_at[arrival], [growing.at(day) for day in range(growing.days)])]
    assert share_astray(daily) > 0.2
    assert share_astray(ours(growing)[1]) < 0.03


@pytest.mark.slow
def test_a_master_scale_of_seven_grades_does_not_look_like_drift():
    graded = replace(BOOK, grades=7)
    assert share_astray(textbook(scores_of(simulate_reference(graded)), scores_of(simulate_book(graded)))) > 0.2
    assert share_astray(ours(graded)[1]) < 0.03


@pytest.mark.slow
def test_declined_applicants_in_the_reference_do_not_move_the_level():
    selective = replace(BOOK, declined_share=0.1)
    # As in a development sample, the reference has an outcome for applicants who would be declined.
    everyone = replace(simulate_reference(BOOK), accepted=simulate_reference(selective).accepted)
    plain = textbook(np.abs(everyone.outcome - everyone.pd), scores_of(simulate_book(selective)))
    run, levels = ours(selective, reference=everyone)
    assert abs(plain.mean() - ALPHA) > 0.02
    assert abs(levels.mean() - ALPHA) < 0.01
    assert run.rows("stability")[0]["reference_n"] == len(everyone)


@pytest.mark.slow
def test_a_lasting_drift_is_not_absorbed():
    drifting = replace(BOOK, drifts=(Drift(100, 1, utilisation_shift=0.8),))
    plain = textbook(scores_of(simulate_reference(drifting)), scores_of(simulate_book(drifting)), rolling=True)
    run, levels = ours(drifting)
    assert abs(plain[-10_000:].mean() - ALPHA) < 0.01
    assert levels[-26:].mean() < ALPHA - 0.04
    # Only the applicants changed, so it is a note. It never passes for recovered.
    assert [episode.resolution for episode in run.episodes() if episode.key[0] == "alpha_t"] == ["settled"]

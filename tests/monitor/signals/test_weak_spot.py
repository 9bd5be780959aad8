"""Groups that nobody declared: which are found and how they are named, and which are no incident."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Scenario
from coverwatch_monitor.data.acceptance import Acceptance, Accepted
from coverwatch_monitor.data.loans import Exit, encode_column
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.times import BEGINNING, DAY, NEVER
from tests.support.outcome_failures import (
    brokers_with_short_tenure,
    healthy,
    highest,
    in_region,
    lost_ranking,
    new_loans,
    raised,
    struck_run,
    with_channels,
)

pytestmark = pytest.mark.slow

BOOK = Scenario(
    seed=5, days=420, loans_per_year=40_000, regions=2, default_rate=0.06, horizon_days=120, first_default_day=20
)
ONSET = 200
FEATURES = ("income", "channel", "tenure")
channels = partial(with_channels, BOOK)


def run_of(strike, fields=channels, **given):
    return struck_run(BOOK, strike, ONSET, fields=fields, **{"period": "week", "features": FEATURES} | given)


def on_outcomes(run):
    return [one for one in run.to_day(BOOK.days).incidents() if one.cause == "outcomes"]


def is_broker(scenario, loans):
    return loans.fields["channel"] == encode_column(["broker"], {})[0]


def test_a_pair_is_named_and_its_counts_are_those_of_the_loans_that_it_names():
    run = run_of(new_loans(5, brokers_with_short_tenure))
    incident = on_outcomes(run)[0]
    assert (incident.variables, incident.severity) == (["channel", "tenure"], "critical")
    assert incident.title.startswith(f"loans with {incident.condition} have defaulted")
    edge, loans = int(incident.condition.removeprefix("channel = broker and tenure up to ")), run.loans
    named = is_broker(BOOK, loans) & (loans.fields["tenure"] <= edge)
    named &= (loans.scored_at >= incident.onset_at) & (loans.scored_at < incident.measured_at)
    defaults = (loans.reported_at[named] < incident.measured_at).sum()
    assert (incident.loans, incident.defaults) == (named.sum(), defaults)
    assert abs(run.day(incident.onset_at) - ONSET) <= 28


def test_a_code_and_a_special_value_are_categories():
    def coded(loans):
        loans = channels(loans)
        sector = 100.0 * (1 + np.random.default_rng(len(loans)).integers(12, size=len(loans)))
        tenure = np.where(loans.draw < 0.04, 9999.0, loans.fields["tenure"])
        return replace(loans, fields=loans.fields | {"sector": sector, "tenure": tenure})

    def strike(scenario, loans, onset, outcomes):
        outcomes = raised(scenario, outcomes, 5, onset, lambda _, loans: loans.fields["tenure"] == 9999)
        return new_loans(4, lambda _, loans: loans.fields["sector"] == 700)(scenario, loans, onset, outcomes)

    settings = {"features": ("sector", "tenure"), "categorical": ("sector",), "special_values": {"tenure": (9999,)}}
    named = {one.condition for one in on_outcomes(run_of(strike, coded, **settings))}
    assert named - {None} == {"sector = 700", "tenure = 9999"}


def more_brokers(loans):
    loans = channels(loans)
    later = (loans.scored_at >= BOOK.at(ONSET)) & (loans.draw < 0.5)
    return replace(
        loans,
        fields=loans.fields | {"channel": np.where(later, encode_column(["broker"], {}), loans.fields["channel"])},
    )


def brokers_in_the_north(loans):
    loans = channels(loans)
    is_broker = in_region(0)(BOOK, loans) & (loans.draw < 0.7)
    return replace(loans, fields=loans.fields | {"channel": encode_column(["branch", "broker"], {})[is_broker * 1]})


def half_taken_up_but_all_of_the_brokers(loans):
    lapses = (loans.draw < 0.6) & ~is_broker(BOOK, loans) & (loans.scored_at >= BOOK.at(0))
    exits = {
        "exit": np.where(lapses, Exit.NOT_BOOKED, Exit.NONE),
        "exit_at": np.where(lapses, loans.scored_at + 14 * DAY, NEVER),
    }
    return replace(loans, **exits)


ALWAYS_BAD = raised(BOOK, Outcomes(), 2.5, -np.inf, is_broker)
NO_WEAK_SPOT = {
    "a group that was as bad in the reference grows": (healthy, {"fields": more_brokers, "outcomes": ALWAYS_BAD}),
    "the whole book rises": (new_loans(3), {}),
    "a declared segment rises, and a group lies in it": (new_loans(3, in_region(0)), {"fields": brokers_in_the_north}),
    "ranking is lost": (lost_ranking(0.3), {}),
    "risky loans default earlier": (healthy, {"outcomes": Outcomes(risky_loans_earlier=0.5)}),
    "a group takes up more of its offers": (healthy, {"feed": half_taken_up_but_all_of_the_brokers}),
    "all the others improve": (new_loans(0.4, lambda *given: ~is_broker(*given)), {}),
}


@pytest.mark.parametrize("case", NO_WEAK_SPOT)
def test_no_weak_spot_when(case):
    strike, given = NO_WEAK_SPOT[case]
    run = run_of(strike, **given).to_day(BOOK.days)
    looks = [row for row in run.rows("signal_readings") if row["signal"] == "weak_spot"]
    assert (len(looks) > 40, run.alerts("weak_spot")) == (True, [])


def test_a_weak_spot_under_an_older_rise_in_the_whole_book_is_an_incident_of_its_own():
    def strike(scenario, loans, onset, outcomes):
        return new_loans(6, highest("income", 0.05))(scenario, loans, onset, raised(scenario, outcomes, 1.6, 20))

    whole, spot = on_outcomes(run_of(strike))
    assert (whole.condition, whole.segment, spot.variables) == (None, "all", ["income"])


def test_a_later_rise_in_the_whole_book_is_not_hidden_behind_a_large_weak_spot():
    def strike(scenario, loans, onset, outcomes):
        return new_loans(2.5)(scenario, loans, onset + 60, raised(scenario, outcomes, 4, 20, is_broker))

    latest = max(on_outcomes(run_of(strike)), key=lambda one: one.excess_defaults or 0)
    assert (latest.condition, latest.segment) == (None, "all")
    assert BOOK.at(ONSET + 60) < max([latest.opened_at, *(one.at for one in latest.escalations)])


def test_undated_defaults_are_searched_once_they_have_matured():
    def undated(loans):
        return replace(loans, reported_at=np.full(len(loans), NEVER))

    run = run_of(new_loans(5, highest("income", 0.1)), feed=undated)
    (incident,) = on_outcomes(run)
    assert incident.variables == ["income"]
    assert run.day(incident.opened_at) > ONSET + run.wait_days


def test_a_reference_from_the_ledger_teaches_what_is_usual():
    def strike(scenario, loans, onset, outcomes):
        return new_loans(5, highest("income", 0.1))(scenario, loans, onset + 100, outcomes)

    run = run_of(strike, outcomes=ALWAYS_BAD)
    run.engine.references = [Reference(BEGINNING, None, learn_until=BOOK.at(91))]
    assert [one.variables for one in on_outcomes(run) if one.condition] == [["income"]]


def test_an_accepted_spot_is_the_new_normal_until_it_grows():
    def strike(scenario, loans, onset, outcomes):
        outcomes = raised(scenario, outcomes, 3, 30, is_broker)
        return new_loans(3, is_broker)(scenario, loans, 300, outcomes)

    run = run_of(strike).to_day(180)
    (first,) = run.incidents()
    open_alerts = tuple(Accepted(one.key, one.reports[-1].impact) for one in first.episodes if one.resolved_at == NEVER)
    run.engine.acceptances = [Acceptance(BOOK.at(181), open_alerts)]
    accepted, again = (one for one in on_outcomes(run) if "channel = broker" in (one.condition or ""))
    assert (accepted.resolution, again.resolution) == ("accepted", None)
    assert run.day(again.opened_at) > 320


def test_with_400_features_each_is_searched_alone_and_the_alert_says_that_pairs_were_left_out():
    book = replace(BOOK, days=150, loans_per_year=20_000, reference_rows=5000, regions=1, numeric_features=399)
    run = struck_run(book, new_loans(8, highest("bureau_390", 0.1)), 30, period="week").to_day(book.days)
    (alert,) = run.alerts("weak_spot")
    assert "bureau_390 above" in alert.message
    assert "tries pairs only among the first 12 of 401 variables" in alert.message
    assert len(run.engine.state.signals.current["weak_spot"].track.groups) < 20_000

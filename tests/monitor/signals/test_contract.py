"""One contract for every statistical signal, tried on a book where each has its cause for half a year."""

import re
from dataclasses import replace
from functools import cache

import pytest

from coverwatch.simulation.failures import Failure, overwritten
from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book, simulate_reference
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.serialization import restore, save
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.signals.registry import SPECS
from coverwatch_monitor.wording.sentences import title
from tests.support.input_failures import lost
from tests.support.outcome_failures import highest, in_region, lost_ranking, lost_reports, new_loans
from tests.support.simulations import Run

pytestmark = pytest.mark.slow  # each test simulates years of loans

ONSET, END = 182, 364
HEALTHY = Scenario(
    seed=3, days=900, loans_per_year=40_000, regions=2, default_rate=0.06, horizon_days=120, first_default_day=20
)
SETTINGS = {"period": "week", "protected": ("gender",), "false_alerts_per_year": 0.05}
NORTH = "region=north"
CAUSES = {
    "alpha_t": (NORTH, "outcomes"),
    "calibration": (NORTH, "outcomes"),
    "early_defaults": (NORTH, "outcomes"),
    "psi": (NORTH, "population"),
    "fairness": ("gender=F", "population"),
    "data_quality": (NORTH, "data"),
    "volume": (NORTH, "data"),
    "approvals": (NORTH, "policy"),
    "early_arrears": (NORTH, "outcomes"),
    "ranking": (NORTH, "outcomes"),
    "missing_defaults": (NORTH, "data"),
    "weak_spot": ("all", "outcomes"),
}
OUTCOMES = Outcomes(cures_per_default=1)
each_signal = pytest.mark.parametrize("signal", [name for name, spec in SPECS.items() if spec.share])


def declined(scenario, loans, struck):
    return replace(loans, accepted=loans.accepted & ~struck)


ON_APPLICANTS = {
    "fairness": Failure(declined, 0.4, {"gender": "F"}, ONSET, END),
    "approvals": Failure(declined, 0.4, {"region": "north"}, ONSET, END),
    "data_quality": Failure(overwritten(utilisation=None), 0.2, {"region": "north"}, ONSET, END),
    "volume": Failure(lost, 0.9, {"region": "north"}, ONSET, ONSET + 60),
}
ON_OUTCOMES = {
    "ranking": lost_ranking(0, in_region(0), END - ONSET),
    "missing_defaults": lost_reports(0.8, in_region(0), END - ONSET),
    "weak_spot": new_loans(5, highest("income", 0.1), END - ONSET),
}
BAD_LENDING = new_loans(4, in_region(0), END - ONSET)


@cache
def healthy_loans():
    return OUTCOMES.drawn(HEALTHY, simulate_book(HEALTHY))


@cache
def reference():
    return OUTCOMES.drawn(HEALTHY, simulate_reference(HEALTHY), sample=1)


@cache
def troubled_loans(signal):
    if signal == "psi":
        return simulate_book(replace(HEALTHY, drifts=(Drift(ONSET, 1, 0, until_day=END, utilisation_shift=0.8),)))
    if signal in ON_APPLICANTS:
        return ON_APPLICANTS[signal].strike(HEALTHY, healthy_loans())
    return ON_OUTCOMES.get(signal, BAD_LENDING)(HEALTHY, healthy_loans(), ONSET, OUTCOMES)


def run_on(loans, **settings):
    return Run(HEALTHY, loans, reference(), **SETTINGS | settings)


@cache
def troubled(signal):
    return run_on(troubled_loans(signal)).to_day(HEALTHY.days)


@cache
def healthy():
    return run_on(healthy_loans()).to_day(HEALTHY.days)


def is_its_firing(row, signal):
    return (row["signal"], row["change"]) == (signal, "fired") and row["variable"] in ("", "utilisation", "approval")


def alerts_of(run, signal):
    return [a for a in run.alerts(signal, segment=CAUSES[signal][0]) if a.variable in ("", "utilisation", "approval")]


@each_signal
def test_it_is_silent_on_a_healthy_book(signal):
    assert healthy().alerts(signal) == []


@each_signal
def test_one_cause_gives_one_alert_that_resolves_after_it(signal):
    (alert,) = alerts_of(troubled(signal), signal)
    assert ONSET < alert.day < END + troubled(signal).wait_days
    assert alert.resolved_day > (ON_APPLICANTS[signal].until_day if signal in ON_APPLICANTS else END)
    assert troubled(signal).alerts(signal, segment="region=east") == [] or signal == "volume"  # its share grows


@each_signal
def test_it_stores_no_words_and_its_title_can_be_put_in_the_past(signal):
    run = troubled(signal)
    told = [(report.impact, one.key[2]) for one in run.episodes() if one.key[0] == signal for report in one.reports]
    assert told
    assert not any(row["message"] for row in run.figures.records("alert_changes") if row["signal"] == signal)
    assert "text" not in {impact.kind for impact, _ in told}
    titles = [title(impact, variable, run.settings, past=True) for impact, variable in told]
    assert not [past for past in titles if re.search(r"\b(has|have|since|lately)\b", past)]


@each_signal
def test_its_alert_says_what_moved_by_how_much_since_when_on_how_many_loans_and_why(signal):
    run, (segment, cause) = troubled(signal), CAUSES[signal]
    (alert,) = alerts_of(run, signal)
    change = next(row for row in run.rows("alert_changes", segment) if is_its_firing(row, signal))
    assert alert.cause == cause
    assert ("income above" if signal == "weak_spot" else segment) in alert.message
    assert re.search(rf"(so|concerns|The) (the )?{cause}", alert.message)
    assert re.search(r"\d\.\d\d|\d%", alert.message)
    assert f"{change['loans']:,} " in alert.message
    assert run.settings.calendar.describe(change["since"]) in alert.message
    assert ONSET - 90 < run.day(change["since"]) < alert.day


@each_signal
def test_a_restored_state_goes_on_identically(signal):
    run = run_on(troubled_loans(signal))
    for day in range(60, HEALTHY.days + 1, 60):
        engine = run.to_day(day).engine
        run.engine = Engine(run.settings, engine.references, restore(save(engine.state), State), engine.position)
    assert run.alerts() == troubled(signal).alerts()
    assert save(run.engine.state) == save(troubled(signal).engine.state)


@each_signal
def test_periods_without_loans_neither_fire_nor_resolve_it(signal):
    fired = alerts_of(troubled(signal), signal)[0].day
    last_day = fired - troubled(signal).wait_days if signal in ("alpha_t", "calibration") else fired
    loans = troubled_loans(signal)
    run = run_on(loans.take(loans.scored_at < HEALTHY.at(last_day))).to_day(2000)
    assert [(alert.day, alert.resolved_day) for alert in alerts_of(run, signal)] == [(fired, None)]


@each_signal
def test_a_larger_budget_never_alerts_later(signal):
    generous = run_on(troubled_loans(signal), false_alerts_per_year=2).to_day(600)
    assert alerts_of(generous, signal)[0].day <= alerts_of(troubled(signal), signal)[0].day


def test_the_state_stops_growing():
    def size(run):
        saved = save(run.engine.state)
        return len(saved.document) + sum(map(len, saved.arrays.values()))

    run = Run(replace(HEALTHY, days=1500, loans_per_year=10_000), **SETTINGS)
    assert size(run.to_day(728)) * 1.1 > size(run.to_day(728 + 731))

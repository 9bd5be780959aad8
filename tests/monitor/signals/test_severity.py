"""What needs a person among the changes in applicants and their data, and how each change comes to an end."""

from dataclasses import replace

import numpy as np
import pytest

from coverwatch.simulation.failures import Failure, overwritten, rescored
from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book, simulate_reference
from coverwatch_monitor.data.acceptance import Acceptance, Accepted
from coverwatch_monitor.data.loans import UNLABELLED
from coverwatch_monitor.times import DAY, NEVER
from coverwatch_monitor.wording.sentences import title
from tests.support.input_failures import lost, scaled, tightened, with_failures
from tests.support.simulations import Run

pytestmark = pytest.mark.slow  # each test simulates a book

ONSET = 42
BOOK = Scenario(seed=1, days=110, loans_per_year=50_000, reference_rows=20_000, regions=4, declined_share=0.2)
LONG = replace(BOOK, days=420)
NORTH = {"region": "north"}


def since(change, share=1, where=None, day=ONSET, until=np.inf):
    return Failure(change, share, where or {}, day, until)


def run_with(*failures, book=BOOK, habit=lambda loans: loans, **settings):
    loans = with_failures(book, habit(simulate_book(book)), failures)
    return Run(book, loans, habit(simulate_reference(book)), **{"period": "week"} | settings)


def changed(name, change):
    """Return a failure's change that applies a function to a field, or to the PD."""

    def strike(scenario, loans, struck):
        before = loans.pd if name == "pd" else loans.fields[name]
        after = np.where(struck, change(before), before)
        return replace(loans, pd=after) if name == "pd" else replace(loans, fields=loans.fields | {name: after})

    return strike


def always(name, change):
    return lambda loans: changed(name, change)(None, loans, True)


def worst(run):
    """Return each signal's highest severity."""
    reports = [(one.key[0], report.severity) for one in run.episodes() for report in one.reports]
    return dict(sorted(reports, key=lambda found: ("info", "warning", "critical").index(found[1])))


def accept_all(run, day):
    """Run to a day, and accept all that is open at noon."""
    alerts = [Accepted(one.key, one.reports[-1].impact) for one in run.to_day(day).episodes() if not one.resolution]
    assert alerts
    run.engine.acceptances = [Acceptance(run.scenario.at(day) + DAY // 2, tuple(alerts))]
    return run


def fired_after(run, day):
    return [one for one in run.episodes() if run.day(one.fired_at) > day]


def on_scale(steps):
    return lambda pd: np.exp(np.round(np.log(pd) * steps) / steps)


@pytest.mark.parametrize(
    ("failure", "severities"),
    [
        (since(scaled("income", 1.35)), {"psi": "info"}),
        (since(scaled("income", 2.2)), {"psi": "warning"}),
        (since(rescored(scaled("debt_to_income", 1.5))), {"psi": "warning"}),
        (since(overwritten(income=0), 0.1), {"data_quality": "warning"}),
        (since(overwritten(income=44_400), 0.1), {"data_quality": "warning"}),
        (since(rescored(overwritten(income=0)), 0.1), {"data_quality": "critical"}),
        (since(overwritten(pd=0.05), 0.1), {"data_quality": "critical"}),
        (since(changed("income", lambda income: np.minimum(income, 110_000))), {"data_quality": "info"}),
        (since(tightened(0.5)), {"approvals": "warning"}),
        (since(lost, 1), {"volume": "critical"}),
    ],
)
def test_severity_follows_the_consequence(failure, severities):
    found = worst(run_with(failure).to_day(BOOK.days))
    assert {signal: found[signal] for signal in found if signal in severities or found[signal] != "info"} == severities


def test_a_limit_that_the_user_set_gives_a_warning():
    assert worst(run_with(since(scaled("income", 1.35)), psi_limit=0.2).to_day(BOOK.days)) == {"psi": "warning"}


@pytest.mark.parametrize("steps", [1, 5, 30])
def test_a_repricing_is_a_note_at_most_and_a_fallback_on_the_new_scale_is_critical(steps):
    habit, repriced = always("pd", on_scale(steps)), since(changed("pd", lambda pd: pd * 1.013))
    run = run_with(repriced, since(overwritten(pd=0.05), 0.1, day=280), book=LONG, habit=habit)
    assert set(worst(run.to_day(280)).values()) <= {"info"}
    assert {one.resolution for one in run.episodes()} <= {"settled", "recovered"}
    assert worst(run.to_day(330))["data_quality"] == "critical"


def test_a_rate_that_rises_a_little_in_every_grade_is_a_note():
    def with_rates(loans):
        grade = np.round(np.log(loans.pd))
        return replace(
            loans, fields=loans.fields | {"grade": grade, "rate": 25 + 3 * grade + np.floor(5 * loans.draw) / 4}
        )

    repriced = since(changed("rate", lambda rate: rate + 0.6))
    run = run_with(repriced, habit=with_rates, segments=("grade",), features=("rate",)).to_day(BOOK.days)
    assert worst(run) == {"psi": "info", "data_quality": "info"}


def test_one_grade_that_is_repriced_is_a_note():
    one_grade = changed("pd", lambda pd: np.where(np.isclose(pd, np.exp(-3)), 0.055, pd))
    run = run_with(since(one_grade), habit=always("pd", on_scale(1))).to_day(BOOK.days)
    assert worst(run)["data_quality"] == "info"


def test_a_segment_that_the_reference_lacks_is_a_warning_however_slowly_it_grows():
    def new_region(scenario, loans, struck):
        share = 0.15 * (loans.scored_at - scenario.at(0)) / (LONG.days * DAY)
        return overwritten(region="islands")(scenario, loans, loans.draw < share)

    run = run_with(since(new_region), book=LONG).to_day(LONG.days)
    (episode,) = run.episodes()
    assert (episode.key[:2], episode.reports[-1].severity) == (("volume", "region=islands"), "warning")
    assert "up from almost none, have been in region=islands" in title(episode.reports[-1].impact, "", run.settings)


def test_a_title_gives_the_share_since_its_onset_and_then_the_latest():
    early, late = since(overwritten(purpose="car"), 0.4), since(overwritten(purpose="car"), 0.55, day=364)
    run = run_with(early, late, book=LONG, psi_limit=0.2).to_day(399)
    (report,) = [one.reports[-1] for one in run.episodes() if one.key[:3] == ("psi", "all", "purpose")]
    impact = report.impact
    loans = run.loans.take((run.loans.scored_at >= impact.onset) & (run.loans.scored_at < report.at))
    is_car = np.array([loans.texts[code] == "car" for code in loans.fields["purpose"]])
    assert (impact.loans, impact.now) == (len(loans), pytest.approx(is_car.mean()))
    assert impact.estimate.low < impact.now < impact.estimate.high
    assert f"for {is_car.mean():.0%} of applicants" in title(impact, "purpose", run.settings)
    assert f"lately for {impact.figures['lately']:.0%}" in title(impact, "purpose", run.settings)


@pytest.mark.parametrize("change", [overwritten(income=None), scaled("income", 2), tightened(0.5), lost])
def test_an_alert_that_recovers_says_when_its_change_ended(change):
    run = run_with(since(change, until=63), period="day").to_day(BOOK.days)
    impact = next(one for one in run.episodes() if one.key[1] == "all").reports[-1].impact
    assert (run.day(impact.onset), run.day(impact.ended_at)) == pytest.approx((ONSET, 63), abs=2)


@pytest.mark.parametrize("accepted_on", [56, 100])
@pytest.mark.parametrize(
    ("first", "further"),
    [
        (since(scaled("income", 2)), since(scaled("income", 2), day=250)),
        (since(overwritten(income=None), 0.1), since(overwritten(income=None), 0.4, day=250)),
        (since(overwritten(income=0), 0.1, NORTH), since(overwritten(income=0), 0.5, NORTH, day=250)),
        (since(overwritten(purpose="boat"), 0.3), since(overwritten(purpose="???"), 0.1, day=250)),
        (since(tightened(0.7)), since(tightened(0.3), day=250)),
        (since(lost, 1, NORTH), since(lost, 1, {"region": "east"}, day=250)),
        (since(lost, 0.8), since(lost, 1, day=250)),
        (since(overwritten(region="islands"), 0.5), since(lost, 1, {"region": "islands"}, day=250)),
    ],
)
def test_an_accepted_change_is_normal_and_a_further_one_is_news(first, further, accepted_on):
    accepted_on += 21 * (first.where == NORTH and first.share < 1)  # it takes longer to show
    run = accept_all(run_with(first, further, book=LONG), accepted_on).to_day(250)
    assert {(one.resolution, run.day(one.resolved_at)) for one in run.episodes()} == {("accepted", accepted_on + 0.5)}
    assert fired_after(run.to_day(300), 250)


def test_accepting_leaves_the_psi_against_the_reference_and_other_alerts_as_they_are():
    failures = since(scaled("income", 2)), since(overwritten(utilisation=None), 0.2)
    plain, run = run_with(*failures).to_day(BOOK.days), run_with(*failures)
    on_income = [Accepted(one.key, one.reports[0].impact) for one in plain.episodes() if one.key[2] == "income"]
    run.engine.acceptances = [Acceptance(BOOK.at(90), tuple(on_income))]
    np.testing.assert_equal(run.to_day(BOOK.days).rows("stability"), plain.rows("stability"))
    assert {(one.key[2], one.resolution) for one in run.episodes()} == {("income", "accepted"), ("utilisation", None)}


def test_the_return_from_an_accepted_change_is_no_news_and_its_recurrence_is():
    first, again = since(scaled("income", 2), until=140), since(scaled("income", 2), day=250)
    run = accept_all(run_with(first, again, book=LONG), 100)
    assert fired_after(run.to_day(250), 100) == []
    assert fired_after(run.to_day(300), 250)


def unlabelled(scenario, loans, struck):
    return replace(loans, outcome=np.where(struck, UNLABELLED, loans.outcome), reported_at=np.full(len(loans), NEVER))


def declined(scenario, loans, struck):
    return replace(loans, accepted=loans.accepted & ~struck)


@pytest.mark.parametrize(
    ("signal", "failures", "settings"),
    [
        ("segment_limit", (), {"max_segments": 3}),
        ("missing_labels", (since(unlabelled, 0.4),), {"horizon": "30d", "grace": "0d"}),
        ("fairness", (since(declined, 0.4, {"gender": "F"}),), {"protected": ("gender",)}),
    ],
)
def test_an_alert_of_a_signal_without_levels_stays_accepted(signal, failures, settings):
    run = accept_all(run_with(*failures, book=LONG, **settings), 150).to_day(300)
    assert {one.resolution for one in run.episodes() if one.key[0] == signal} == {"accepted"}


def test_a_note_settles_and_a_slow_creep_gives_few_notes():
    def creeping(scenario, loans, struck):
        years = (loans.scored_at - scenario.at(0)) / (365 * DAY)
        return changed("income", lambda income: income * 1.2**years)(scenario, loans, struck)

    book = replace(BOOK, days=8 * 365, loans_per_year=15_000, regions=1)
    run = run_with(since(creeping, day=0), book=book, period="month").to_day(book.days)
    notes = [one for one in run.episodes() if one.key[0] == "psi"]
    assert [(one.reports[-1].severity, one.resolution) for one in notes] == [("info", "settled")]


def test_a_shift_in_one_segment_is_not_retold_as_a_later_one_in_the_whole_book():
    steps = since(scaled("income", 1.5), where=NORTH), since(scaled("income", 1.6), day=140)
    run = run_with(*steps, book=replace(BOOK, days=200)).to_day(200)
    shifts = [one for one in run.episodes() if one.key[0] == "psi"]
    assert {one.reports[-1].impact.scope for one in shifts} >= {"region=north", "all"}
    assert all(report.impact.onset <= one.fired_at for one in shifts for report in one.reports)


def test_pds_that_creep_become_a_warning_though_each_step_has_settled():
    steps = [since(changed("pd", lambda pd: pd * 1.16), day=day) for day in (ONSET, 280)]
    run = run_with(*steps, book=LONG, psi_floor=0.015).to_day(LONG.days)
    first, second = (one for one in run.episodes() if one.key[:3] == ("psi", "all", "pd"))
    assert (first.resolution, second.reports[-1].severity) == ("settled", "warning")
    normal = simulate_reference(LONG).pd.mean()
    assert f"against a normal {normal:.2%}" in title(second.reports[-1].impact, "pd", run.settings)


def test_coverage_that_moved_only_with_the_applicants_is_a_note():
    book = replace(
        BOOK, days=300, horizon_days=60, first_default_day=10, drifts=(Drift(ONSET, 1, utilisation_shift=1),)
    )
    found = worst(Run(book, period="week").to_day(book.days))
    assert (found["psi"], found["alpha_t"]) == ("warning", "info")

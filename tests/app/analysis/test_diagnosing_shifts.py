"""`diagnose` on the ledger."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from coverwatch.analysis.diagnose import windows
from coverwatch.analysis.diagnose.drift import examine
from coverwatch.analysis.diagnose.drivers import find_drivers
from coverwatch.analysis.diagnose.windows import HEADLINE, OUTCOME, REPORTED_AT, SCORE, SCORED_AT, Sides
from coverwatch.analysis.validate.regions import find_regions
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, NEVER
from tests.support.books import label, on, score, small_book
from tests.support.datasets.simulated import instalment_loans

FEATURES = ("age", "channel", "debt", "income", "tenure")
SETTINGS = ModelSettings(horizon="30d", features=FEATURES)


def book(count, seed, debt_shift=0.0, odds=lambda loans: 0):
    random = np.random.default_rng(seed)
    loans = pd.DataFrame({name: random.normal(size=count) for name in ("age", "debt", "income")})
    loans = loans.assign(
        channel=random.choice(["web", "branch", "broker"], count),
        tenure=np.where(random.random(count) < 0.1, np.nan, loans.age + random.normal(size=count)),
    )
    loans["debt"] += debt_shift
    chance = expit(risk := -3 + 0.8 * loans.debt - 0.4 * loans.income)
    outcome = (random.random(count) < expit(risk + odds(loans))).astype(float)
    loans = loans.assign(
        **{
            HEADLINE: chance,
            OUTCOME: outcome,
            SCORE: (outcome - chance).abs(),
            SCORED_AT: random.integers(90 * DAY, size=count),
        }
    )
    return Sides(loans, loans)


def broker_and_young(loans):
    return np.log(4) * ((loans.channel == "broker") & (loans.age < -0.25))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_a_planted_driver_and_a_planted_weak_spot_of_two_features_come_first(seed):
    auc, drivers, spots, _, _ = examine(
        SETTINGS, book(5000, (seed, 0)), book(12_000, (seed, 1), 0.4, broker_and_young), NEVER
    )
    assert ([driver.feature for driver in drivers], auc) == (["debt"], pytest.approx(0.6, abs=0.03))
    assert (sorted(spots[0].features), "channel = broker" in spots[0].region) == (["age", "channel"], True)
    assert spots[0].actual > 1.8 * spots[0].expected


@pytest.mark.slow
def test_it_finds_nothing_in_at_least_95_of_100_runs_without_drift():
    found = [examine(SETTINGS, book(1500, (seed, 0)), book(3000, (seed, 1)), NEVER)[1:3] for seed in range(100)]
    assert sum(bool(drivers or spots) for drivers, spots in found) <= 5


@pytest.mark.slow
@pytest.mark.parametrize(("change", "of_mix"), [({"debt_shift": 0.7}, 1), ({"odds": lambda _: 0.6}, 0)])
def test_a_change_is_put_down_to_the_mix_or_to_the_outcomes(change, of_mix):
    _, _, spots, mixes, _ = examine(SETTINGS, book(30_000, 0), book(30_000, 1, **change), NEVER)
    assert ([mix.figure for mix in mixes], spots) == (["default rate", "coverage"], [])
    for mix in mixes:
        assert mix.population / (mix.current - mix.reference) == pytest.approx(of_mix, abs=0.15)


@pytest.mark.slow
def test_it_names_the_term_that_is_new_in_may_2010_and_not_before(project):
    loans = instalment_loans(3000)
    loans.configure(project, segments=[]).replay(loans.scores, loans.labels, "2013-03-01")

    def drivers(start, end):
        found = json.loads(project.run("diagnose", "--model", "m", "--from", start, "--to", end, "--format", "json"))
        return [driver["feature"] for driver in found["drivers"]]

    assert [drivers("2010-05-01", end)[0] for end in ("2010-09-01", "2012-01-01")] == ["term", "term"]
    assert "term" not in drivers("2010-01-01", "2010-05-01")
    assert "has no applicants" in project.attempt("diagnose", "--from", "2015-01-01", "--to", "2016-01-01").err


@pytest.mark.slow
def test_an_alerts_page_finds_and_shows_its_cause(project):
    book = small_book()
    book.configure(project, reference={"until": "2021-02-14"}).replay(book.scores, book.labels, on(140))
    number = project.value("SELECT id FROM alerts WHERE (signal, segment, variable) = ('psi', 'region=north', 'pd')")
    with project.serving() as site:
        assert "What drives the shift" not in site.get(f"/alerts/{number}").text
        page = site.post(f"/alerts/{number}/diagnose", follow_redirects=True).text
    assert "utilisation" in page.partition("What drives the shift")[2].partition("Weak spots")[0]
    assert project.value("SELECT result -> 'drivers' -> 0 ->> 'feature' FROM diagnoses") == "utilisation"
    assert "utilisation" in project.run("diagnose", "--alert", number)


def test_a_feature_that_only_marks_where_another_moved_is_not_said_to_have_moved():
    random = np.random.default_rng(0)
    before, now = (
        pd.DataFrame({"region": random.choice(list("nesw"), 8000), "use": random.normal(size=8000)}) for _ in range(2)
    )
    now.loc[now.region == "s", "use"] += 2
    changes = {driver.feature: driver.change for driver in find_drivers(before, now).drivers}
    assert (changes["use"].startswith("above"), changes["region"].startswith("none by itself")) == (True, True)


def test_a_later_weak_spot_has_the_figures_of_all_the_loans_that_it_names():
    loans = book(30_000, 0, odds=lambda one: 1.5 * (one.channel == "broker") + 1.2 * (one.age > 1)).accepted
    regions = find_regions(loans[list(FEATURES)], (loans[OUTCOME] - loans[HEADLINE]).to_numpy())
    held_out = np.random.default_rng(0).random(len(loans)) >= 0.5
    assert (regions[0].inside & regions[1].inside).any()
    for region in regions:
        query = re.sub(r"= (\w+)", r"== '\1'", region.description).replace("above", ">").replace("up to", "<=")
        named = loans.eval(re.sub(r"(\w+) (> \S+ and) <=", r"\1 \2 \1 <=", query)).to_numpy()
        assert (region.held_out == (named & held_out)).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_no_weak_spot_is_under_its_expected_rate(seed):
    def odds(loans):  # once the first is set aside, the second is above the rest and still below the window's level
        return 2.5 * (loans.channel == "broker") + 0.6 * ((loans.age > 0) & (loans.channel == "web"))

    spots = examine(SETTINGS, book(500, 9), book(30_000, seed, odds=odds), NEVER)[2]
    assert (spots[0].region, [spot for spot in spots if "web" in spot.region]) == ("channel = broker", [])
    assert all(spot.actual > spot.expected for spot in spots)


def young(sides, risky_sooner=0.0, oldest=365):
    """The book with dated defaults, as it stands when its loans are `oldest` days old."""
    loans = sides.accepted
    age = 365 * np.random.default_rng(0).beta(1.5, 2 * np.exp(risky_sooner * loans.debt))
    known = (loans[OUTCOME] == 1) & (age <= oldest)
    reported_at = np.where(known, loans[SCORED_AT] + (age * DAY).astype(int), NEVER)
    outcome = loans[OUTCOME] if oldest == 365 else np.where(known, 1, np.nan)
    loans = loans.assign(**{OUTCOME: outcome, REPORTED_AT: reported_at, SCORE: (outcome - loans[HEADLINE]).abs()})
    return Sides(loans, loans)


@pytest.mark.slow
def test_an_incident_is_not_blamed_on_an_old_weakness_or_on_risky_loans_defaulting_sooner():
    def old(loans):
        return 0.9 * (loans.channel == "web")

    def spots(odds, onset):
        reference, current = young(book(40_000, 0, odds=old), 0.5), young(book(20_000, 1, odds=odds), 0.5, 80)
        return [sorted(spot.features) for spot in examine(SETTINGS, reference, current, 0, onset=onset)[2]]

    assert (spots(old, None) != [], spots(old, 0)) == (True, [])
    assert spots(lambda loans: old(loans) + 2 * (loans.age > 2.05), 0) == [["age"]]


@pytest.mark.slow
def test_thinning_a_large_book_keeps_its_defaults(project, monkeypatch):
    monkeypatch.setattr(windows, "MOST_LOANS", 1000)
    scores = [score(f"{n}", n / 1000, 0.01, shop="abcd"[n // 8 % 4]) for n in range(8000)]
    bad = [n for n in range(8000) if (n // 8 % 4 == 0 and n % 19 == 0) or n % 499 == 0]
    project.configure(horizon="365d", features=["shop"]).replay(scores, [label(f"{n}", 1, 20) for n in bad], on(21))
    found = json.loads(project.run("diagnose", "--from", on(0), "--to", on(9), "--format", "json"))
    (spot,) = found["weak_spots"]
    assert (found["applicants"], spot["region"]) == (1000, "shop = a")
    assert (spot["loans"], spot["actual"]) == (pytest.approx(2000, rel=0.1), pytest.approx(0.054, rel=0.1))

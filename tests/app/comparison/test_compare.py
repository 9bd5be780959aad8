"""A champion beside its challenger: in Python, as a command and as a page."""

import json
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binomtest
from sklearn.metrics import brier_score_loss, roc_auc_score

from coverwatch import Monitor, UsageError
from tests.support import panel_feeds
from tests.support.books import day, label, on, score

SETTINGS = {"horizon": "120d", "grace": "0d", "period": "month", "label_feed": "defaults_only"}
SCORE = ["id", "scored_at", "pd", "accepted"]


def applicants(seed, count, first_day, days):
    """The challenger knows each loan's true PD, and the champion a noisy one. Defaults come late in the horizon."""
    random = np.random.default_rng(seed)
    risk, scored = random.normal(-2, 1, count), first_day + random.integers(0, days, count)
    frame = pd.DataFrame({"id": [f"L{each}" for each in range(count)], "scored_at": list(map(day, scored.tolist()))})
    frame = frame.assign(pd=expit(risk + random.normal(0, 0.8, count)).round(2), new=expit(risk).round(3))
    frame = frame.assign(accepted=frame.pd < 0.5, default=random.random(count) < frame.new)
    ages = pd.to_timedelta(random.integers(40, 120, count), unit="D")
    return frame.assign(observed_at=(frame.scored_at + ages).where(frame.default & frame.accepted))


BOOK = applicants(0, 4000, 0, 120)
SHARED = BOOK[500:]


@contextmanager
def monitor_of(project):
    with Monitor(project.config) as monitor, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield monitor


def load(project, clock, labelled="m", challenger=(), **champion):
    """The challenger missed the first loans, scored others of its own, and has no field `accepted`."""
    project.configure(others={"new": SETTINGS | dict(challenger)}, **SETTINGS | champion)
    others = pd.concat([SHARED, SHARED[:50].assign(id=SHARED.id[:50] + "x")])
    scores = {"m": BOOK[SCORE], "new": others.assign(pd=others.new)[SCORE[:3]]}
    with monitor_of(project) as monitor:
        for name, frame in scores.items():
            labels = BOOK.dropna()[["id", "observed_at"]] if name == labelled else None
            monitor.replay(frame, labels, model=name, as_of=on(clock))
    return project


def compared(project, *window, **options):
    with monitor_of(project) as monitor:
        return monitor.compare("m", "new", *window, **options)


@pytest.fixture(scope="module")
def matured(new_module_project):
    return load(new_module_project(), 300, cutoff=0.25)


def test_matured_loans_give_the_figures_of_scikit_learn_and_pandas(matured):
    found, booked = compared(matured), SHARED[SHARED.accepted]
    assert (found.basis, found.better) == ("matured", "new")
    assert (found.applicants, found.loans, found.defaults) == (len(SHARED), len(booked), booked.default.sum())
    for role, name, column in (("champion", "m", "pd"), ("challenger", "new", "new")):
        assert found.measures[role].auc == pytest.approx(roc_auc_score(booked.default, booked[column]))
        assert found.measures[role].brier == pytest.approx(brier_score_loss(booked.default, booked[column]))
        assert found.calibration.expected_defaults[name] == pytest.approx(booked[column].sum())
        side = "greater" if found.calibration.ratio[name] > 1 else "less"
        tail = binomtest(found.defaults, found.loans, booked[column].mean(), side).pvalue
        assert found.calibration.p_value[name] == pytest.approx(min(1, 2 * tail))
        assert found.deciles.loans[name].sum() == len(booked)
    groups = SHARED.groupby([SHARED.new >= 0.25, SHARED.pd >= 0.25])
    swaps = found.swaps.loc["cutoff"]
    assert swaps.applicants.tolist() == groups.size().tolist()
    assert swaps.loans.tolist() == groups.accepted.sum().tolist()
    assert swaps.defaults.tolist() == groups.observed_at.count().tolist()
    ties = SHARED.new[SHARED.new > 0.1].value_counts().max()
    matched = found.swaps.loc["equal_approvals"]
    assert abs(matched.applicants.swap_in - matched.applicants.swap_out) <= ties
    assert matched.default_rate.swap_in < matched.default_rate.swap_out


@pytest.mark.slow
def test_labels_serve_both_models_whichever_has_them(matured, project):
    found = compared(load(project, 300, labelled="new", cutoff=0.25))
    pd.testing.assert_frame_equal(found.measures, compared(matured).measures)
    assert "labels of new alone" in " ".join(found.notes)


def test_a_window_and_a_cutoff_can_be_given(matured):
    found = compared(matured, day(30).date(), on(60), cutoff=0.1)
    inside = SHARED[SHARED.scored_at.between(day(30), day(59))]
    assert found.applicants == len(inside)
    assert found.swaps.applicants["cutoff", "swap_in"] == ((inside.pd >= 0.1) & (inside.new < 0.1)).sum()


@pytest.mark.slow
def test_before_maturity_the_defaults_so_far_are_set_against_those_due_by_age(project):
    past = applicants(1, 6000, -400, 200)
    past[past.accepted].astype({"default": int}).to_csv(project.folder / "past.csv", index=False)
    found = compared(load(project, 130, reference="past.csv"))
    assert (found.basis, found.better) == ("reported", "new")
    assert found.defaults == (SHARED.observed_at <= day(130)).sum()
    assert "reported so far" in found.notes[0]
    assert found.calibration.ratio.new == pytest.approx(1, abs=3 / np.sqrt(found.defaults))
    with pytest.raises(UsageError, match="none of these loans has matured"):
        compared(project, basis="matured")


@pytest.mark.slow
def test_without_the_timing_of_defaults_the_level_is_not_judged(project):
    found = compared(load(project, 130))
    assert found.calibration[["expected_defaults", "p_value"]].isna().all(axis=None)
    assert found.measures.difference.brier < 0
    assert "level of the PDs is not judged" in " ".join(found.notes)


@pytest.mark.slow
def test_young_loans_are_left_out_once_enough_have_matured(project):
    found, old = compared(load(project, 200)), SHARED[SHARED.scored_at < day(59)]
    assert (found.basis, found.applicants, found.defaults) == ("matured", len(old), old.observed_at.count())
    assert f"too young: {len(SHARED) - len(old):,} applicants" in found.notes[0]
    assert compared(project, basis="reported").defaults == (SHARED.observed_at <= day(200)).sum()


@pytest.mark.slow
def test_pds_over_another_horizon_are_converted(matured, project):
    found, booked = compared(load(project, 300, challenger={"horizon": "240d"})), SHARED[SHARED.accepted]
    assert found.measures.loc["auc"].tolist() == pytest.approx(compared(matured).measures.loc["auc"].tolist())
    assert found.calibration.expected_defaults.new == pytest.approx((1 - np.sqrt(1 - booked.new)).sum())
    assert "The horizons differ" in " ".join(found.notes)


@pytest.mark.slow
def test_too_little_evidence_is_said_and_mistakes_are_named(project):
    few = {"horizon": "1d", "grace": "0d"}
    others = {"new": few, "apart": few, "loss": few | {"task": "interval"}}
    project.configure(others=others, **few)
    scores = [score(f"L{number}") for number in range(20)]
    with monitor_of(project) as monitor:
        monitor.replay(pd.DataFrame([{"id": 1, "scored_at": on(0), "prediction": 3}]), model="loss")
        for name, events in (("m", scores), ("new", scores), ("apart", [score("other")])):
            monitor.replay(pd.DataFrame(events), model=name, as_of=on(5))
        assert (monitor.compare("m", "new").basis, monitor.compare("m", "new").loans) == ("none", 0)
        assert "Neither model has labels" in project.run("compare", "m", "new")
        monitor.replay(labels=pd.DataFrame([label(f"L{number}", 0, 2) for number in range(15)]), model="m")
        found = monitor.compare("m", "new")
        assert (found.better, found.verdict) == (None, "0 defaults among 15 loans cannot show which ranks better.")
        assert "they have no label: 5 applicants" in " ".join(found.notes)
        assert json.loads(project.run("compare", "m", "new", "--format", "json"))[0]["measures"][0]["p_value"] is None
    for arguments, message in (
        (["apart"], "no loan in common"),
        (["m"], "given twice"),
        (["loss"], "only models of PDs"),
        (["nobody"], "has no model 'nobody'"),
        (["new", "--cutoff", "8"], "between 0 and 1"),
        (["new", "--from", "2030-01-01"], "scored nobody in that window"),
    ):
        outcome = project.attempt("compare", "m", *arguments)
        assert (outcome.status, message in outcome.err) == (2, True), outcome


def test_the_command_and_the_page_give_the_same_figures(matured):
    found = compared(matured)
    (whole,) = json.loads(matured.run("compare", "m", "new", "--format", "json"))
    assert whole["measures"] == found.measures.reset_index().to_dict("records")
    assert matured.run("compare", "m", "new", "--format", "csv").splitlines()[1].startswith("auc,")
    with matured.serving() as client:
        page = client.get("/compare", params={"champion": "m", "challenger": "new", "cutoff": ""}).text
        refused = client.get("/compare", params={"champion": "m", "challenger": "new", "cutoff": '"><img>'})
    assert (refused.status_code, "<img>" in refused.text) == (422, False)
    for shown in (page, matured.run("compare", "m", "new")):
        assert "The challenger ranks better" in shown
        assert f"{found.measures.difference.auc:.5f}" in shown


@pytest.mark.slow
def test_accounts_are_compared_on_one_snapshot(project):
    scores, labels = panel_feeds.events("defaults")
    settings, rough = panel_feeds.SETTINGS | panel_feeds.FEEDS["defaults"], pd.DataFrame(scores)
    project.configure(others={"new": settings}, **settings).replay(scores, labels, panel_feeds.END)
    with monitor_of(project) as monitor:
        monitor.replay(rough.assign(pd=rough.pd.round(1)), model="new", as_of=panel_feeds.END)
    truth = panel_feeds.scores_with_outcomes("defaults").query("not in_default")
    for window, scored_at in (((), truth.scored_at.max()), ((None, "2021-02-01"), truth.scored_at.min())):
        found, month = compared(project, *window), truth[truth.scored_at == scored_at]
        assert (found.basis, found.loans, found.defaults) == ("matured", month.id.nunique(), month.default.sum())
        expected = [roc_auc_score(month.default, pds) for pds in (month.pd, month.pd.round(1))]
        assert found.measures.loc["auc", ["champion", "challenger"]].tolist() == pytest.approx(expected)

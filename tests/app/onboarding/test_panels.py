"""Accounts that are scored again and again: `init` proposes the setting, and a model without it says so."""

import pandas as pd
import pytest

from coverwatch.config.loader import load_config
from coverwatch.onboarding import profile, proposal
from coverwatch.services.database import open_database
from coverwatch_monitor.checks.ids import returning_ids
from coverwatch_monitor.times import DAY
from coverwatch_streaming.daemon.feed_monitor import watch_input
from tests.app.onboarding.test_scales import proposed, saved


def panel(accounts=40, step="ME", **columns):
    dates = pd.date_range("2023-01-01", periods=6, freq=step).strftime("%Y-%m-%d")
    rows = [(f"A{n}", date, (n % 50 + 1) / 200) for date in dates for n in range(accounts)]
    frame = pd.DataFrame(rows, columns=["account_id", "score_date", "pd"])
    in_default = (frame.account_id == "A7") & (frame.score_date > dates[2])
    return frame.assign(**{name: in_default.map({True: bad, False: good}) for name, (good, bad) in columns.items()})


@pytest.mark.parametrize(
    ("columns", "feed"),
    [
        ({"default_flag": (0, 1)}, "outcomes"),
        ({"in_default": (0, 1)}, "tape"),
        ({"dpd": (0, 120)}, "tape"),
        ({"status": ("Current", "Default")}, "tape"),
        ({"default_date": (None, "2023-09-01")}, "defaults_only"),
    ],
)
def test_init_recognises_a_panel_and_what_its_labels_are(project, columns, feed):
    _, model = proposed(project, path := saved(project, "panel.csv", panel(**columns)))
    assert (model.scoring, model.horizon, model.period, model.label_feed) == ("repeated", "12mo", "month", feed)
    assert model.reading("labels").fields.get("observed_at") == ("score_date" if feed == "tape" else None)
    checked = project.run("check", "--loans", path)
    assert ("unusable" in checked, "coming back" in checked) == (False, False), checked


def test_a_weekly_panel_is_dated_by_its_snapshot_and_not_by_the_accounts_opening(project):
    frame = panel(step="W").rename(columns={"score_date": "snapshot_date"}).assign(origination_date="2019-05-01")
    events = pd.DataFrame(
        {"account_id": ["A1", "A1"], "default_date": ["2023-02-01", "2024-02-01"], "as_of": "2024-03-01"}
    )
    _, model = proposed(project, saved(project, "s.csv", frame), saved(project, "l.csv", events))
    assert (model.scoring, model.period, model.label_feed) == ("repeated", "week", "defaults_only")
    assert model.reading("scores").fields["scored_at"] == "snapshot_date"


def test_a_panel_is_recognised_across_monthly_files_and_in_a_file_too_long_to_sample_whole(project, monkeypatch):
    files = [saved(project, f"{date}.csv", month) for date, month in panel().groupby("score_date")]
    assert proposed(project, *files)[1].scoring == "repeated"
    monkeypatch.setattr(profile, "_MOST_CELLS", 1500)
    monkeypatch.setattr(profile, "_ACCOUNT_ROWS", 200)
    assert proposed(project, saved(project, "long.csv", panel(1001)))[1].scoring == "repeated"


@pytest.mark.parametrize(
    ("days", "share", "is_panel"),
    [
        ((0, 0, 0), 1, False),  # duplicates
        ((0, 1, 3), 1, False),  # corrections
        ((0, 200), 0.2, False),  # second applications
        ((0, 90, 300), 0.03, False),
        ((0, 31), 0.9, True),
        ((0, 31, 59, 90), 0.15, True),
        ((0, 1, 2, 3, 4), 1, True),
    ],
)
def test_only_a_pattern_of_later_scores_counts(days, share, is_panel):
    times = {str(n): [day * DAY for day in (days if n < 200 * share else days[:1])] for n in range(200)}
    assert bool(returning_ids(times)) == is_panel


def test_a_model_that_scores_once_says_that_its_ids_come_back(project):
    path = saved(project, "panel.csv", panel(10, default=(0, 1)))
    project.configure(horizon="365d", period="month", fields={"id": "account_id", "scored_at": "score_date"})
    replayed = project.attempt("replay", "--loans", path)
    for said in (project.run("check", "--loans", path), project.run("check"), replayed.err):
        assert 'set scoring = "repeated"' in " ".join(said.split())
    assert "has an earlier one: 50." in replayed.out
    with open_database(load_config(project.config)) as database:
        watch_input(database, "m")
    assert [alert["signal"] for alert in project.alerts()] == ["repeated_ids"]


def test_a_stray_word_among_few_pds_does_not_make_them_grades(project):
    frame = panel(12).astype({"pd": str})
    frame.loc[0, "pd"] = "#DIV/0!"
    model = proposed(project, saved(project, "panel.csv", frame))[1]
    assert (model.has_scale, "pd_scale" in project.config.read_text()) == (False, False)


@pytest.mark.parametrize("feed", ["outcomes", "defaults_only", "tape"])
def test_a_panels_master_scale_is_fitted_on_each_scores_own_outcome(project, feed):
    # In each grade of 20 accounts, 2 or 10 default in April. They leave the book, and the others are scored on.
    frame = panel().assign(number=lambda rows: rows.account_id.str[1:].astype(int))
    frame["grade"] = frame.number.mod(2).map({0: "A", 1: "B"})
    fails = (frame.number < 4) | ((frame.grade == "B") & (frame.number < 20))
    frame = frame.assign(fails=fails, is_april=frame.score_date == "2023-04-30")
    frame = frame[~fails | (frame.score_date < ("2023-05" if feed == "tape" else "2023-04"))]
    labels = {
        "outcomes": {"default": frame.fails & (frame.score_date > "2023-02")},
        "defaults_only": {"default_date": frame.fails.map({True: "2023-04-30"})},
        "tape": {"in_default": frame.fails & frame.is_april},
    }[feed]
    rows = frame[["account_id", "score_date", "grade"]].assign(**labels)
    rows = rows[rows.score_date < "2023-05"] if feed == "outcomes" else rows
    out, model = proposed(project, "--horizon", "2mo", saved(project, "panel.csv", rows))
    assert (model.label_feed, "matured 148 scores, of which 24 defaulted" in out) == (feed, True), out


@pytest.mark.parametrize("grades", [("A", "BBB", "CCC", "D"), ("1", "2", "3", "4")])
def test_the_grade_of_accounts_in_default_gets_a_pd_of_one(project, monkeypatch, grades):
    frame = panel(300).assign(number=lambda rows: rows.account_id.str[1:].astype(int))
    fails = frame.number < frame.number.mod(3).map({0: 6, 1: 60, 2: 240})
    frame["rating"] = frame.number.mod(3).mask(fails & (frame.score_date > "2023-03"), 3).map(dict(enumerate(grades)))
    events = frame[fails][["account_id"]].drop_duplicates().assign(default_date="2023-03-15")
    files = saved(project, "s.csv", frame[["account_id", "score_date", "rating"]]), saved(project, "l.csv", events)
    monkeypatch.setattr(proposal, "_SMALLEST_REFERENCE", 10_000)  # so that the fit takes the later months too
    scale = proposed(project, "--horizon", "2mo", *files)[1].reading("scores").grades
    assert (list(scale), list(scale.values()), scale[grades[-1]]) == (list(grades), sorted(scale.values()), 1)

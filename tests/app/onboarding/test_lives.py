"""`init` recognises offers that lapse, loans that end early, and outcomes that are neither good nor bad."""

import tomllib

import numpy as np
import pandas as pd
import pytest


def loans(count=1500):
    random = np.random.default_rng(1)
    scored_at = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.sort(random.integers(0, 300, count)), unit="D")
    chance = (1 / (1 + np.exp(-random.normal(-2.5, 1, count)))).round(5)
    frame = pd.DataFrame({"id": [f"L{n:05}" for n in range(count)], "scored_at": scored_at, "pd": chance})
    return frame, random.random(count) < chance, random.random(count)


def proposed(project, frame):
    frame.to_csv(project.folder / "loans.csv", index=False)
    project.run("init", "--loans", project.folder / "loans.csv", "--horizon", "12mo", "--model", "m")
    text = project.config.read_text()
    project.config.write_text(f'database_url = "{project.url}"\n{text}')
    return tomllib.loads(text)["models"]["m"]


def states(project):
    project.run("replay", "--loans", project.folder / "loans.csv", "--as-of", "2023-06-01")
    return {row["state"]: row["count"] for row in project.rows("SELECT state, count(*) FROM loans GROUP BY 1")}


@pytest.mark.parametrize(
    ("column", "good", "bad", "neither"),
    [
        ("target", 0, 1, 2),
        ("target", 0, 1, -1),
        ("gbi", "G", "B", "I"),
        ("outcome", "good", "bad", "indeterminate"),
        ("loan_status", "Fully Paid", "Charged Off", "Sold"),
        ("loan_status", "Repaid", "Default", "Fraud"),
    ],
)
def test_an_outcome_that_is_neither_good_nor_bad_is_excluded(project, column, good, bad, neither):
    frame, defaulted, draw = loans()
    frame[column] = np.select([defaulted, draw < 0.1], [bad, neither], good)
    words = proposed(project, frame)["input"]
    assert [words[f"{kind}_values"] for kind in ("good", "default", "excluded")] == [[good], [bad], [neither]]


@pytest.mark.slow
def test_lapsed_offers_and_withdrawals_are_no_declines_and_raise_nothing(project):
    frame, defaulted, draw = loans(4000)
    frame["sex"] = np.resize(["Female", "Male"], len(frame))
    is_female = frame.sex == "Female"
    kinds = [frame.pd > 0.3, draw < np.where(is_female, 0.3, 0.02), draw < np.where(is_female, 0.6, 0.1)]
    frame["decision"] = np.select(kinds, ["Declined", "Withdrawn", "Approved not accepted"], "Approved")
    frame["default"] = pd.Series(defaulted, dtype="Int64").where(frame.decision == "Approved")
    words = proposed(project, frame)["input"]
    assert (words["not_booked_values"], words["withdrawn_values"]) == (["Approved not accepted"], ["Withdrawn"])
    project.config.write_text(project.config.read_text().replace("# protected", "protected"))
    assert states(project)["not_booked"] == (frame.decision == "Approved not accepted").sum()
    decided = frame[(frame.decision != "Withdrawn") & is_female]
    rates = project.rows("SELECT rate FROM fairness WHERE measure = 'approval' AND protected_group = 'sex=Female'")
    assert rates[-1]["rate"] == pytest.approx((decided.decision != "Declined").mean(), abs=0.04)
    assert project.rows("SELECT * FROM alerts WHERE signal IN ('fairness', 'approvals', 'missing_labels')") == []


@pytest.mark.slow
def test_dates_of_booking_closing_and_maturity(project):
    frame, defaulted, draw = loans()
    is_booked, is_repaid = draw < 0.8, (draw < 0.2) & ~defaulted
    frame["Disbursement Date"] = (frame.scored_at + pd.Timedelta(days=40)).where(is_booked)
    frame["Paid Off Date"] = (frame.scored_at + pd.Timedelta(days=200)).where(is_repaid)
    frame["Maturity Date"] = (frame.scored_at + pd.DateOffset(years=30)).dt.strftime("%Y-%m")
    frame["default"] = pd.Series(defaulted, dtype="Int64").where(is_booked)
    settings = proposed(project, frame)
    assert (settings["booking_window"], settings["ends_at"], settings["features"]) == ("60d", "maturity_date", [])
    found = states(project)
    assert (found["not_booked"], found["repaid_early"]) == ((~is_booked).sum(), is_repaid.sum())
    assert project.value("SELECT min(ends_at) FROM loans").year == 2051

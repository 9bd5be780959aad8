"""A monthly loan tape as the label feed."""

from datetime import date, timedelta

import pytest

from tests.support.books import on, score
from tests.support.datasets.exports import as_csv
from tests.support.datasets.simulated import instalment_loans

READING = {
    "default_values": ["Written off"],
    "good_values": ["Closed"],
    "open_values": ["Open"],
    "default_days_past_due": 90,
}
# Each loan is scored on day 0 with a horizon of 100 days. Its rows, by day, and its outcome.
CASES = {
    "open throughout": ({30: 0, 60: 0, 90: 0}, 0),
    "late but never 90 days": ({30: 30, 60: 60, 90: 89}, 0),
    "90 days, then cured": ({30: 60, 60: 90, 90: 0, 120: "Closed"}, 1),
    "written off": ({30: 0, 60: "Written off"}, 1),
    "closed early": ({30: "Closed"}, 0),
    "defaults past the horizon": ({30: 0, 60: 30, 90: 60, 120: 90}, 0),
    "defaults on the horizon": ({100: 90}, 1),
    "leaves the tape without closing": ({30: 0, 60: 0}, None),
    "joins the tape long after its horizon": ({180: 0, 210: "Written off"}, None),
}


def tape_row(loan, day, state):
    status, late = (state, None) if isinstance(state, str) else ("Open", state)
    return {"id": loan, "observed_at": on(day), "status": status, "days_past_due": late}


@pytest.mark.slow
@pytest.mark.parametrize(("order", "absent"), [(1, False), (-1, False), (1, True)])
def test_outcomes(project, order, absent):
    reading = READING | {"closed_when_absent": absent}
    project.configure(horizon="100d", label_feed="tape", min_labelled=0, input=reading)
    project.replay([score(case) for case in CASES], as_of=on(250))
    rows = [tape_row(case, *row) for case, (states, _) in CASES.items() for row in states.items()]
    for day in sorted({row["observed_at"] for row in rows})[::order]:  # each month is late news
        project.replay(labels=[row for row in rows if row["observed_at"] == day], as_of=on(250))
    expected = {case: outcome for case, (_, outcome) in CASES.items()}
    expected |= {"leaves the tape without closing": 0} if absent else {}
    assert {row["id"]: row["outcome"] for row in project.rows("TABLE loans")} == expected
    assert project.rows("SELECT n, defaults FROM coverage") == [{"n": 7 + absent, "defaults": 3}]
    assert project.rows("TABLE conflicts") == []
    project.run("verify")


def tape_of(book):
    """A default shows in its month, and half of them cure in the next. Every third good loan closes early."""
    labels = {row["id"]: row["defaulted_at"] for row in book.labels}
    for number, loan in enumerate(book.scores):
        month, defaulted_at = date.fromisoformat(loan["scored_at"]), labels[loan["id"]]
        for age in range(1, 14):
            month = (month + timedelta(days=32)).replace(day=1)
            bad = bool(defaulted_at) and (str(month) == defaulted_at or (str(month) > defaulted_at and number % 2 == 0))
            closed = not defaulted_at and number % 3 == 0 and age == 5
            state = {"status": "Closed" if closed else "Open", "days_past_due": 120 * bad, "default": int(bad)}
            yield {"id": loan["id"], "observed_at": month, **state}
            if closed:
                break


@pytest.mark.slow
def test_a_book_as_a_tape_has_the_clean_figures_and_is_named_when_taken_for_outcomes(new_project, tmp_path):
    book = instalment_loans(600)
    feeds = {"scores": book.scores, "labels": book.labels, "tape": list(tape_of(book))}
    for name, rows in feeds.items():
        (tmp_path / name).write_bytes(as_csv(rows))
    clean, project = (book.configure(new_project()) for _ in range(2))
    clean.replay(tmp_path / "scores", tmp_path / "labels", "2013-03-01")

    mistaken = project.attempt("replay", "--scores", tmp_path / "scores", "--labels", tmp_path / "tape")
    assert "look like a monthly loan tape" in mistaken.err
    assert project.attempt("reset").status == 2
    project.run("reset", "--feed", "labels", "--yes")
    book.configure(project, label_feed="tape", input=READING)
    [warning] = project.attempt("replay", "--labels", tmp_path / "tape", "--as-of", "2013-03-01").err.splitlines()
    assert warning.startswith("warning: The labels end on 2013-01-01.")
    figures = project.figures()  # only the tape tells of arrears
    figures["signal_readings"] = [row for row in figures["signal_readings"] if "early_arrears" not in row]
    assert figures == clean.figures()
    assert project.alerts() == clean.alerts()
    project.run("verify")

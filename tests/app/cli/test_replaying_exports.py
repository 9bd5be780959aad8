"""From a lender's own exports to the clean figures, through the commands."""

import json
import os
import subprocess
import sys
from datetime import datetime, timedelta
from decimal import Decimal

import pytest

from tests.support.books import label, on, score
from tests.support.datasets.exports import (
    as_csv,
    as_gzip,
    as_parquet,
    as_xlsx,
    changed,
    dated,
    renamed,
    typed,
    with_commas,
)
from tests.support.datasets.simulated import card_holders, instalment_loans

BOOK, END = instalment_loans(), "2013-03-01"
WORDS = {"default_values": ["Charged Off"], "good_values": ["Fully Paid"]}


def rows(feed):
    return getattr(BOOK, feed)


def save(project, name, content):
    (project.folder / name).parent.mkdir(exist_ok=True)
    (project.folder / name).write_bytes(content)
    return project.folder / name


def in_words(labels):
    return changed(labels, default={"1": "Charged Off", "0": "Fully Paid"}.get)


def side_by_side():
    labels = {row["id"]: row for row in rows("labels")}
    return [row | labels[row["id"]] for row in rows("scores")]


@pytest.fixture(scope="module")
def clean(new_module_project):
    project = BOOK.configure(new_module_project())
    project.replay(rows("scores"), rows("labels"), END)
    return project.figures()


@pytest.mark.slow
def test_several_files_in_several_formats(project, clean):
    scores, labels = rows("scores"), in_words(rows("labels"))
    first = save(project, "a.xlsx", as_xlsx({"Scores": typed(scores[:200], datetime.fromisoformat)}))
    second = save(project, "b.csv", as_csv(with_commas(scores[200:700]), "utf-16", delimiter=";"))
    save(project, "parts/0.parquet", as_parquet(scores[700:]))
    save(project, "parts/_SUCCESS", b"done")
    save(project, "labels-1.gz", as_gzip(as_csv(dated(labels[:900], lambda t: f"{t:%d.%m.%Y}"))))
    save(project, "labels-2.json", json.dumps(labels[900:]).encode())
    BOOK.configure(project, input=WORDS)
    files = ["--scores", first, second, project.folder / "parts", "--labels", project.folder / "labels-*"]
    out = project.run("replay", *files, "--as-of", END)
    assert project.figures() == clean
    assert f"{len(scores):,} loans, {len(scores):,} joined to a label" in out
    assert "a.xlsx: 200 scores read, 0 rejected" in out


@pytest.mark.slow
@pytest.mark.parametrize("feed", ["outcomes", "defaults_only"])
def test_one_file_of_scores_and_labels_in_which_a_blank_is_no_default(project, clean, feed):
    blanked = changed(side_by_side(), default=lambda flag: flag if feed == "outcomes" or flag == "1" else "")
    path = save(project, "loans.csv", as_csv(blanked))
    BOOK.configure(project, label_feed=feed)
    assert "give it as --loans" in project.attempt("replay", "--scores", path, "--as-of", "2009-01-01").err
    project.run("replay", "--loans", path, "--as-of", END)
    assert project.figures() == clean


@pytest.mark.slow
def test_a_pipe_under_another_system_time_zone(project, clean):
    BOOK.configure(project)
    labels = project.write("labels.jsonl", dated(rows("labels"), lambda t: int(t.timestamp())))
    command = ["replay", "--config", project.config, "--scores", "/dev/stdin", "--labels", labels, "--as-of", END]
    environment = os.environ | {"TZ": "Asia/Tokyo", "PGTZ": "Asia/Tokyo"}
    subprocess.run(
        [sys.executable, "-m", "coverwatch", *command], input=as_csv(rows("scores")), env=environment, check=True
    )
    assert project.figures() == clean


@pytest.mark.slow
def test_rejected_events_are_listed_by_reason_and_retried(project, clean):
    scores = [row | {"pd": "oops"} if number < 3 else row for number, row in enumerate(rows("scores"))]
    labels = save(
        project, "labels.csv", as_csv(renamed(dated(in_words(rows("labels")), lambda t: f"{t:%d/%m/%Y}"), str.upper))
    )
    BOOK.configure(project)
    assert project.attempt("replay", "--labels", labels).status == 1
    project.replay(scores + rows("scores")[:3], as_of=END)
    causes = json.loads(project.run("rejected", "--format", "json"))
    assert [(found["feed"], found["events"]) for found in causes] == [("labels", len(scores)), ("scores", 3)]
    assert len(json.loads(project.run("rejected", "list", "--reason", "not a number", "--format", "json"))) == 3

    BOOK.configure(project, input=WORDS)
    assert f"{len(scores):,} events read, 0 rejected, 3 passed over" in project.run("rejected", "retry")
    assert project.figures() == clean
    assert project.value("SELECT count(*) FROM rejected_events") == 0


def test_reading_a_file_again_clears_the_rejections_that_no_longer_hold(project):
    labels = in_words([label("a", "1"), label("b", "0")])
    project.configure(horizon="1d").replay([score("a")], labels)
    assert project.value("SELECT count(*) FROM rejected_events") == 2
    project.configure(horizon="1d", input={"default_values": ["Charged Off"]}).replay(labels=labels)
    assert [row["position"] for row in project.rows("TABLE rejected_events")] == ["line 2"]


def test_a_row_in_a_code_page_can_be_retried(project):
    project.configure(horizon="1d", segments=["region"])
    project.replay(save(project, "s.csv", as_csv([score("a", region="Łódź"), score("b", region="x")], "cp1250")))
    project.configure(horizon="1d", segments=["region"], input={"encoding": "cp1250"}).run("rejected", "retry")
    assert project.value("SELECT fields FROM loans WHERE id = 'a'") == {"region": "Łódź"}


def test_if_one_file_is_ambiguous_none_is_loaded(project):
    percent = changed(rows("scores"), pd=lambda pd: str(Decimal(pd) * 100))
    files = project.write("good.jsonl", rows("scores")), project.write("percent.jsonl", percent)
    outcome = BOOK.configure(project).attempt("replay", "--scores", *files)
    assert (outcome.status, "look like percentages" in outcome.err, project.rows("TABLE loans")) == (1, True, [])


def riskless(feed):
    risky = {row["id"] for row in rows("scores") if float(row["pd"]) > 0.15}
    return [row for row in rows(feed) if row["id"] not in risky]


def snapshot_labels():
    return [row | {"observed_at": "2012-01-01", "defaulted_at": ""} for row in rows("labels")]


MISTAKES = {
    "labels look inverted": (lambda: (rows("scores"), changed(rows("labels"), default=lambda y: 1 - int(y))), {}),
    "PDs look inverted": (lambda: (changed(rows("scores"), pd=lambda pd: 1 - float(pd)), rows("labels")), {}),
    "ids do not join: 100% of the labelled ids match no score. A label has '": (
        lambda: (rows("scores"), changed(rows("labels"), id=lambda loan: loan[1:])),
        {},
    ),
    "they have the higher PDs. If they are declined applicants": (lambda: (rows("scores"), riskless("labels")), {}),
    "If those are declined applicants": (
        lambda: (rows("scores"), [row for row in riskless("labels") if row["default"] == "1"]),
        {"label_feed": "defaults_only"},
    ),
    "Every label is a default": (
        lambda: (rows("scores"), [row for row in rows("labels") if row["default"] == "1"]),
        {},
    ),
    "not yet mature are labelled good": (lambda: (rows("scores"), snapshot_labels()), {}),
    "'annual_inc' has about a value per loan": (lambda: (rows("scores")[:80], []), {"segments": ["annual_inc"]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("mistake", MISTAKES, ids=lambda text: text[:24])
def test_a_likely_mistake_is_named_by_check_and_by_replay(project, mistake):
    make, settings = MISTAKES[mistake]
    project.configure(**{"horizon": "365d", "period": "month"} | settings)
    scores, labels = make()
    files = ["--scores", project.write("s", scores), *(["--labels", project.write("l", labels)] if labels else [])]
    checked, replayed = project.run("check", *files), project.attempt("replay", *files)
    assert (mistake in checked, checked.count("warning  ")) == (True, 1), checked
    warnings = replayed.err.count("warning: ") - replayed.err.count("they may come in batches")
    assert (mistake in replayed.err, warnings, replayed.status) == (True, 1, 0), replayed


@pytest.mark.parametrize("book", [instalment_loans, card_holders])
def test_clean_files_draw_no_warning(project, book):
    book().configure(project, segments=[], features=[])
    files = "--scores", project.write("s", book().scores), "--labels", project.write("l", book().labels)
    assert "Warnings: none" in project.run("check", *files)


def test_five_reference_rows_at_five_percent_give_the_full_set_and_say_so(project):
    reference = project.write("reference.jsonl", [{"pd": 0.1, "default": 0}] * 5)
    project.configure(horizon="1d", alpha=0.05, min_reference=1, reference=reference)
    outcome = project.attempt("replay", "--scores", project.write("s", [score("a")]))
    assert "has 5 labelled loans, and alpha = 0.05 needs 19" in outcome.err
    assert {row["threshold"] for row in project.rows("TABLE thresholds")} == {1}
    assert "full set" in project.run("status")


def test_a_cohort_without_defaults_has_its_coverage_and_says_why_it_has_no_auc(project):
    reference = project.write("reference.jsonl", [{"pd": number / 1000, "default": 0} for number in range(1, 100)])
    project.configure(horizon="1d", grace="0d", min_reference=10, reference=reference)
    project.replay([score("a", pd=0.05), score("b", pd=0.2)], [label("a", 0), label("b", 0)], on(3))
    assert project.rows("SELECT defaults, reference_coverage FROM coverage") == [
        {"defaults": 0, "reference_coverage": 0.5}
    ]
    assert project.rows("SELECT auc, null_reason FROM estimates") == [{"auc": None, "null_reason": "no defaults"}]


def test_the_days_on_which_clocks_change_have_23_and_25_hours_of_loans(project):
    midnights = [datetime.fromisoformat(text) for text in ("2021-03-27T23:00Z", "2021-10-30T22:00Z")]
    hourly = [start + timedelta(hours=hour) for start in midnights for hour in range(26)]
    project.configure(horizon="1d", timezone="Europe/Berlin")
    project.replay([{"id": str(moment), "scored_at": moment.timestamp(), "pd": 0.1} for moment in hourly])
    periods = project.rows("SELECT period_start, applicants FROM estimates ORDER BY 1")
    assert [row["applicants"] for row in periods] == [23, 3, 25, 1]
    assert [row["period_start"] for row in periods[::2]] == midnights

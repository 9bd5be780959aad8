"""The rules for an account's scores, one small account each, and changes of `scoring`."""

from contextlib import closing

import pytest

from coverwatch.services.replay import stored_mistakes
from coverwatch_monitor.times import NEVER
from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.read import LedgerLoanSource
from coverwatch_storage.models.records import load_model
from coverwatch_streaming.daemon.feed_monitor import watch_input
from tests.support.books import label, on, score
from tests.support.ledger import reports_by_day

SETTINGS = {"scoring": "repeated", "horizon": "25d", "grace": "5d", "period": "week", "segments": ["name"]}
DAYS = range(0, 60, 10)


def default(day, observed=None, cured=None):
    return {"default": 1, "defaulted_at": on(day), "observed_at": on(observed), "cured_at": on(cured)}


def good(observed=None, **more):
    return {"default": 0, "observed_at": on(observed)} | {name: on(day) for name, day in more.items()}


def own(day, flag, observed=None, defaulted=None):
    return label("", flag, observed, defaulted) | {"scored_at": on(day)}


def row(day, status="open", **more):
    return {"observed_at": on(day), "status": status} | {name: on(day) for name, day in more.items()}


# An account's labels, and the outcomes of its scores on days 0 to 50: `x` is in default, and `?` unlabelled.
CASES = {
    "defaults_only": {
        "none": ([], "000000"),
        "long before": ([default(-800)], "000000"),
        "the day before": ([default(-1)], "000000"),
        "at a score": ([default(20)], "11x000"),
        "at the horizon's end": ([default(35)], "011100"),
        "dated by its report": ([{"observed_at": on(12)}], "110000"),
        "cured": ([default(12), default(12, 35, 35)], "11xx00"),
        "cured at a score": ([default(12, cured=30)], "11x000"),
        "cure alone": ([default(12), {"cured_at": on(35), "observed_at": on(36)}], "11xx00"),
        "cure as a good label": ([default(12), good(36, cured_at=35)], "11xx00"),
        "cure corrected": ([default(12, 46, 45), default(12, 50, 25)], "11x000"),
        "twice": ([default(5, cured=15), default(42, cured=60)], "1x111x"),
        "only the second cured": ([default(5), default(42), {"cured_at": on(60)}], "10111x"),
        "withdrawn": ([default(12, 13), good(20)], "000000"),
        "latest withdrawn": ([default(5), default(42), good(45)], "100000"),
        "first withdrawn": ([default(5), default(42), good(45, defaulted_at=5)], "001110"),
        "redated": ([default(12, 13), good(33, defaulted_at=12), default(32, 33)], "011100"),
        "closed after a cure": ([default(5, cured=8), good(45)], "100000"),
    },
    "outcomes": {
        "flags": ([own(0, 0), own(10, 1), own(30, 0)], "01?0??"),
        "flag corrected": ([own(0, 1), own(0, 0, 40), own(10, 0), own(10, 1, 40)], "01????"),
        "rival flags": ([own(0, 0), own(0, 1)], "1?????"),
        "dated": ([own(0, 1, defaulted=22)], "111???"),
        "date corrected": ([own(10, 1, 23, 22), own(10, 1, 33, 32)], "?111??"),
        "one date on every row": ([own(day, 1, defaulted=32) for day in DAYS], "011100"),
        "never": ([good()], "000000"),
        "closed": ([good(35)], "0000??"),
        "good long after a default": ([default(5), good(80)], "100000"),
    },
    "tape": {
        "cured": ([row(10), row(20, "bad"), row(30, "bad"), row(40), row(80)], "11xx00"),
        "dated": ([row(10), row(35, "bad", defaulted_at=15), row(55, cured_at=45), row(80)], "11xxx0"),
        "written off": ([row(10), row(15, "bad")], "11xxxx"),
        "closed": ([row(55, "paid")], "000000"),
        "stopped": ([row(10), row(20)], "00????"),
    },
}


def outcomes(project):
    mark = "CASE WHEN in_default THEN 'x' ELSE coalesce(outcome::text, '?') END"
    rows = project.rows(f"SELECT id, string_agg({mark}, '' ORDER BY scored_at) AS marks FROM loans GROUP BY id")
    return {found["id"]: found["marks"] for found in rows}


@pytest.mark.slow
@pytest.mark.parametrize("feed", CASES)
def test_each_score_has_its_outcome_however_late_the_labels(project, feed):
    words = {"default_values": ["bad"], "good_values": ["paid"], "open_values": ["open"]} if feed == "tape" else {}
    project.configure(**SETTINGS, label_feed=feed, input=words)
    project.replay([score(name, day, name=name) for name in CASES[feed] for day in DAYS], [], on(100))
    for turn in range(3):
        project.replay([], [one | {"id": name} for name, (all, _) in CASES[feed].items() for one in all[turn::3]])
        project.run("verify")
    assert outcomes(project) == {name: marks for name, (_, marks) in CASES[feed].items()}


def test_defaults_and_arrears_count_once_when_first_known(project):
    labels = [default(12, 14), default(12, 24), default(12, 28, 27), default(43)]
    labels += [{"arrears_at": on(day), "observed_at": on(seen)} for day, seen in ((3, 4), (3, 8), (22, 22), (36, None))]
    project.configure(**SETTINGS, label_feed="defaults_only")
    scores = [score("a", day, name=f"day {day}") for day in DAYS]
    project.replay(scores, [one | {"id": "a"} for one in labels], on(100))
    assert reports_by_day(project, "reported", 60) == [(14, "day 10"), (43, "day 40")]
    assert reports_by_day(project, "fell_behind", 60) == [(4, "day 0"), (36, "day 30")]


def test_rival_scores_are_those_of_one_time(project):
    project.configure(**SETTINGS).replay([score("a", 0), score("a", 10, 0.2), score("b", 10), score("b", 20, 1)])
    project.replay([score("a", 10, 0.3), score("a", 20, 0.4), score("b", 10)])
    assert [found["pd"] for found in project.rows("TABLE loans ORDER BY id, scored_at")] == [0.1, 0.3, 0.4, 0.1, 1]
    (conflict,) = project.rows("TABLE conflicts")
    assert (conflict["scored_at"].isoformat(), [one["pd"] for one in conflict["versions"]]) == (on(10), [0.3, 0.2])
    assert outcomes(project) == {"a": "???", "b": "?x"}
    with closing(Database(project.url)) as database, database.session() as connection:
        source = LedgerLoanSource(connection, load_model(connection, "m"), NEVER)
        assert source.latest_arrivals(0, NEVER, 1).pd == source.latest_scored(0, NEVER, 1, []).pd == [0.4]


def test_what_cannot_be_placed_is_refused_with_the_remedy(project):
    project.configure(**SETTINGS, fields={"id": ["account", "day"], "scored_at": "day"})
    assert "take 'day' out" in project.attempt("replay").err
    said = project.configure(**SETTINGS).replay([score("a")], [label("a", 1)])
    assert "1 rejected" in said
    assert "`defaulted_at`" in project.value("SELECT reason FROM rejected_events")


@pytest.mark.slow
def test_a_change_to_repeated_brings_back_the_later_scores(new_project):
    scores = [score(name, day, name=name) for name in "ab" for day in DAYS] + [score("b", 20, 0.5), score("c")]
    changed, clean = new_project(), new_project()
    settings, labels = SETTINGS | {"label_feed": "defaults_only"}, [default(32) | {"id": "a"}]
    changed.configure(**settings | {"scoring": "once"}).replay(scores, labels, on(100))
    changed.configure(**settings).replay()
    clean.configure(**settings).replay(scores, labels, on(100))
    assert outcomes(changed) == {"a": "011100", "b": "000000", "c": "0"}
    assert changed.figures() == clean.figures()
    assert changed.rows("TABLE conflicts") == clean.rows("TABLE conflicts")

    assert "first score would count" in changed.configure(**settings | {"scoring": "once"}).attempt("replay").err
    assert changed.figures() == clean.figures()
    changed.run("erase", "a", "b")
    changed.replay([score("c", 10)])
    assert outcomes(changed) == {"c": "0"}


def test_outcomes_stored_without_their_scores_date_must_be_loaded_again(project):
    path = project.write("panel.jsonl", [score("a", day) | {"default": int(day == 20)} for day in DAYS])
    project.configure(**SETTINGS | {"scoring": "once"}).run("replay", "--loans", path)
    assert "reset --feed labels" in project.configure(**SETTINGS).attempt("replay", "--loans", path).err
    project.run("reset", "--feed", "labels", "--yes")
    project.replay([], path, on(100))
    assert outcomes(project) == {"a": "001000"}


def test_ids_that_hold_the_date_are_not_mixed_with_accounts(project):
    project.configure(horizon="25d", fields={"id": ["id", "scored_at"]}, input={"labels": {"fields": {"id": "id"}}})
    paths = project.write("s.jsonl", [score("a")]), project.write("l.jsonl", [label("a", 1, 5)])
    assert "map `id` to the account alone" in project.attempt("replay", "--scores", paths[0], "--labels", paths[1]).err
    assert "made of other fields" in project.configure(**SETTINGS).attempt("replay").err


@pytest.mark.parametrize(
    ("labels", "warning"),
    [
        ([own(day, 0) for day in DAYS], None),
        ([own(day + 0.5, 0) for day in DAYS], "equal to the instant"),
        ([own(30, 1, defaulted=-400)], "dated before the scores that they label"),
        ([default(15)], "keep an ordinary PD"),
        ([default(15, cured=45)], None),
    ],
)
def test_check_and_the_ledger_warn_of_the_same_mistakes(project, labels, warning):
    names = [f"a{number}" for number in range(10)]
    scores = project.write("s.jsonl", [score(name, day, name="x") for name in names for day in (-99, *DAYS)])
    labels = project.write("l.jsonl", [one | {"id": name} for name in names for one in labels])
    project.configure(**SETTINGS | {"horizon": "1d"}, label_feed="defaults_only")
    checked = project.attempt("check", "--scores", scores, "--labels", labels)
    project.replay(scores, labels, on(-99))
    with closing(Database(project.url)) as database:
        stored = [text for text in stored_mistakes(database, "m") if "not yet mature" not in text]
    assert [warning in text for text in stored] == ([True] if warning else [])
    assert all(text in " ".join((checked.out + checked.err).split()) for text in stored)


def test_a_default_long_before_a_loans_only_score_is_reported_everywhere(project):
    labels = [default(-800) | {"id": "a"}, default(10) | {"id": "b"}]
    said = project.configure(horizon="25d", period="month", label_feed="defaults_only").replay(
        [score("a"), score("b")], labels, on(100)
    )
    assert outcomes(project) == {"a": "0", "b": "1"}
    assert "is not its outcome: 1." in said
    assert project.rows("SELECT id FROM labels WHERE before_score") == [{"id": "a"}]
    with closing(Database(project.url)) as database:
        watch_input(database, "m")
    assert "'a' defaulted on 2018" in project.value("SELECT message FROM alerts WHERE signal = 'suspect_labels'")

"""Loans that are never booked, withdrawn, repaid early, sold or indeterminate."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.stats import CensoredData, ecdf

from coverwatch.config.loader import load_config
from coverwatch.services.database import open_database
from coverwatch_monitor.data.loans import Exit
from coverwatch_monitor.times import DAY, NEVER, to_micros
from coverwatch_storage.ledger.read import LedgerLoanSource, reference_loans
from coverwatch_storage.models.records import load_model
from tests.support.project import FIGURE_VIEWS
from tests.support.servers.broker import produce
from tests.support.waiting import eventually

START = datetime(2021, 1, 1, tzinfo=UTC)
VIEWS = (*FIGURE_VIEWS, "loan_lives", "loans")
WORDS = {
    "open_values": ["current"],
    "excluded_values": ["indeterminate", "sold"],
    "not_booked_values": ["not taken up"],
    "withdrawn_values": ["withdrawn"],
}


def day(number):
    return (START + timedelta(days=int(number))).date().isoformat()


def label(loan, **fields):
    return {"id": loan} | {name: day(value) if name.endswith("_at") else value for name, value in fields.items()}


@pytest.fixture
def read(project):
    def reading(task):
        with open_database(load_config(project.config)) as database, database.session() as connection:
            model = load_model(connection, "m")
            return task(LedgerLoanSource(connection, model, model.clock), connection, model)

    return reading


# The labels of a loan that is scored on day 100 with a horizon of 100 days, its state, and the day on which it leaves.
LIVES = {
    "silent": ([], "open", None),
    "repaid": ([{"closed_at": 150}], "repaid_early", None),
    "repaid at its term": ([{"closed_at": 180}], "good", None),
    "closed later": ([{"closed_at": 250}], "good", None),
    "closing dated by month": ([{"closed_at": 90}], "repaid_early", None),
    "closed long before": ([{"closed_at": 20, "default": 0}], "open", None),
    "closed after its default": ([{"default": 1, "observed_at": 130}, {"closed_at": 150}], "defaulted", None),
    "current within": ([{"default": "current", "observed_at": 190}], "open", None),
    "current after": ([{"default": "current", "observed_at": 210}], "good", None),
    "cured": ([{"default": 1, "observed_at": 130}, {"default": "current", "observed_at": 210}], "defaulted", None),
    "sold": ([{"excluded": "sold", "closed_at": 150, "observed_at": 160}], "excluded", 150),
    "sale dated by month": ([{"excluded": True, "closed_at": 90}], "excluded", 100),
    "sold twice": ([{"default": "sold", "closed_at": 150}, {"default": "sold", "closed_at": 170}], "excluded", 150),
    "sold after the horizon": ([{"excluded": "sold", "closed_at": 210}], "good", None),
    "default, then sold": ([{"default": 1, "defaulted_at": 140}, {"excluded": 1, "closed_at": 150}], "defaulted", None),
    "sold, then default": ([{"default": 1, "defaulted_at": 160}, {"excluded": 1, "closed_at": 150}], "excluded", 150),
    "fraud": ([{"default": 1, "observed_at": 130}, {"excluded": "fraud", "observed_at": 170}], "excluded", 170),
    "not excluded": ([{"default": 0, "excluded": False}], "good", None),
    "undated": ([{"default": "indeterminate"}], "excluded", None),
    "undated, then lifted": (
        [{"excluded": 1}, {"excluded": 1, "observed_at": 150}, {"default": 0, "observed_at": 205}], "good", None
    ),
    "known late": ([{"default": "indeterminate", "observed_at": 280}], "excluded", None),
    "settled": ([{"default": "indeterminate", "observed_at": 150}, {"default": 0, "observed_at": 205}], "good", None),
}  # fmt: skip


def test_each_life_has_its_state_and_the_engine_reads_the_same(project, read):
    project.configure(horizon="100d", input=WORDS, ends_at="maturity", booking_window="20d")
    lives = {name: ([{"booked_at": 110}, *labels], *rest) for name, (labels, *rest) in LIVES.items()}
    lives["never booked"] = ([], "not_booked", 120)
    lives["booked too late"] = ([{"booked_at": 125}, {"default": 1, "observed_at": 150}], "not_booked", 120)
    name_of = {(number + 1) / 100: name for number, name in enumerate(lives)}
    scores = [{"id": name, "scored_at": day(100), "pd": pd, "maturity": day(190)} for pd, name in name_of.items()]
    decisions = {"declined": "declined", "not taken up": "not_booked", "withdrawn": "withdrawn"}
    scores += [{"id": word, "scored_at": day(100), "pd": 0.9, "accepted": word} for word in decisions]
    scores += [{"id": "new", "scored_at": day(295), "pd": 0.9, "maturity": "2075-06-30"}]
    project.replay(scores, [label(name, **one) for name, life in lives.items() for one in life[0]], day(300))

    states = {row["id"]: row["state"] for row in project.rows("SELECT id, state FROM loans")}
    assert states == {name: life[1] for name, life in lives.items()} | decisions | {"new": "offered"}
    assert project.value("SELECT ends_at FROM loans WHERE id = 'new'") == datetime(2075, 6, 30, tzinfo=UTC)
    outcomes = {"open": -1, "good": 0, "repaid_early": 0, "defaulted": 1}
    owed = {name: outcomes[state] for name, state in states.items() if state in outcomes}
    in_view = project.rows("SELECT id, outcome FROM loans WHERE outcome IS NOT NULL")
    assert {row["id"]: row["outcome"] for row in in_view} == {name: one for name, one in owed.items() if one >= 0}

    start = to_micros(START)
    scored, matured, reported, left = read(
        lambda book, *_: [
            find(start, start + 200 * DAY) for find in (book.scored, book.matured, book.reported, book.left)
        ]
    )
    assert (scored.accepted.sum(), scored.approved.sum(), scored.decided.sum()) == tuple(len(lives) + np.arange(3))
    assert set(scored.ends_at[~scored.accepted]) == {NEVER}
    assert dict(zip(map(name_of.get, matured.pd), matured.outcome, strict=True)) == owed
    assert sorted(map(name_of.get, reported.pd)) == sorted(name for name in owed if owed[name] == 1)
    leavers = sorted(zip(map(name_of.get, left.pd), (left.exit_at - start) // DAY, strict=True))
    assert leavers == sorted((name, life[2]) for name, life in lives.items() if life[2])
    assert left.exits_by(Exit.NOT_BOOKED).sum() == 2
    assert {*matured.ends_at, *reported.ends_at, *left.ends_at} == {start + 190 * DAY}
    each_day = read(lambda book, *_: [len(book.left(start + n * DAY, start + (n + 1) * DAY)) for n in range(300)])
    assert np.repeat(np.arange(300), each_day).tolist() == sorted(at for _, at in leavers)
    assert read(lambda book, *_: book.next_activity(start + 101 * DAY)) == start + 120 * DAY


def test_a_reference_file_gives_the_same_outcomes_as_labels(project, read):
    lives = {name: life for name, life in LIVES.items() if len(life[0]) == 1 and name != "closed long before"}
    rows = [label(name, scored_at=100, booked_at=105, pd=0.1, **life[0][0]) for name, life in lives.items()]
    rows += [label("never booked", scored_at=100, pd=0.1), label("gone", scored_at=100, pd=0.1, accepted="withdrawn")]
    pd.DataFrame(rows, dtype=object).to_csv(project.folder / "reference.csv", index=False)
    project.configure(horizon="100d", input=WORDS, booking_window="20d", reference="reference.csv")
    project.replay([{"id": "a", "scored_at": day(400), "pd": 0.1}])
    found = project.rows("SELECT outcome, excluded IS NOT NULL AS excluded FROM reference_loans ORDER BY row_number")
    expected = [
        (0 if state in ("good", "repaid_early") else None, state == "excluded") for _, state, _ in lives.values()
    ]
    assert [tuple(row.values()) for row in found[:-2]] == expected
    reference_id = project.value("SELECT reference_id FROM reference_loans")
    loans = read(lambda _, connection, model: reference_loans(connection, model, reference_id))
    assert (loans.accepted.sum(), loans.approved.sum(), loans.decided.sum()) == (len(lives), *[len(lives) + 1] * 2)


def book(count=900):
    """Loans of three months, each with the age at which it would default, be repaid and be sold."""
    random = np.random.default_rng(3)
    loans = pd.DataFrame({"id": [f"L{n}" for n in range(count)], "day": random.integers(0, 90, count)})
    loans["region"], loans["is_booked"] = random.choice(["north", "south"], count), random.random(count) < 0.8
    ages = np.ceil(random.exponential([300, 150, 500], (count, 3))).astype(int)
    loans["age"], loans["end"] = ages.min(axis=1), np.array(["default", "repaid", "sold"])[ages.argmin(axis=1)]
    loans.loc[loans.age >= 100, ["age", "end"]] = 100, "none"
    scores = [{"id": one.id, "scored_at": day(one.day), "pd": 0.2, "region": one.region} for one in loans.itertuples()]
    labels = []
    for one in loans[loans.is_booked].itertuples():
        at = one.day + one.age
        ending = {
            "default": {"default": 1, "defaulted_at": at, "observed_at": at + 9},
            "repaid": {"closed_at": at},
            "sold": {"excluded": "sold", "closed_at": at, "observed_at": at + 15},
            "none": {"default": "current", "observed_at": at + 5},
        }
        labels += [label(one.id, booked_at=one.day + 3), label(one.id, **ending[one.end])]
    return loans, scores, labels


BOOK = {"horizon": "100d", "input": WORDS, "booking_window": "20d", "segments": ["region"], "min_reference": 50}


@pytest.mark.slow
def test_the_rates_with_exits_equal_scipys(project):
    loans, scores, labels = book()
    project.configure(**BOOK).replay(scores, labels, day(260))
    rows = project.rows("SELECT * FROM loan_lives")
    assert len(rows) == 9
    for row in rows:
        month = pd.to_datetime(loans.day.map(day)).dt.month == row["month_start"].month
        offers = loans[month & ((row["segment"] == "all") | ("region=" + loans.region == row["segment"]))]
        booked = offers[offers.is_booked]
        judged = booked[booked.end != "sold"]
        survival = ecdf(CensoredData.right_censored(booked.age, booked.end != "default"))
        assert row["kaplan_meier_rate"] == pytest.approx(survival.cdf.evaluate(100), rel=1e-12)
        assert row["default_rate"] == pytest.approx((judged.end == "default").mean())
        assert row["early_repayment_rate"] == pytest.approx((judged.end == "repaid").mean())
        assert row["take_up"] == pytest.approx(offers.is_booked.mean())
        assert (row["n"], row["excluded"]) == (len(judged), len(booked) - len(judged))
    assert project.value("SELECT count(*) FROM coverage WHERE n < accepted") == 0


@pytest.mark.slow
@pytest.mark.parametrize("scoring", ["once", "repeated"])
def test_late_exits_restate_to_what_an_undisturbed_replay_gives(project, scoring):
    _, scores, labels = book(300)
    settings = BOOK | {"scoring": scoring, "period": "week"}
    project.configure(**settings).replay(scores, labels, day(260))
    expected = project.figures(VIEWS)
    assert project.value("SELECT sum(excluded) FROM loan_lives WHERE segment = 'all'") > 10
    project.run("reset", "--yes")
    project.replay(scores, [one for one in labels if "closed_at" not in one][::2], day(150))
    for part in (labels[::7], labels[1::3], labels):
        project.replay((), part, day(260 if part is labels else 200))
        project.run("verify")
    assert project.figures(VIEWS) == expected


def test_a_booking_in_time_restates_nothing(project):
    project.configure(**BOOK).replay([{"id": "a", "scored_at": day(0), "pd": 0.1, "region": "north"}], (), day(5))
    project.replay((), [label("a", booked_at=4)], day(6))
    project.replay((), (), day(60))
    assert project.value("SELECT count(*) FROM restatements") == 0
    assert project.value("SELECT take_up FROM loan_lives") == 1


@pytest.mark.slow
def test_retention_keeps_the_exits_of_a_reference(project):
    loans, scores, labels = book(300)
    project.configure(**BOOK, period="week", retention="140d", reference={"until": day(89)})
    for at in range(100, 330, 7):
        scores.append({"id": f"later {at}", "scored_at": day(at), "pd": 0.2, "region": "north"})
        labels.append(label(f"later {at}", booked_at=at, closed_at=at + 1))
    project.replay(scores, labels, day(330))
    assert project.value("SELECT count(*) FROM loans WHERE starts_with(id, 'L')") == 0
    kept = project.rows(
        "SELECT count(no_loan) AS unbooked, count(excluded) AS sold, count(outcome) AS n FROM reference_loans"
    )
    sold = (loans.is_booked & (loans.end == "sold")).sum()
    assert kept == [{"unbooked": (~loans.is_booked).sum(), "sold": sold, "n": loans.is_booked.sum() - sold}]
    project.run("verify")


@pytest.mark.parametrize("scoring", ["once", "repeated"])
def test_a_tape_can_sell_a_loan_or_skip_the_end_of_its_horizon(project, scoring):
    tapes = {
        "sold": ({130: "current", 160: "sold", 190: "sold"}, "excluded"),
        "sold in default": ({130: "bad", 160: "sold"}, "defaulted"),
        "quarterly": ({150: "current", 240: "current"}, "good"),
        "default in the gap": ({150: "current", 240: "bad", 270: "current"}, "open"),
        "begins late": ({240: "current"}, "open"),
    }
    project.configure(horizon="100d", label_feed="tape", scoring=scoring, input=WORDS | {"default_values": ["bad"]})
    rows = [label(name, status=word, observed_at=at) for name, (tape, _) in tapes.items() for at, word in tape.items()]
    project.replay([{"id": name, "scored_at": day(100), "pd": 0.1} for name in tapes], rows, day(300))
    states = {row["id"]: row["state"] for row in project.rows("SELECT id, state FROM loans")}
    assert states == {name: state for name, (_, state) in tapes.items()}


def test_a_sold_account_keeps_the_outcomes_of_its_earlier_scores(project):
    project.configure(horizon="100d", scoring="repeated", label_feed="defaults_only")
    scores = [{"id": "a", "scored_at": day(at), "pd": 0.1} for at in (0, 50, 100)]
    project.replay(scores, [label("a", excluded="sold", observed_at=120)], day(300))
    assert [row["outcome"] for row in project.rows("SELECT outcome FROM loans ORDER BY scored_at")] == [0, None, None]
    assert project.value("SELECT sum(accepted) FROM coverage") == 1


@pytest.mark.parametrize("dates", ["BME", "BMS"])
def test_a_horizon_reaches_the_twelfth_snapshot_of_a_panel_on_business_days(project, dates):
    days = [at.date().isoformat() for at in pd.date_range("2021-01-01", "2023-12-31", freq=dates)]
    rows = [
        {"id": f"A{last}", "scored_at": at, "observed_at": at, "pd": 0.1, "default": at == days[last]}
        for last in range(1, len(days))
        for at in days[: last + 1]
    ]
    project.configure(horizon="12mo", scoring="repeated", label_feed="tape", period="month").replay(rows, rows)
    found = project.rows("SELECT sum(outcome) AS defaults FROM loans GROUP BY scored_at ORDER BY scored_at LIMIT 24")
    assert [row["defaults"] for row in found] == [12] * 24


def test_features_and_mapped_columns_may_have_the_new_names(project):
    project.configure(horizon="100d", features=["excluded"], fields={"observed_at": "closed_at"})
    row = {"id": "a", "scored_at": day(0), "pd": 0.1, "excluded": 1, "default": 0, "closed_at": day(50)}
    project.replay([row], [row], day(200))
    assert project.rows("SELECT state, closed_at FROM loans") == [{"state": "good", "closed_at": None}]


def test_a_loan_that_closed_before_its_score_is_rejected_in_any_order(project):
    score, closing = {"id": "a", "scored_at": day(100), "pd": 0.1}, label("a", default=0, closed_at=60)
    project.configure(horizon="100d")
    for first, second in ((([score], ()), ((), [closing])), (((), [closing]), ([score], ()))):
        project.replay(*first)
        assert "closed over a month before it was scored: 1" in project.replay(*second, day(300))
        assert "closed over a month before it was scored" in project.run("rejected", "list", "--format", "csv")
        assert project.rows("SELECT state FROM loans") == [{"state": "open"}]
        project.run("reset", "--yes")
    rows = [score | closing | {"id": f"L{n}", "closed_at": day(60 if n < 2 else 75)} for n in range(60)]
    pd.DataFrame(rows).to_csv(project.folder / "loans.csv", index=False)
    assert "58 labels read, 2 rejected" in project.run("replay", "--loans", project.folder / "loans.csv")


def test_outcomes_without_a_booking_are_warned_of(project):
    project.configure(horizon="100d", booking_window="20d")
    scores = project.write("scores.jsonl", [{"id": "a", "scored_at": day(0), "pd": 0.1}])
    labels = project.write("labels.jsonl", [label("a", default=1, observed_at=50)])
    assert "'a' has no `booked_at`" in project.attempt("replay", "--scores", scores, "--labels", labels).err


@pytest.mark.slow
def test_pages_and_reports_show_exits_only_where_there_are_any(project):
    _, scores, labels = book(300)
    titles = ("Take-up", "Early repayment", "Default rate by two methods")

    def shown():
        project.run("report", "--month", "2021-08", "--out", project.folder / "report.html")
        with project.serving() as client:
            pages = client.get("/models/m").text, (project.folder / "report.html").read_text()
        return [[title in page for title in titles] for page in pages]

    settings = {"horizon": "100d", "period": "week"}
    project.configure(**settings).replay(scores, [label(one["id"], default=0) for one in scores], day(260))
    assert shown() == [[False] * 3] * 2
    project.run("reset", "--yes")
    project.configure(**BOOK | settings).replay(scores, labels, day(260))
    assert shown() == [[True] * 3] * 2


@pytest.mark.slow
def test_a_comparison_leaves_out_the_loans_that_are_owed_no_outcome(project):
    loans, scores, labels = book(300)
    settings = BOOK | {"label_feed": "defaults_only", "period": "week"}
    project.configure(**settings, others={"other": settings}).replay(scores, labels, day(260))
    project.run("replay", "--model", "other", "--scores", project.folder / "scores.jsonl", "--as-of", day(260))
    left_out = (~loans.is_booked | (loans.end == "sold")).sum()
    said = project.attempt("compare", "m", "other")
    assert f"never booked or are excluded: {left_out} applicants." in " ".join(f"{said.out} {said.err}".split())


def test_topics_carry_exits_as_files_do(project, kafka, new_topic):
    _, scores, labels = book(300)
    scores += [{**scores[0], "id": word, "accepted": word} for word in ("withdrawn", "not taken up")]
    topics, settings = {"scores_topic": new_topic(1), "labels_topic": new_topic(1)}, BOOK | {"period": "week"}
    for topic, events in zip(topics.values(), (scores, labels), strict=True):
        produce(kafka, topic, [json.dumps(event).encode() for event in events])
    project.configure(kafka, **topics, **settings, others={"files": settings})
    files = project.write("scores.jsonl", scores), project.write("labels.jsonl", labels)
    project.run("replay", "--model", "files", "--scores", files[0], "--labels", files[1])
    daemon = project.start_daemon()
    query = "SELECT id, state, booked_at, closed_at, excluded FROM loans WHERE model = %s ORDER BY id"
    expected = project.rows(query, "files")
    assert {"withdrawn", "not_booked", "excluded", "repaid_early"} < {row["state"] for row in expected}
    eventually(lambda: project.rows(query, "m") == expected, lambda: daemon.log)


def test_erasing_the_only_loan_that_closed_leaves_figures_that_verify(project):
    scores = [{"id": loan, "scored_at": day(at), "pd": 0.1} for loan, at in (("bad", 0), ("repaid", 200))]
    labels = [label("bad", default=1, defaulted_at=5), label("repaid", closed_at=205)]
    project.configure(horizon="10d").replay(scores, labels, day(300))
    assert project.value("SELECT sum(repaid_early) FROM loan_lives") == 1
    project.run("erase", "repaid")
    project.run("verify")
    assert project.value("SELECT sum(repaid_early) FROM loan_lives") == 0


@pytest.mark.parametrize("feed", ["outcomes", "defaults_only"])
def test_a_cohort_can_mature_without_any_loan(project, feed):
    scores = [{"id": str(at), "scored_at": day(at), "pd": 0.1, "sex": "f"} for at in (0, 40, 80)]
    project.configure(horizon="10d", booking_window="5d", label_feed=feed, protected=["sex"], min_reference=1)
    project.replay(scores, [label("40", booked_at=41, default=0)], day(200))
    assert project.rows("SELECT accepted, n FROM coverwatch.coverage") == [{"accepted": 1, "n": 1}]
    assert project.rows("SELECT * FROM alerts WHERE signal = 'missing_labels'") == []

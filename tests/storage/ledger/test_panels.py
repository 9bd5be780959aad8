"""A simulated panel through the ledger, against pandas and against the simulator's own source."""

import random
from contextlib import closing
from dataclasses import replace

import pytest
from kafka import KafkaProducer

from coverwatch.simulation.events import produce, write_csv
from coverwatch.simulation.panel import simulate_panel
from coverwatch.simulation.panel_events import panel_defaults, panel_scores
from tests.support import panel_feeds
from tests.support.ledger import loan_source
from tests.support.panel_feeds import END, FEEDS, SETTINGS, cohorts, events, expected_cohorts, panel_tape
from tests.support.panels import PanelLoanSource


@pytest.mark.slow
@pytest.mark.parametrize("feed", FEEDS)
def test_every_cohort_equals_pandas_in_any_order_of_arrival(new_project, feed):
    (scores, labels), truth = events(feed), panel_feeds.scores_with_outcomes(feed)
    assert truth.in_default.sum() > 20
    assert truth[truth.default].groupby("id").next_default.nunique().max() > 1

    at_once, shuffled = (new_project().configure(**SETTINGS, **FEEDS[feed]) for _ in range(2))
    at_once.replay(scores, labels, END)
    assert cohorts(at_once) == expected_cohorts(feed)
    totals = at_once.rows("SELECT sum(outcome) AS bad, count(*) FILTER (WHERE in_default) AS out FROM loans")
    assert totals == [{"bad": (truth.default & ~truth.in_default).sum(), "out": truth.in_default.sum()}]

    # The clock is at the end from the first, so all that follows is late.
    scores, labels = (random.Random(1).sample(rows, len(rows)) for rows in (scores, labels))
    shuffled.replay(scores[::2], labels[::2], END)
    shuffled.replay(scores[1::2] + scores[:50])
    shuffled.replay([], labels[1::2] + labels[:10])
    assert shuffled.figures() == at_once.figures()
    assert shuffled.rows("TABLE conflicts") == []


@pytest.mark.slow
@pytest.mark.parametrize("feed", FEEDS)
def test_retention_erasure_and_a_moving_clock_change_no_other_figure(new_project, feed):
    scores, labels = events(feed)
    erased = panel_feeds.scores_with_outcomes(feed).query("default").id.iloc[-1]
    settings = SETTINGS | FEEDS[feed] | {"reference": {"until": "2021-02-28"}}
    clean, pruned = new_project().configure(**settings), new_project().configure(**settings, retention="180d")
    clean.replay(*([row for row in rows if row["id"] != erased] for rows in (scores, labels)), END)
    pruned.replay(scores, labels, "2021-06-01")
    pruned.run("erase", erased)
    pruned.replay(as_of=END)
    pruned.rows("UPDATE coverwatch.models SET held_until = now()")  # the wait for more scores is over
    pruned.replay(as_of=END)
    assert pruned.figures() == clean.figures()
    cut = pruned.value("SELECT min(scored_at) FROM loans")
    assert cut.isoformat() > "2021-04"
    assert pruned.rows("TABLE loans ORDER BY 2, 3") == clean.rows(
        "SELECT * FROM loans WHERE scored_at >= %s ORDER BY 2, 3", cut
    )
    assert pruned.value("SELECT count(*) FROM labels") < clean.value("SELECT count(*) FROM labels")
    kept = pruned.rows("SELECT count(*) AS n, sum(outcome) AS defaults FROM reference_loans")
    first_months = "coverage WHERE segment = 'all' AND cohort_start < '2021-03-01'"
    assert kept == clean.rows(f"SELECT sum(n) AS n, sum(defaults) AS defaults FROM {first_months}")
    pruned.run("verify")


@pytest.mark.slow
@pytest.mark.parametrize("feed", ["defaults", "tape"])
def test_each_default_and_fall_comes_once_with_the_latest_score(project, feed):
    scenario = replace(panel_feeds.SCENARIO, marks_defaults=feed == "defaults")
    panel, months = simulate_panel(scenario), scenario.months
    labels = panel_tape(panel, range(months + 1)) if feed == "tape" else panel_defaults(panel, months)
    project.configure(**SETTINGS, **FEEDS[feed]).replay(list(panel_scores(panel)), list(labels), END)
    with loan_source(project) as source:
        for method in ("scored", "reported", *(["fell_behind"] if feed == "tape" else [])):
            spans = [(scenario.at(month - 1) + 1, scenario.at(month) + 1) for month in range(months + 1)]
            ours, theirs = (
                [sorted(zip(loans.scored_at, loans.pd.round(5), strict=True)) for loans in map(read, *zip(*spans))]  # noqa: B905
                for read in (getattr(source, method), getattr(PanelLoanSource(panel), method))
            )
            assert ours == theirs
            assert sum(map(len, ours)) > 20


@pytest.mark.slow
def test_outcomes_beside_the_scores_serve_as_ledger_and_as_reference(project):
    rows = [score | label for score, label in zip(*events("outcomes"), strict=True)]
    write_csv(project.folder / "panel.csv", rows)
    project.configure(**SETTINGS, reference="panel.csv")
    project.run("replay", "--loans", project.folder / "panel.csv", "--as-of", END)
    expected = expected_cohorts("outcomes")
    assert cohorts(project) == expected
    totals = [sum(column) for column in zip(*(sums for key, sums in expected.items() if key[1] == "all"), strict=True)]
    assert list(project.rows("SELECT count(*), sum(outcome) FROM reference_loans")[0].values()) == totals
    project.run("rebaseline", "--from", "2021-04-01", "--until", "2021-06-01", "--reason", "new model")
    assert cohorts(project) == expected


def test_topics_give_the_same_cohorts(project, kafka, new_topic):
    (scores, labels), topics = events("outcomes"), {"scores_topic": new_topic(2), "labels_topic": new_topic(2)}
    with closing(KafkaProducer(bootstrap_servers=kafka, linger_ms=5)) as producer:
        produce(producer, topics["labels_topic"], labels)
        produce(producer, topics["scores_topic"], scores[::-1])
    daemon = project.configure(kafka, **SETTINGS, **topics).start_daemon()
    project.wait_for_figures(scores[-1]["scored_at"], len(scores) + len(labels))
    daemon.stop()
    project.replay(as_of=END)
    assert cohorts(project) == expected_cohorts("outcomes")
    assert project.value("SELECT count(*) FROM labels WHERE orphan") == 0

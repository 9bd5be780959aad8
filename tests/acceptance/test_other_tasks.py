"""Interval and multi-class models, from Kafka to an alert, and their sets."""

import json
import random
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pytest

from coverwatch import Client
from coverwatch_monitor.settings.task import Task
from coverwatch_monitor.stats.quantile_sketch import Sketch, cells_of
from tests.support.books import on
from tests.support.datasets.exports import as_csv
from tests.support.servers.broker import produce
from tests.support.waiting import eventually

PER_DAY, DAYS, SHIFT_DAY = 40, 100, 60
TIMING = {"horizon": "7d", "grace": "0d", "period": "week"}
CLASSES = ["current", "late", "default", "prepaid"]


@cache
def losses_given_default():
    """Losses that pile up near one, a tenth of them total, with bounds fitted to the first thousand."""
    generator = np.random.default_rng(0)
    loans = pd.DataFrame({"term": generator.choice([36, 60], 6400)})
    recovered = generator.beta(0.8, np.where(loans.term == 36, 7, 9)) * (generator.random(len(loans)) > 0.1)
    loans["value"] = (1 - recovered).round(4)
    fitted = loans[:1000].groupby("term").value.quantile([0.05, 0.5, 0.95]).unstack()
    loans[["lower", "prediction", "upper"]] = fitted.loc[loans.term].to_numpy()
    return loans[1000:][["lower", "prediction", "upper", "term", "value"]].to_dict("records")


def better_recoveries(row):
    return row["value"] - 0.3


@cache
def statuses():
    generator = np.random.default_rng(0)
    chances = generator.dirichlet([4, 1, 0.5, 1], 5400).round(4)
    drawn = [CLASSES[generator.choice(4, p=row / row.sum())] for row in chances]
    return [
        {"probabilities": row.tolist(), "term": [36, 60][n % 2], "class": name}
        for n, (row, name) in enumerate(zip(chances, drawn, strict=True))
    ]


def more_defaults(row):
    return "default" if random.Random(str(row)).random() < 0.3 else row["class"]


def book(rows, field, shift=None):
    reference, live = rows[:1400], rows[1400:][: PER_DAY * DAYS]
    scores = [{"id": n, "scored_at": on(n / PER_DAY), **row, field: None} for n, row in enumerate(live)]
    labels = [
        {
            "id": n,
            "observed_at": on(n / PER_DAY + 7),
            field: shift(row) if shift and n >= SHIFT_DAY * PER_DAY else row[field],
        }
        for n, row in enumerate(live)
    ]
    return reference, scores, labels


TASKS = {
    "cqr": ({"task": "interval", "method": "cqr"}, losses_given_default, "value", better_recoveries),
    "absolute": ({"task": "interval"}, losses_given_default, "value", better_recoveries),
    "aps": ({"task": "multiclass", "classes": CLASSES}, statuses, "class", more_defaults),
    "raps": ({"task": "multiclass", "classes": CLASSES, "method": "raps"}, statuses, "class", more_defaults),
}


def test_each_task_alerts_from_kafka_after_a_planted_shift_and_is_quiet_without_one(
    project, kafka, new_topic, receiver
):
    models, events = {}, {}
    for method, (settings, rows, field, shift) in TASKS.items():
        for name, planted in ((f"{method} steady", None), (f"{method} shifted", shift)):
            reference, scores, labels = book(rows(), field, planted)
            topics = {"scores_topic": new_topic(), "labels_topic": new_topic()}
            for topic, sent in zip(topics.values(), (scores, labels), strict=True):
                produce(kafka, topic, [json.dumps(event).encode() for event in sent])
            models[name] = (
                TIMING
                | settings
                | topics
                | {"reference": project.write(f"{method}.jsonl", reference), "features": ["term"]}
            )
            events[name] = labels[-1]["observed_at"], 2 * len(scores)
    project.configure(kafka, models, horizon="1d").run("subscriptions", "add", receiver.url)
    daemon = project.start_daemon()
    for name, (clock, count) in events.items():
        project.wait_for_figures(clock, count, name)
    expected = {(f"{method} shifted", "alpha_t", "critical") for method in TASKS}
    eventually(lambda: len(receiver.heard()) >= 4, "the alerts")
    daemon.stop()
    assert {(alert["model"], alert["signal"], alert["severity"]) for alert in receiver.heard()} == expected
    alerts = project.rows("TABLE alerts")
    assert (
        len(alerts),
        min(alert["fired_at"] for alert in alerts).date() > date(2021, 1, 1) + timedelta(SHIFT_DAY),
    ) == (4, True)
    for row in project.rows(
        "SELECT sum(n) AS n, sum(n * aci_coverage) / sum(n) AS share FROM coverage WHERE model ~ 'steady' GROUP BY "
        "model"
    ):
        assert row["share"] == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / float(row["n"])))
    assert [project.rows(f"TABLE {view}") for view in ("cusums", "backtests", "vintages")] == [[], [], []]
    assert project.rows("SELECT count(defaults) AS d, count(expected_defaults) AS e FROM coverage") == [
        {"d": 0, "e": 0}
    ]
    project.run("verify", "--model", "cqr shifted")


@pytest.mark.parametrize("method", TASKS)
@pytest.mark.slow
def test_the_sets_served_agree_with_the_views_and_every_page_shows(project, method):
    settings, rows, field, shift = TASKS[method]
    reference, scores, labels = book(rows(), field, shift)
    (project.folder / "reference.csv").write_bytes(as_csv(reference))
    project.configure(**TIMING | settings, segments=["term"], reference="reference.csv").replay(scores, labels, on(73))
    assert "Warnings: none" in project.run("check")
    week = [event for event in scores if on(73) <= event["scored_at"] < on(80)]
    with project.serving() as site, Client(str(site.base_url), "m") as client:
        assert client.wait_until_ready(30)
        outputs = [
            event.get("probabilities") or ((event["lower"], event["upper"]) if method == "cqr" else event["prediction"])
            for event in week
        ]
        served = client.predict_many(outputs, week, ids=[event["id"] for event in week])
        asked = {key: week[0][key] for key in week[0].keys() & {"id", "lower", "upper", "prediction", "probabilities"}}
        answer = site.post("/api/v1/models/m/sets", json=asked | {"segments": {"term": week[0]["term"]}}).json()
        assert (answer["set"], answer["interval"] and tuple(answer["interval"])) == (served[0].set, served[0].interval)
        assert site.post("/api/v1/models/m/sets", json={"pd": 0.1, "segments": {"term": 36}}).status_code == 422

        project.replay()
        number = project.value("SELECT min(id) FROM alerts")
        pages = [
            site.get(path).raise_for_status().text
            for path in ("/", "/models/m/segment", f"/alerts/{number}", "/models/m/reports/2021-03.html")
        ]
        assert (
            "Size of the sets" in pages[1],
            [page for page in pages if "Defaults" in page or "Backtests" in page],
        ) == (True, [])
    outcomes = [labels[event["id"]][field] for event in week]
    covered = [
        y in one.set if field == "class" else one.interval[0] <= y <= one.interval[1]
        for y, one in zip(outcomes, served, strict=True)
    ]
    sizes = [len(one.set) if field == "class" else one.interval[1] - one.interval[0] for one in served]
    (stored,) = project.rows(
        "SELECT issued_coverage, set_size FROM coverage WHERE (segment, cohort_start) = ('all', %s)", on(73)
    )
    assert list(stored.values()) == pytest.approx([np.mean(covered), np.mean(sizes)])
    assert project.value(f"SELECT {field} FROM loans WHERE id = '0'") == labels[0][field]
    assert json.loads(project.run("diagnose", "--alert", number, "--format", "json"))["mix"][0]["outcomes"] < -0.1


@pytest.mark.slow
def test_a_corrected_value_is_restated_and_bad_events_are_set_aside(new_project):
    reference, scores, labels = book(losses_given_default()[:2400], "value")
    corrections = [event | {"value": -5, "observed_at": on(30)} for event in labels[:50]]
    late, direct = (new_project() for _ in range(2))
    for project in (late, direct):
        project.configure(**TIMING, task="interval", reference=project.write("reference", reference))
    late.replay([*scores, scores[0] | {"prediction": "high"}], [*labels, labels[0] | {"value": float("inf")}], on(50))
    before = late.figures()
    late.replay(labels=corrections, as_of=on(50))
    direct.replay(scores, corrections + labels, on(50))
    assert before != late.figures() == direct.figures()
    assert ["is not a number" in row["cause"] for row in late.rows("TABLE rejected_events")] == [True, True]
    assert "another task" in late.configure(**TIMING).attempt("replay").err


def test_probabilities_in_any_of_their_forms(project):
    forms = [
        {"probabilities": [0.2, 0.8]},
        {"probabilities": {"B": 0.8, "a": 0.2}},
        {"p_a": "20%", "p_b": 0.8},
        {"probabilities": [0.2, 0.9]},
    ]
    project.configure(horizon="1d", task="multiclass", classes=["a", "b"])
    project.replay([{"id": n, "scored_at": on(0), **form} for n, form in enumerate(forms)], [{"id": 0, "class": "c"}])
    assert [(row["pd"], row["prediction"], row["fields"]) for row in project.rows("TABLE loans")] == [
        (None, 0.8, {"p_a": 0.2, "p_b": 0.8})
    ] * 3
    assert sorted(row["cause"][:24] for row in project.rows("TABLE rejected_events")) == [
        "class is not one of the ",
        "the probabilities do not",
    ]


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
def test_the_sketch_of_unbounded_scores_rounds_up_by_under_two_thousandths_in_rank(scale):
    task, sketch, scores = Task("cqr"), Sketch(), np.sort(np.random.default_rng(0).normal(0, scale, 50_000))
    sketch.add(0, np.zeros(len(scores), np.int64), cells_of(task.to_unit(scores)), 1)
    levels = np.linspace(0.01, 0.99, 99)
    ranks = np.searchsorted(scores, task.from_unit(sketch.thresholds(np.zeros(99, np.int64), levels)), "right")
    assert 0 <= (errors := ranks / len(scores) - (1 - levels)).min() <= errors.max() < 0.002
    assert task.from_unit(sketch.thresholds(np.zeros(1, np.int64), np.zeros(1))) == [np.inf]

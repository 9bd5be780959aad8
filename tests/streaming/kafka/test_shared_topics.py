"""Topics as lenders have them, through a real broker and the daemon."""

import json

import pytest

from coverwatch.config.loader import load_config
from tests.support.books import label, score
from tests.support.datasets.exports import changed
from tests.support.datasets.simulated import instalment_loans
from tests.support.datasets.wire import avro_change, avro_row, change
from tests.support.servers.broker import produce
from tests.support.servers.registry import PASSWORD, SchemaRegistry, avro
from tests.support.waiting import eventually


@pytest.fixture
def registry():
    with SchemaRegistry() as started:
        yield started


def encoded(events):
    return [json.dumps(event).encode() for event in events]


def firing(project):
    query = "SELECT model, signal, variable FROM alerts WHERE state = 'firing' AND cause = 'data'"
    return {tuple(row.values()) for row in project.rows(query)}


def test_debezium_avro_and_keyed_labels_from_init_to_the_clean_figures(new_project, kafka, new_topic, registry):
    book = instalment_loans(600)
    scores, labels = book.scores, book.labels
    prefix, topics = registry.register(avro_change())[0], {"scores_topic": new_topic(2), "labels_topic": new_topic(2)}
    changes = [change(avro_row(row), op) for row in scores for op in ("cd" if row is scores[3] else "c")]
    produce(kafka, topics["scores_topic"], [*(prefix + avro(avro_change(), event) for event in changes), None])
    keyless = changed([row | {"id": None} for row in labels], default={"1": "Charged Off", "0": "Fully Paid"}.get)
    produce(kafka, topics["labels_topic"], encoded(keyless), [row["id"].encode() for row in labels])

    connection, project = {"bootstrap_servers": kafka, **registry.settings}, new_project()
    project.config.write_text("[kafka]\n" + "".join(f'{key} = "{value}"\n' for key, value in connection.items()))
    project.run("init", "--scores-topic", topics["scores_topic"], "--labels-topic", topics["labels_topic"])
    proposed = load_config(project.config).models["loans"]
    assert (proposed.reading("scores").deletes, proposed.reading("labels").fields["id"]) == ("ignore", "$key")
    checked = project.run("check")
    assert (scores[0]["id"] in checked, "Warnings: none" in checked) == (True, True), checked

    # The labels' words are not declared at first, and the registry is down. Other topics are read meanwhile.
    reading = {"deletes": "ignore", "labels": {"fields": {"id": "$key"}}}
    book.configure(project, kafka=connection, **topics, input=reading)
    registry.down, daemon = True, project.start_daemon()
    daemon.wait_for_log("fetching schemas will be retried")
    eventually(lambda: project.value("SELECT count(*) FROM rejected_events") == len(labels), "the labels")
    assert project.rows("TABLE loans") == []
    registry.down = False
    project.wait_for_figures(scores[-1]["scored_at"], len(scores))

    reading |= {"default_values": ["Charged Off"], "good_values": ["Fully Paid"]}
    book.configure(project, kafka=connection, **topics, input=reading).run("rejected", "retry")
    project.wait_for_figures(book.clock, len(scores) + len(labels))
    daemon.stop()
    clean = book.configure(new_project())
    clean.replay(scores, labels, book.clock)
    assert (project.figures(), project.rows("TABLE rejected_events")) == (clean.figures(), [])
    assert PASSWORD not in daemon.log + checked + project.value("SELECT settings::text FROM models")


def test_a_champion_and_its_challenger_share_topics_and_only_real_trouble_alerts(project, kafka, new_topic):
    shared = {"horizon": "1d", "scores_topic": new_topic(), "labels_topic": new_topic(), "max_lag": "2s"}
    scores = [score(n, pd=(n + 1) / 1000, model="challenger" if n % 10 == 0 else "champion") for n in range(200)]
    produce(kafka, shared["scores_topic"], encoded(scores))
    produce(kafka, shared["labels_topic"], encoded(label(n, int(n > 180), 1) for n in range(200)))

    def taking(name, **reading):
        return shared | {"input": {"scores": {"where": {"model": name}}, **reading}}

    others = {"challenger": taking("challenger"), "inverted": taking("champion", inverted_labels=True)}
    others["typo"] = taking("champoin") | {"max_score_silence": "4s"}
    daemon = project.configure(kafka, others, **taking("champion")).start_daemon()
    expected = {("inverted", "suspect_labels", "inverted"), ("typo", "silent_feed", "scores")}

    def with_traffic():
        produce(kafka, shared["scores_topic"], encoded(scores[1:2]))
        return firing(project) >= expected

    project.wait_for_figures("2021-01-02", 380)
    eventually(with_traffic, lambda: f"{expected}, not {firing(project)}")
    daemon.stop()
    counts = {row["model"]: row["count"] for row in project.rows("SELECT model, count(*) FROM loans GROUP BY 1")}
    assert (counts, firing(project)) == ({"m": 180, "challenger": 20, "inverted": 180}, expected)

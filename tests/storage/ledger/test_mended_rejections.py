"""A rejection ends when its event is stored, or when someone dismisses it."""

import json

import msgspec
import pytest

from tests.support.books import label, on, score
from tests.support.servers.broker import produce
from tests.support.waiting import eventually


def places(project):
    return [row["place"] for row in project.rows("SELECT source || ' ' || position AS place FROM rejected_events")]


def load(project, name, events, feed="scores"):
    """Replay the events, followed by good ones of other loans, without which the file would be refused."""
    others = [score(f"o{n}") if feed == "scores" else label(f"o{n}", 0, 1) for n in range(20)]
    project.run("replay", f"--{feed}", project.write(name, events + others))


def test_a_bad_row_counts_once_in_overlapping_exports_and_goes_when_it_is_mended(project):
    project.configure(horizon="30d")
    load(project, "monday", [score("a"), score("b", pd=1.7), score("c") | {"scored_at": "soon"}])
    load(project, "tuesday", [score("b", pd=1.7), score("d", 1), score("e", 1, pd=1.7)])
    assert sorted(places(project)) == ["monday line 2", "monday line 3", "tuesday line 3"]
    load(project, "labels", [label("b", 0, 2)], "labels")
    assert len(places(project)) == 3
    load(project, "monday", [score("a"), score("b", pd=0.17), score("c")])
    assert places(project) == ["tuesday line 3"]


@pytest.mark.parametrize(
    ("settings", "feed", "bad", "another", "mended"),
    [
        ({"scoring": "repeated"}, "scores", score("a", 31, pd=1.7), score("a", 59), score("a", 31)),
        ({}, "labels", label("a", "yess", 9), label("a", 0, 5), label("a", 1, 9)),
        ({}, "labels", label("a", "yess"), {"id": "a", "booked_at": on(1)}, label("a", 1)),
        ({"label_feed": "tape"}, "labels", label("a", "yess", 31), label("a", 0, 59), label("a", 1, 31)),
    ],
)
def test_another_event_of_the_same_loan_does_not_clear_a_rejection(project, settings, feed, bad, another, mended):
    project.configure(horizon="365d", **settings).replay([score("a")])
    load(project, "bad", [bad], feed)
    load(project, "another", [another], feed)
    project.run("rejected", "retry")
    assert places(project) == ["bad line 1"]
    load(project, "mended", [mended], feed)
    assert places(project) == []


def test_a_bad_correction_is_listed_until_a_retry_finds_its_event_stored(project):
    project.configure(horizon="30d").replay([score("a"), score("a", pd="high")], [label("a", 0), label("a", "yess")])
    assert len(places(project)) == 2
    assert "1 rejected, 1 passed over" in project.run("rejected", "retry")
    assert places(project) == ["labels.jsonl line 2"]  # with no date, it may be the later word


def test_dismissed_events_stay_away_when_their_file_is_read_again(project):
    events = [score("a"), score("b", pd=-1), score("c", pd="high")]
    project.configure(horizon="30d").replay(events)
    assert project.run("rejected", "dismiss", "--reason", "not a number") == "m: 1 rejected event dismissed.\n"
    project.replay(events)
    assert [found["first"] for found in json.loads(project.run("rejected", "--format", "json"))] == [
        "scores.jsonl, line 2"
    ]
    assert "1 rejected" in project.run("rejected", "retry")
    project.run("rejected", "dismiss", "--undo")
    assert len(places(project)) == 2
    done = project.rows("SELECT action FROM activity WHERE action LIKE '%%dismissed' ORDER BY at")
    assert [row["action"] for row in done] == ["dismissed", "undismissed"]


@pytest.mark.slow
def test_a_record_that_is_sent_again_mended_clears_its_rejection(project, kafka, new_topic):
    topic = new_topic()
    produce(kafka, topic, map(msgspec.json.encode, [score("a", pd=1.7), score("b", pd=1.7)]))
    daemon = project.configure(kafka=kafka, horizon="30d", scores_topic=topic, labels_topic=new_topic()).start_daemon()
    eventually(lambda: len(places(project)) == 2, lambda: daemon.log)
    produce(kafka, topic, map(msgspec.json.encode, [score("a", pd=0.17)]))
    eventually(lambda: places(project) == [f"{topic} partition 0 offset 1"], lambda: daemon.log)
    daemon.stop()

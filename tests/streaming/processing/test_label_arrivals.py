"""Labels that come in batches raise nothing while the next is awaited, and a feed that stops is reported."""

import json
from datetime import datetime
from functools import cache

import pytest

from coverwatch.config.loader import load_config
from coverwatch.services.database import open_database
from coverwatch_streaming.daemon.feed_monitor import watch_feeds
from coverwatch_streaming.kafka.metadata import ClusterMetadata
from tests.support.books import START, day, on, simulated_book
from tests.support.servers.broker import produce

pytestmark = pytest.mark.slow
ON_LABELS = "SELECT signal FROM alerts WHERE signal IN ('missing_defaults', 'missing_labels') AND segment = 'all'"
BOTH = {"missing_defaults", "missing_labels"}


@cache
def book():
    return simulated_book(days=330, loans_per_year=8000)


def day_of(text):
    return (datetime.fromisoformat(text) - START).days


def arriving(first, end, arrival):
    """Return the scores of these days, and the labels that arrive on them."""
    scores = [event for event in book().scores if first <= day_of(event["scored_at"]) < end]
    return scores, [event for event in book().labels if first <= arrival(day_of(event["observed_at"])) < end]


def monthly(observed):
    """Each 30 days' labels come 20 days after them. The batch of day 170 is skipped, and that of 230 is the last."""
    arrives = (observed // 30 + 1) * 30 + 20
    return 200 if arrives == 170 else arrives if arrives <= 230 else 999


def alerts(project):
    return {row["signal"] for row in project.rows(ON_LABELS)}


def test_replays_of_monthly_batches_are_quiet_until_the_feed_stops(project):
    book().configure(project)
    stops = (81, 110, 111, 140, 141, 170, 200, 201, 230, 231, 295)
    with project.stepping() as step:
        for first, end in zip((0, *stops), stops, strict=False):
            step(*arriving(first, end, monthly), on(end))
            assert alerts(project) == set(), end
    assert project.value("SELECT count(*) FROM coverwatch.alert_changes WHERE signal = 'missing_labels'")
    assert "alerts on missing ones wait until" in " ".join(project.attempt("status").err.split())
    project.run("verify")

    project.replay(*arriving(295, 260 + 45, monthly), on(260 + 45))
    assert alerts(project) == BOTH
    project.run("verify")


def test_a_daily_feed_that_stops_is_reported_as_soon_as_the_figures_say_so(project):
    book().configure(project)
    stops = range(100, 107)
    with project.stepping() as step:
        for first, end in zip((0, *stops), stops, strict=False):
            step(*arriving(first, end, int), on(end))
    project.replay(arriving(106, 116, int)[0], (), on(116))
    assert "missing_labels" in alerts(project)


@pytest.mark.parametrize(("end", "expected"), [(181, set()), (265, set()), (329, {"missing_labels"})])
def test_a_file_of_batches_stamped_with_their_day_awaits_the_next(project, end, expected):
    """Each 60 days' labels are stamped ten days after them. The last batch is that of day 130."""
    stamped = [(event, (day_of(event["observed_at"]) // 60 + 1) * 60 + 10) for event in book().labels]
    labels = [event | {"observed_at": on(at)} for event, at in stamped if at <= 130]
    book().configure(project).replay(arriving(0, end, int)[0], labels)
    assert alerts(project) - {"missing_defaults"} == expected
    assert expected or alerts(project) == set()


def test_the_daemon_awaits_monthly_batches_and_scores_that_come_first(project, kafka, new_topic):
    topics, sent = {"scores_topic": new_topic(), "labels_topic": new_topic()}, 0
    daemon = book().configure(project, kafka=kafka, **topics).start_daemon()

    def send(feed, events, clock):
        nonlocal sent
        produce(kafka, topics[f"{feed}_topic"], [json.dumps(event).encode() for event in events])
        sent += len(events)
        project.wait_for_figures(clock, sent)

    scores, labels = arriving(0, 81, monthly)
    send("labels", labels, day(0))
    send("scores", scores, day(80))
    for first, end in ((81, 111), (111, 141), (141, 201), (201, 231)):
        scores, labels = arriving(first, end, monthly)
        send("scores", scores, day(end - 1))
        assert alerts(project) == set(), end
        send("labels", labels, day(end - 1))
        assert alerts(project) == set(), end
    send("scores", arriving(231, 305, monthly)[0], day(304))
    assert alerts(project) == BOTH
    daemon.stop()
    project.run("verify")

    def silent_after(days):
        project.rows("UPDATE coverwatch.feeds SET grew_at = now() - make_interval(days => %s)", days)
        config = load_config(project.config)
        with open_database(config) as database:
            watch_feeds(database, cluster, "m")
        firing = project.rows("SELECT variable FROM alerts WHERE signal = 'silent_feed' AND state = 'firing'")
        return {row["variable"] for row in firing}

    cluster = ClusterMetadata(load_config(project.config).kafka)
    try:
        silent_after(0)  # takes in the topics' latest growth
        assert silent_after(62) == {"scores"}
        assert silent_after(75) == {"scores", "labels"}
        today = datetime.now().astimezone()
        closure = [f"{today - (day(7) - START):%F}", f"{today:%F}"]
        book().configure(project, kafka=kafka, closed_days=[closure], **topics).run("apply")
        assert silent_after(8) == set()
    finally:
        cluster.close()

"""The outbox, and the work of filling it, do not grow with what is past."""

import json
from contextlib import closing

import pytest

from coverwatch_storage.db.connection import Database
from coverwatch_streaming.delivery.enqueue import enqueue_notifications
from coverwatch_streaming.runtime import now
from tests.support.books import on
from tests.support.shifts import applicants, configure

OLDER = """
    UPDATE coverwatch.notifications
    SET created_at = created_at - interval '91d', trying_since = trying_since - interval '91d'
"""


@pytest.mark.slow
def test_old_notifications_are_deleted_once_they_decide_nothing_and_still_count(project, receiver):
    def kept():
        return [(row["incident_id"], row["incident_event"]) for row in project.rows("TABLE notifications ORDER BY id")]

    configure(project).run("subscriptions", "add", receiver.url, "--remind-every=1d")
    project.replay(applicants(0), (), None, "--notify")
    project.replay([event | {"scored_at": on(-1), "term": 36} for event in applicants(0)], (), None, "--notify")
    project.replay(applicants(1), (), None, "--notify")
    assert kept() == [(1, "opened"), (1, "resolved"), (2, "opened")]
    for _ in range(3):
        project.rows(OLDER)
        project.run("replay", "--notify")
    assert kept() == [(2, "opened"), (2, "reminder"), (2, "reminder")]

    project.run("verify")  # what was sent and withdrawn stays on record
    assert project.value("SELECT resolution FROM incidents WHERE id = 1") == "withdrawn"
    assert json.loads(project.run("subscriptions", "list", "--format", "json"))[0]["delivered"] == 6
    with project.serving() as site:
        assert 'coverwatch_notifications{state="delivered"} 6.0' in site.get("/metrics").text


def test_a_look_for_news_reads_no_alert_that_is_over_and_done_with(project, receiver):
    configure(project).run("subscriptions", "add", receiver.url)
    project.replay(applicants(0), (), None, "--notify")
    project.replay([*applicants(1, 36), *applicants(2, 36)], (), None, "--notify")
    read = """
        SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables
        WHERE relname IN ('alerts', 'incidents', 'notifications', 'notified_alerts')
    """
    with closing(Database(project.url)) as database, database.transaction() as connection:
        enqueue_notifications(connection, "m", now())
        assert (len(receiver.messages()), connection.execute(read).fetchone()) == (2, (0,))

"""A worker leaves a quiet model alone, and hears of whatever gives it work."""

import time
from contextlib import closing, suppress

import psycopg
import pytest

from coverwatch_storage.db.changes import EVERY_MODEL, listening
from coverwatch_storage.db.connection import Database
from tests.support.books import day, score
from tests.support.waiting import PATIENCE_SECONDS, eventually

WAITING = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
LISTENER = """
    SELECT pid FROM pg_stat_activity
    WHERE datname = current_database() AND application_name LIKE 'coverwatch-worker-%' AND query LIKE 'SELECT to_reg%'
"""


def test_only_changes_that_can_make_work_are_announced(project):
    project.configure(horizon="30d", others={"other": {"horizon": "30d"}}).run("apply")
    with closing(Database(project.url)) as database, listening(database) as changes:
        assert changes.wait(0) == {EVERY_MODEL}
        project.rows("UPDATE coverwatch.models SET alerts_due = alerts_due")
        assert changes.wait(0.1) == set()
        project.replay([score("a")])
        assert changes.wait(PATIENCE_SECONDS) == {"m"}
        project.run("subscriptions", "add", "https://example.com/hook")
        assert changes.wait(PATIENCE_SECONDS) == {EVERY_MODEL}
        project.rows("UPDATE coverwatch.subscriptions SET refreshed_at = now()")
        assert changes.wait(0.1) == set()


def is_left_alone(project, seconds):
    """Return whether nothing reads the ledger or the alerts for so long."""
    with suppress(psycopg.errors.DeadlockDetected), psycopg.connect(project.url) as blocker:
        blocker.execute("LOCK coverwatch.scores, coverwatch.alerts")
        time.sleep(seconds)
        return project.value(WAITING) == 0
    return False


@pytest.mark.slow
def test_a_quiet_model_is_left_alone_until_it_changes_even_while_nobody_listens(project):
    project.configure(horizon="30d", max_lag="3s").replay([score("a")])
    daemon = project.start_daemon()
    daemon.wait_for_log("monitoring m")
    eventually(lambda: is_left_alone(project, 2.5), lambda: f"a rest:\n{daemon.log}")
    insert = """
        WITH unseen AS (INSERT INTO coverwatch.batches (model_id, has_labels) VALUES (1, false))
        INSERT INTO coverwatch.scores (model_id, loan_id, scored_at, pd, accepted, attributes)
        SELECT model_id, %s, %s, pd, accepted, attributes FROM coverwatch.scores WHERE loan_id = 'a'
    """
    project.rows(insert, "b", day(2))
    project.wait_for_figures(day(2), 2)
    assert project.rows(f"SELECT pg_terminate_backend(pid) FROM ({LISTENER}) found")
    project.rows(insert, "c", day(4))
    project.wait_for_figures(day(4), 3)
    daemon.wait_for_log("listening has recovered")
    daemon.stop()

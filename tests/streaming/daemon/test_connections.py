"""A worker's use of database connections does not grow with its models, subscriptions or HTTP requests."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg

from coverwatch_storage.db.connection import MAX_CONNECTIONS
from coverwatch_streaming.threads import DELIVERY_THREADS, HTTP_THREADS, JOB_THREADS
from tests.support.waiting import eventually

WORKER = "FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'coverwatch-worker-%'"


def test_the_pool_has_a_connection_for_every_thread():
    consumer, nested = 2, 2  # a report and an Alertmanager refresh each open a second session
    jobs = sum(JOB_THREADS.values()) - JOB_THREADS["listening"]
    assert jobs + DELIVERY_THREADS + HTTP_THREADS + consumer + nested <= MAX_CONNECTIONS


def test_stuck_model_jobs_and_requests_leave_connections_for_delivery_and_supervising(
    project, kafka, new_topic, receiver
):
    settings = {"horizon": "365d", "scores_topic": new_topic(), "labels_topic": new_topic()}
    project.configure(kafka, others={f"m{number}": settings for number in range(MAX_CONNECTIONS + 10)}, **settings)
    project.run("subscriptions", "add", receiver.url)
    daemon = project.start_daemon()
    daemon.wait_for_log("monitoring m")
    eventually(lambda: daemon.get("/readyz").status_code == 200, lambda: daemon.log)

    def wait_until_stuck(threads):
        query = f"SELECT count(*) {WORKER} AND wait_event_type = 'Lock'"
        eventually(lambda: project.value(query) >= threads, lambda: f"{threads} stuck, not {project.value(query)}")
        # The jobs that watch the feeds may read the locked tables too.
        assert project.value(query) <= threads + sum(
            JOB_THREADS[kind] for kind in ("watching", "guarding", "reporting")
        )

    with ThreadPoolExecutor(MAX_CONNECTIONS) as browsers, psycopg.connect(project.url) as blocker:
        blocker.execute("LOCK coverwatch.scores, coverwatch.estimates")
        jobs = JOB_THREADS["advancing"] + JOB_THREADS["notifying"]
        wait_until_stuck(jobs)
        assert daemon.get("/api/v1/subscriptions").status_code == 200

        pages = [browsers.submit(daemon.get, "/models/m", timeout=120) for _ in range(MAX_CONNECTIONS)]
        wait_until_stuck(jobs + HTTP_THREADS)
        project.rows("""
            INSERT INTO coverwatch.notifications (subscription_id, model_id, event, webhook_id, created_at, details)
            SELECT 1, id, 'report', 'msg_1', now(), '{"summary": "A report", "lines": [], "path": "/"}'
            FROM coverwatch.models WHERE name = 'm'
        """)
        eventually(receiver.messages, lambda: daemon.log)
        frozen = psycopg.connect(project.url, application_name="coverwatch-worker-frozen")
        with closing(frozen):
            daemon.wait_for_log("ended 1 database connections of a frozen worker")
        assert daemon.get("/readyz").status_code == 200
        wait_until_stuck(jobs + HTTP_THREADS)
    assert {page.result().status_code for page in pages} == {200}
    daemon.stop()
    assert "are busy" not in daemon.log

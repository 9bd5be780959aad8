"""Health checks, metrics, logs, and the alerts about feeds."""

import json
import socket

from prometheus_client.parser import text_string_to_metric_families

from tests.support.books import label, score
from tests.support.servers.broker import produce
from tests.support.waiting import eventually

TOKEN = "metrics-secret-0123456789"


def test_probes_metrics_and_json_logs(new_stream):
    stream = new_stream(http={"tokens": {"prometheus": {"secret": TOKEN}}})
    daemon = stream.project.start_daemon("--log-format", "json")
    stream.send(14)
    stream.settle()
    assert [daemon.get(path).json() for path in ("/healthz", "/readyz")] == [{"ok": True, "failing": []}] * 2
    assert (
        daemon.get("/metrics").status_code
        == daemon.get("/metrics", headers={"authorization": "Bearer x"}).status_code
        == 401
    )

    text = daemon.get("/metrics", headers={"authorization": f"Bearer {TOKEN}"}).text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    def total(name, **labels):
        return sum(s.value for s in samples if s.name == f"coverwatch_{name}" and labels.items() <= s.labels.items())

    assert total("events_total", kind="scores") == len(stream.sent["scores"])
    assert total("clock_seconds", model="m") == stream.project.value("SELECT clock FROM models").timestamp()
    firing = "SELECT count(*) FROM alerts WHERE state = 'firing' AND severity <> 'info'"
    assert total("alerts_firing") == stream.project.value(firing) > 0
    daemon.stop()
    assert [json.loads(line)["message"] for line in daemon.log.splitlines()][-1] == "stopped"
    assert TOKEN not in daemon.log


def test_listening_beyond_loopback_needs_a_token(project):
    outcome = project.configure(horizon="1d", http={"listen": "0.0.0.0:8080"}).attempt("status")
    assert (outcome.status, "needs authentication" in outcome.err) == (2, True)


def test_each_feed_alert_fires_once_and_resolves_even_without_an_http_port(project, kafka, new_topic, receiver):
    topics = {"scores_topic": new_topic(), "labels_topic": new_topic()}

    def send(feed, events):
        produce(kafka, topics[f"{feed}_topic"], [json.dumps(event).encode() for event in events])

    def wait_for(signal, *states):
        def heard():
            return [alert["state"] for alert in receiver.heard() if alert["signal"] == signal]

        eventually(lambda: heard()[: len(states)] == list(states), lambda: f"{signal} {states}, not {heard()}")

    with socket.create_server(("127.0.0.1", 0)) as taken:
        http = {"listen": f"127.0.0.1:{taken.getsockname()[1]}"}
        project.configure(kafka, http=http, horizon="365d", max_lag="2s", max_score_silence="2s", **topics)
        project.run("subscriptions", "add", receiver.url)
        daemon = project.start_daemon()
        daemon.wait_for_log("not serving HTTP")
    wait_for("silent_feed", "firing")

    send("labels", [label(loan, 0, 0) for loan in range(30)])
    send("scores", [score(loan, pd=7) for loan in range(30)])
    wait_for("silent_feed", "firing", "resolved")
    wait_for("orphan_labels", "firing")
    wait_for("rejected_events", "firing")

    send("scores", [score(loan) for loan in range(7000)])
    wait_for("orphan_labels", "firing", "resolved")
    wait_for("rejected_events", "firing", "resolved")
    daemon.stop()
    messages = {row["signal"]: row["message"] for row in project.rows("TABLE alerts")}
    assert "30 of the latest 30 labels" in messages["orphan_labels"]
    assert project.value("SELECT count(*) FROM alerts WHERE signal IN ('orphan_labels', 'rejected_events')") == 2
    assert project.value("SELECT count(*) FROM alerts WHERE variable = 'labels' AND signal = 'silent_feed'") == 0


def test_a_running_worker_follows_new_settings_a_retirement_and_a_removal(project, kafka, new_topic):
    topics = {"scores_topic": new_topic(), "labels_topic": new_topic()}
    settings = {"kafka": kafka, "horizon": "30d", "max_lag": "3s", "max_label_silence": "1s", **topics}
    silent = "SELECT count(*) FROM alerts WHERE signal = 'silent_feed' AND state = 'firing'"
    daemon = project.configure(**settings).start_daemon()
    daemon.wait_for_log("reading")
    eventually(lambda: project.value(silent) == 1, lambda: daemon.log)

    project.configure(**settings, features=["income"], retired=True).run("apply")
    produce(kafka, topics["scores_topic"], [json.dumps(score("a", income=5)).encode()])
    eventually(lambda: project.value("SELECT fields FROM loans") == {"income": 5}, lambda: daemon.log)
    eventually(lambda: project.value(silent) == 0, lambda: daemon.log)

    project.run("models", "remove", "m", "--yes")
    daemon.wait_for_log("m was removed")
    assert project.rows("TABLE models") == []
    daemon.stop()

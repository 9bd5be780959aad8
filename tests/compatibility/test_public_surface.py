"""Whatever a release offered to programs is still there, unchanged. Additions pass.

At a release, add what is new to the record:

    COVERWATCH_EXTEND_RECORD=1 .venv/bin/pytest tests/compatibility/test_public_surface.py
"""

import json
import os

import pytest
import typer
from prometheus_client.parser import text_string_to_metric_families

import coverwatch
from coverwatch.cli import app
from coverwatch.config.http import HttpSettings
from coverwatch.config.loader import _TopLevel, load_config
from coverwatch.services.database import open_database
from coverwatch.web.application import create_app
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_streaming.delivery.heartbeat import Heartbeat
from coverwatch_streaming.delivery.settings import SubscriptionSettings
from coverwatch_streaming.kafka.settings import KafkaSettings
from tests.compatibility import record, surface
from tests.support.books import on, score, small_book
from tests.support.waiting import eventually

SECTIONS = {
    "kafka": KafkaSettings,
    "http": HttpSettings,
    "heartbeat": Heartbeat,
    "models": dict[str, ModelSettings],
    "subscriptions": dict[str, SubscriptionSettings],
}
PAYLOAD_TYPES = {"alert.firing", "alert.reminder", "alert.resolved", "report", "test", "heartbeat"}


def check(part, *descriptions):
    current = surface.collect(*descriptions)
    if os.environ.get("COVERWATCH_EXTEND_RECORD"):
        record.extend(part, current)
    if found := record.breaks(record.read()[part], current):
        pytest.fail("\n".join(["A program written against a release could break:", *found]), pytrace=False)


def test_commands_keep_their_arguments_and_flags():
    check("commands", surface.command(typer.main.get_command(app), "coverwatch"))


def test_settings_keep_their_keys_types_and_defaults():
    # The top level holds its sections as plain tables, which other types then read.
    top = [found for found in surface.settings(_TopLevel, "settings") if not found[0].endswith("*")]
    check("settings", top, *(surface.settings(kind, f"settings.{name}") for name, kind in SECTIONS.items()))


def test_python_names_keep_their_signatures_fields_and_methods():
    check("python", *(surface.python_name(getattr(coverwatch, name), name) for name in coverwatch.__all__))


def test_views_keep_their_columns_with_their_types_and_order(project):
    columns = project.rows("""
        SELECT relname, attname, attnum, format_type(atttypid, atttypmod) AS type
        FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
        WHERE relnamespace = 'monitoring'::regnamespace AND attnum > 0
    """)
    check("views", [(f"{c['relname']}.{c['attname']}", f"is {c['type']}", f"is column {c['attnum']}") for c in columns])


def test_routes_keep_their_methods_and_parameters(project):
    config = load_config(project.configure(horizon="28d").config)
    with open_database(config) as database:
        check("routes", surface.routes(create_app(database, config)))


@pytest.mark.slow
def test_json_answers_keep_their_fields(project, receiver):
    book, found = small_book(), []
    book.configure(project, http={"allowed_destinations": [receiver.url]})
    project.replay([*book.scores, score("unusable", pd=2)], book.labels, on(140))
    alert = project.value("SELECT min(id) FROM alerts WHERE state = 'firing' AND signal = 'psi'")
    incident = project.value("SELECT incident_id FROM alerts WHERE id = %s", alert)
    applicant = {"pd": 0.1, "segments": {"region": "north"}}

    with project.serving() as client:

        def ask(method, route, *values, body=None, status=range(200, 300)):
            answer = client.request(method, route.replace("*", "{}").format(*values), json=body)
            assert answer.status_code in status, answer.text
            found.extend(surface.json_fields(answer.json(), f"{method} {route} {answer.status_code} answer"))

        ask("GET", "/healthz")
        ask("GET", "/readyz")
        ask("GET", "/api/v1/models/*/thresholds", "m")
        ask("POST", "/api/v1/models/*/sets", "m", body=applicant)
        ask("POST", "/api/v1/models/*/sets", "m", body={"pd": 2}, status=[422])
        ask("POST", "/api/v1/models/*/sets/batch", "m", body={"applicants": [applicant]})
        ask("POST", "/api/v1/alerts/*/acknowledge", alert, body={"note": "Seen"})
        ask("GET", "/api/v1/alerts")
        ask("GET", "/api/v1/alerts/*", alert)
        ask("GET", "/api/v1/alerts/*", 10**9, status=[404])
        ask("DELETE", "/api/v1/alerts/*/acknowledge", alert)
        ask("POST", "/api/v1/silences", body={"reason": "Known", "duration": "1d", "match": {"signal": "psi"}})
        ask("POST", "/api/v1/incidents/*/acknowledge", incident, body={"note": "Seen"})
        ask("POST", "/api/v1/incidents/*/silence", incident, body={"reason": "Known", "duration": "1d"})
        ask("GET", "/api/v1/incidents")
        ask("GET", "/api/v1/incidents/*", incident)
        ask("DELETE", "/api/v1/incidents/*/acknowledge", incident)
        ask("GET", "/api/v1/silences")
        ask("POST", "/api/v1/subscriptions", body={"url": receiver.url, "remind_every": "7d"})
        ask("POST", "/api/v1/subscriptions/*/test", 1)
        ask("POST", "/api/v1/subscriptions/*/retry", 1)
        ask("GET", "/api/v1/subscriptions")
        with coverwatch.Client(str(client.base_url), "m") as sets:
            found.extend((f"Client instance.{name}",) for name in vars(sets) if not name.startswith("_"))

    for words in ("status", "alerts", "incidents", "incidents *", "rejected", "silence list", "subscriptions list"):
        printed = json.loads(project.run(*words.replace("*", str(incident)).split(), "--format", "json"))
        found.extend(surface.json_fields(printed, f"coverwatch {words} output"))
    check("answers", found)


def test_the_daemon_keeps_its_payloads_and_metrics(new_stream, receiver):
    subscriptions = {"reminded": {"url": f"{receiver.url}/reminded", "remind_every": "1s"}}
    top = {"heartbeat": {"url": receiver.url, "every": "1s"}, "subscriptions": subscriptions}
    stream = new_stream(monthly_report=True, top=top)
    project, daemon = stream.project, stream.project.start_daemon()

    def wait_for(types):
        eventually(lambda: types <= {body["type"] for body in receiver.messages()}, f"payloads of the types {types}")

    stream.send(len(stream.remaining))
    stream.settle()
    wait_for({"alert.firing", "alert.reminder", "report"})
    project.run("rebaseline", "--from", on(84), "--population-only", "--reason", "A new channel")
    project.run("subscriptions", "test")
    wait_for(PAYLOAD_TYPES)

    found = [fact for body in receiver.messages() for fact in surface.json_fields(body, f"payload {body['type']}")]
    found += [(f"payload {body['type']}.version", f"equals {body['version']}") for body in receiver.messages()]
    headers = {name.lower() for _, sent, _ in receiver.raw for name in sent}
    found += [(f"header {name}",) for name in headers if name.startswith("webhook-")]
    for family in text_string_to_metric_families(daemon.get("/metrics").text):
        for sample in family.samples if family.name.startswith("coverwatch_") else ():
            # One more label would change what a query that joins or sums the series returns.
            found.append((f"metric {sample.name}", f"is a {family.type}", f"has the labels {sorted(sample.labels)}"))
            named = {label: sample.labels[label] for label in ("activity", "feed", "kind") if label in sample.labels}
            found += [(f"metric {sample.name} {label}={value}",) for label, value in named.items()]
    check("daemon", found)

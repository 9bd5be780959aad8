"""The daemon diagnoses each new incident, and again when it changes."""

import html
import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import psycopg
import pytest

from coverwatch.services import diagnosis_process
from coverwatch.simulation.events import label_events, reference_events, score_events
from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book, simulate_reference
from coverwatch_storage.db.connection import Database
from coverwatch_storage.results.incident_diagnoses import store_incident_diagnosis
from tests.support import shifts
from tests.support.books import score
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow  # each diagnosis starts a process

CLAIMS = "SELECT attempts, problem FROM coverwatch.incident_diagnoses"
LAPSE = "UPDATE coverwatch.incident_diagnoses SET claimed_until = now()"


def work(project, stopping=None):
    """One turn of a new worker's job."""
    with closing(Database(project.url)) as database:
        diagnosis_process.diagnose_next_incident(database, "m", stopping or threading.Event())


@pytest.fixture
def shifted(project):
    project.write("reference.jsonl", [{"pd": 0.1, "default": n < 99, "term": 36 + n % 2 * 24} for n in range(999)])
    project.configure(**shifts.SETTINGS).replay([score(f"{n}", 0, term=36 if n < 30 else 60) for n in range(300)])
    assert project.rows("SELECT id, cause FROM incidents") == [{"id": 1, "cause": "population"}]
    return project


def test_the_daemon_names_the_driver_of_a_shift(new_stream):
    stream = new_stream(diagnose_incidents=True).subscribe()
    project = stream.project
    daemon = project.start_daemon()
    stream.send(12)
    query = "SELECT diagnosis FROM incidents WHERE cause = 'population' AND 'utilisation' = ANY (variables)"
    eventually(lambda: project.value(query), lambda: daemon.log)
    assert project.value(query).startswith("The main driver within region=north is utilisation (above")
    eventually(stream.receiver.messages, "a notification")
    assert stream.receiver.messages()[0]["incident"]["diagnosis"] is None
    daemon.stop()


def test_it_names_the_pocket_of_loans_that_have_not_matured(project):
    healthy = Scenario(days=150, loans_per_year=30_000, regions=4, reference_rows=10_000, first_default_day=20)
    healthy = replace(healthy, default_rate=0.1, horizon_days=240)
    loans, fields = simulate_book(replace(healthy, drifts=(Drift(40, 5, region=0),))), ("region", "purpose", "income")
    project.write("reference.jsonl", reference_events(simulate_reference(healthy), fields, 240))
    project.configure(
        reference="reference.jsonl", horizon="240d", period="week", features=fields, protected=["region", "purpose"]
    )
    project.replay(list(score_events(loans, fields)), list(label_events(loans, 240, until=healthy.at(150))))
    work(project)
    (incident,) = project.rows("SELECT * FROM incidents")
    assert (incident["cause"], incident["segment"], project.value("SELECT count(*) FROM coverage")) == (
        "outcomes",
        "all",
        0,
    )
    assert incident["diagnosis"].startswith("It is worst among loans with region = north:")
    assert incident["diagnosis"] in " ".join(project.run("incidents").split())
    with project.serving() as site:
        assert incident["diagnosis"] in html.unescape(site.get(f"/incidents/{incident['id']}").text)
        whole = site.get(f"/api/v1/incidents/{incident['id']}").json()
    by_hand = json.loads(project.run("diagnose", "--incident", incident["id"], "--format", "json"))
    assert (whole["diagnosis"], whole["diagnosis_result"]) == (incident["diagnosis"], by_hand)

    # A segment's diagnosis is of that segment, even where nothing stands out within it.
    for segment, tells_of_it in (("region=north", False), ("purpose=car", True)):
        project.rows(f"UPDATE coverwatch.incidents SET segment = '{segment}'")
        own = json.loads(project.run("diagnose", "--incident", incident["id"], "--format", "json"))
        assert (own["segment"], own["applicants"] < 0.7 * by_hand["applicants"]) == (segment, True)
        assert ("region = north" in project.value("SELECT diagnosis FROM incidents")) == tells_of_it


def test_workers_and_restarts_diagnose_an_incident_once(shifted):
    with ThreadPoolExecutor(4) as workers:
        list(workers.map(work, [shifted] * 4))
    shifted.rows(LAPSE)
    work(shifted)
    assert shifted.rows(CLAIMS) == [{"attempts": 1, "problem": None}]
    assert shifted.value("SELECT diagnosis FROM incidents").startswith("The main driver")


@pytest.mark.parametrize("change", ["""escalations = '[{"at": "2024-01-02", "reason": "r"}]'""", "segment = 'term=60'"])
def test_an_incident_is_diagnosed_again_when_it_escalates_or_moves(shifted, monkeypatch, change):
    asked = []

    def diagnose(database, _kind, number, _stopping):
        asked.append(number)
        with database.transaction() as connection:
            store_incident_diagnosis(connection, number, {}, f"finding {len(asked)}")

    monkeypatch.setattr(diagnosis_process, "diagnose_in_process", diagnose)
    for statement in (LAPSE, LAPSE, f"UPDATE coverwatch.incidents SET {change}", LAPSE):
        shifted.rows(statement)
        work(shifted)
    assert (asked, shifted.value("SELECT diagnosis FROM incidents")) == ([1, 1], "finding 2")


def test_a_bug_is_logged_with_its_frames_and_without_its_message(shifted, monkeypatch, caplog):
    program = """
import sys
from coverwatch_storage.db import connection
from coverwatch.analysis.diagnose.__main__ import main
def broken(url, name):
    raise KeyError("hunter" + "2")
connection.Database = broken
main(*sys.argv[1:])
"""
    monkeypatch.setattr(diagnosis_process, "_PROGRAM", ("-c", program))
    work(shifted)
    assert re.search(r"raised KeyError in \S+\.main:\d+ > __main__\.broken:6", caplog.text)
    assert "hunter2" not in caplog.text + str(shifted.rows(CLAIMS))


def test_a_crash_is_tried_three_times_and_a_shutdown_does_not_count(shifted, monkeypatch):
    monkeypatch.setattr(diagnosis_process, "_PROGRAM", ("-c", "import os; os._exit(9)"))
    (stopping := threading.Event()).set()
    work(shifted, stopping)
    assert shifted.rows(CLAIMS) == [{"attempts": 0, "problem": None}]
    for attempts in (1, 2, 3, 3):
        work(shifted)
        work(shifted)
        assert shifted.value(CLAIMS) == attempts
        shifted.rows(LAPSE)
    monkeypatch.undo()
    with shifted.serving() as site:
        assert "could not diagnose it: the diagnosis failed" in site.get("/incidents/1").text
        assert "The main driver" in site.post("/incidents/1/diagnose", follow_redirects=True).text


def test_one_that_takes_too_long_is_ended_and_not_tried_again(shifted, monkeypatch):
    monkeypatch.setattr(diagnosis_process, "PATIENCE_SECONDS", 1)
    with psycopg.connect(shifted.url) as blocker:
        blocker.execute("LOCK coverwatch.reference_rows")
        work(shifted)
    ((attempts, problem),) = map(dict.values, shifted.rows(CLAIMS))
    assert (attempts, "coverwatch diagnose --incident 1" in problem) == (3, True)

"""Incidents as people meet them: in the commands, the routes, the pages and the report."""

import csv
import html
import io
import json
import re
from datetime import UTC, datetime

import openpyxl
import pytest

from coverwatch import Monitor
from coverwatch.rendering.incidents import RESOLUTIONS, timeline, title_of
from coverwatch_monitor.alerting.wording import spec_of
from coverwatch_monitor.signals.registry import SPECS
from tests.app.test_notes import add, empty_book
from tests.support import shifts
from tests.support.broken_book import broken_book
from tests.support.browser import chromium, watched_page

FIELD, REGION = "=income<b>", "<img src=x>[red]"


@pytest.fixture(scope="module")
def broken(new_module_project):
    """The broken book, which no test changes, with an HTTP client and its incidents in order."""
    book = broken_book(FIELD, REGION)
    project = book.configure(new_module_project())
    project.said = project.replay(book.scores)
    with project.serving() as client:
        yield project, client, project.rows("SELECT * FROM incidents ORDER BY opened_at, id")


@pytest.fixture
def shifted(project):
    """A project with one open incident, of several alerts."""
    shifts.configure(project, "ab").replay(shifts.applicants(0, 60, "a") + shifts.applicants(0, 60, "b"))
    assert project.rows("SELECT id, state FROM incidents") == [{"id": 1, "state": "firing"}]
    return project


def test_replay_status_and_the_overview_lead_with_the_open_incidents(broken):
    project, client, rows = broken
    leads = [project.value("SELECT signal FROM alerts WHERE id = %s", row["lead_alert_id"]) for row in rows]
    assert leads == ["data_quality", "volume", "volume", "approvals"]
    status = project.run("status")
    pages = [html.unescape(client.get(path).text) for path in ("/", "/models/m", "/incidents")]
    pages[0], _, recently_resolved = pages[0].partition("Recently resolved")
    assert [title_of(row) in recently_resolved for row in rows] == [True, True, False, False]
    for text in (project.said, status, project.run("incidents", "--firing"), *pages):
        assert [title_of(row) in text for row in rows] == [False, False, True, True]
    assert status.index("2 open incidents") < status.index("alpha_t")
    assert "2 incidents open in m" in pages[0]
    assert title_of(rows[0]) in html.unescape(client.get("/incidents?resolved=1").text)
    metrics = re.findall(r'coverwatch_incidents_open\{cause="(\w+)".* (\S+)', client.get("/metrics").text)
    assert {cause: float(count) for cause, count in metrics} == {"data": 1, "policy": 1}


def test_the_command_and_python_give_the_rows_of_the_view(broken):
    project, _, rows = broken
    titles = [row["title"] for row in rows]
    assert [row["title"] for row in json.loads(project.run("incidents", "--format", "json"))] == titles
    exported = list(csv.DictReader(io.StringIO(project.run("incidents", "--model", "m", "--format", "csv"))))
    assert [row["title"] for row in exported] == [f"'{titles[0]}", *titles[1:]]
    with Monitor(project.config) as monitor:
        assert sorted(monitor.view("incidents").title) == sorted(titles)
    for arguments in (["--model", "other"], [999], [2**63], [rows[0]["id"], "--firing"]):
        assert project.attempt("incidents", *arguments).status == 2


def test_one_incident_comes_in_full_with_its_alerts(broken):
    project, client, (field, *_, policy) = broken
    own = sorted(row["id"] for row in project.rows("SELECT id FROM alerts WHERE incident_id = %s", field["id"]))
    shown = project.run("incidents", field["id"])
    assert re.search(r"Began.*First data_quality alert.*Resolved .recovered", shown, re.DOTALL)
    assert (field["summary"] in shown, "coverwatch sql" in shown, len(own) > 1) == (True, True, True)
    assert "the figures are back to normal" in shown.partition("How it ended")[2].partition("Timeline")[0]
    assert spec_of("approvals").advice in " ".join(project.run("incidents", policy["id"]).split())
    (printed,) = json.loads(project.run("incidents", field["id"], "--format", "json"))
    for whole in (printed, client.get(f"/api/v1/incidents/{field['id']}").json()):
        ids = [alert["id"] for alert in whole["alert_rows"]]
        assert (ids[0], sorted(ids)) == (field["lead_alert_id"], own)
    exported = csv.DictReader(io.StringIO(project.run("incidents", field["id"], "--format", "csv")))
    assert sorted(int(row["id"]) for row in exported) == own
    assert [row["id"] for row in client.get("/api/v1/alerts", params={"incident_id": field["id"]}).json()] == own[::-1]


def test_the_list_route_filters_and_pages(broken):
    _, client, rows = broken

    def listed(**query):
        return [row["id"] for row in client.get("/api/v1/incidents", params=query).json()]

    ids = sorted((row["id"] for row in rows), reverse=True)
    assert listed(limit=3) + listed(before=ids[2]) == ids
    assert (listed(state="resolved"), listed(model="other")) == ([rows[1]["id"], rows[0]["id"]], [])
    paths = ("/api/v1/incidents?state=open", "/api/v1/incidents/999", "/incidents/999")
    assert [client.get(path).status_code for path in paths] == [422, 404, 404]


@pytest.mark.slow
def test_each_incidents_page_and_its_alerts_fit_a_phone_and_keep_text_as_text(broken):
    _, client, rows = broken
    with chromium() as browser, watched_page(browser, str(client.base_url), width=375) as page:
        for row in rows:
            page.goto(f"/incidents/{row['id']}")
            assert page.locator("h1").inner_text() == title_of(row)
            assert page.locator("main img, main b").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") == 375
            assert page.locator("text.mark").all_text_contents()[:2] == ["Began", "Fired"]
            page.locator("#alerts .alerts a").first.click()
            assert page.url.endswith(f"/alerts/{row['lead_alert_id']}")
            page.get_by_role("link", name=title_of(row)).click()
            assert page.url.endswith(f"/incidents/{row['id']}")
    assert (rows[0]["title"].startswith(FIELD), REGION in rows[2]["title"]) == (True, True)


def test_every_signals_incident_and_alert_have_a_page_with_charts(project):
    add(empty_book(project), "Any", "warning", 5)
    titles = {}
    with project.serving() as client:
        for signal in SPECS:
            project.rows("UPDATE coverwatch.alerts SET signal = %s", signal)
            pages = [client.get(f"/{kind}/1").raise_for_status().text for kind in ("incidents", "alerts")]
            titles[signal] = re.findall(r"<h3>(.*?)</h3>", pages[0])
    assert [signal for signal in SPECS if titles[signal]] == [signal for signal in SPECS if SPECS[signal].charts]
    assert titles["ranking"] == ["Evidence of lost ranking", "Gini"]


def test_the_report_leads_with_the_incidents_of_its_month(broken):
    project, _, (field, *_, stop, _) = broken
    project.run("report", "--month", "2021-02", "--out", project.folder / "february.html")
    assert "1 incident resolved during it" in (project.folder / "february.html").read_text()
    project.run("report", "--month", "2021-04", "--out", project.folder / "r.html")
    page, workbook = (project.folder / "r.html").read_text(), openpyxl.load_workbook(project.folder / "r.xlsx")
    assert workbook.sheetnames[:4] == ["Summary", "Conclusions", "Incidents", "Alerts"]
    assert "2 incidents open at the month's end, 2 of them new; 2 with no action recorded" in html.unescape(page)
    assert f"The most serious: {title_of(stop)}" in html.unescape(page)
    assert (REGION in page, title_of(field) in str(list(workbook["Incidents"].values))) == (False, False)


def test_a_change_of_policy_is_diagnosed_from_the_approved_and_a_broken_field_is_not(broken):
    project, _, (field, *_, policy) = broken
    found = json.loads(project.run("diagnose", "--alert", policy["lead_alert_id"], "--format", "json"))
    query = "SELECT count(*) FROM loans WHERE accepted AND scored_at >= %s"
    assert found["applicants"] == project.value(query, found["scored_from"])
    assert "is about the data" in project.attempt("diagnose", "--alert", field["lead_alert_id"]).err


def test_commands_acknowledge_and_silence_an_incident(shifted):
    assert shifted.run("acknowledge", "--incident", 1, "--note", "Asked IT") == "Acknowledged: incident 1.\n"
    assert shifted.value("SELECT state FROM incidents") == "acknowledged"
    shifted.run("acknowledge", "--incident", 1, "--undo")
    shifted.run("silence", "--incident", 1, "--for", "1d", "--reason", "Known")
    assert shifted.rows("SELECT state, silenced_until > now() AS held FROM incidents") == [
        {"state": "firing", "held": True}
    ]
    assert re.search(r"Acknowledged by .*Asked IT.*Handed back.*Known", shifted.run("incidents", 1), re.DOTALL)
    shifted.run("report", "--month", "2021-01", "--out", shifted.folder / "r.html")
    page = (shifted.folder / "r.html").read_text()
    assert ("Asked IT" in page, "0 with no action recorded" in page) == (True, True)
    for arguments, message in (
        (["acknowledge"], "--incident N"),
        (["acknowledge", "--incident", 9], "no incident 9"),
        (["silence", "--incident", 9, "--for", "1d", "--reason", "x"], "no incident 9"),
    ):
        outcome = shifted.attempt(*arguments)
        assert (outcome.status, message in outcome.err) == (2, True)


def test_routes_acknowledge_and_silence_an_incident(shifted):
    with shifted.serving() as client:
        assert client.post("/api/v1/incidents/1/acknowledge", json={"note": "Mine"}).json()["state"] == "acknowledged"
        assert "in hand" in client.get("/").text
        assert client.delete("/api/v1/incidents/1/acknowledge").json()["state"] == "firing"
        assert "needs attention" in client.get("/").text
        assert client.post("/api/v1/incidents/1/silence", json={"duration": "x", "reason": "y"}).status_code == 422
        made = client.post("/api/v1/incidents/1/silence", json={"duration": "1d", "reason": "Known"}).json()
        assert [(row["id"], row["incident_id"]) for row in client.get("/api/v1/silences").json()] == [(made["id"], 1)]
        assert "in hand" in client.get("/").text


@pytest.mark.slow
def test_an_incidents_alerts_are_paged(project):
    regions = [f"r{number}" for number in range(60)]
    shifts.configure(project, regions).replay([event for name in regions for event in shifts.applicants(0, 60, name)])
    with project.serving() as client:
        pages = [client.get("/incidents/1", params={"page": number}).text for number in (1, 2, 3)]
    shown = {int(number) for page in pages for number in re.findall(r'/alerts/(\d+)"', page)}
    assert shown == {row["id"] for row in project.rows("SELECT id FROM alerts WHERE incident_id = 1")}
    assert ("Page 1 of" in pages[0], len(shown) > 60) == (True, True)


@pytest.mark.parametrize(
    ("title", "shown"),
    [
        ("annual income has been zero", "annual income has been zero"),
        ("alpha_t in the whole book", "alpha_t in the whole book"),
        ("volume has been down\nby half", "Volume has been down\\nby half"),
    ],
)
def test_a_title_gets_a_capital_unless_it_starts_with_a_name(title, shown):
    assert title_of({"title": title, "variables": ["annual income", "v"]}) == shown


@pytest.mark.parametrize("resolution", RESOLUTIONS)
def test_a_timeline_is_in_order_of_time_and_explains_the_resolution(resolution):
    first, second, third = (datetime(2021, 1, day, tzinfo=UTC) for day in (1, 2, 3))
    incident = {"onset_at": first, "opened_at": second, "resolved_at": third, "resolution": resolution}
    action = {"at": third.replace(year=2022), "actor": "ana", "action": "unsilenced", "alert_id": None, "note": None}
    steps = timeline(incident, [], [{"at": second, "reason": "its size has doubled"}], [action])
    assert [step["what"] for step in steps] == [
        "Began",
        "Escalated",
        f"Resolved ({resolution})",
        "Silence ended by ana",
    ]
    assert steps[2]["detail"].lower() == RESOLUTIONS[resolution]

"""Notes are set apart in the commands, routes, pages and report. The incidents are written straight to storage."""

import html
import json
import re

import openpyxl
import pytest

from tests.support.books import day, on, score

# The newest are the mildest, so that an order by time would be wrong.
OPEN = {"Grave": "critical", "Doubtful": "warning", "Harmless": "info"}


def add(project, title, severity, opened, resolved=None, resolution=None, **columns):
    """Store an incident with one alert, which has the same id."""
    own = {"model_id": 1, "operational": False, "cause": "population", "segment": "all", "severity": severity}
    own |= {"resolved_at": resolved and day(resolved), "resolution": resolution}
    incident = own | {"title": title, "summary": f"About {title}.", "variables": [], "opened_at": day(opened)}
    number = insert(project, "incidents", incident | {"onset_at": day(opened)} | columns)
    alert = own | {"signal": "psi", "variable": "pd", "message": f"{title} alert.", "incident_id": number}
    insert(project, "alerts", alert | {"fired_at": day(opened), "confirmed_at": day(opened)})
    project.rows("UPDATE coverwatch.incidents SET lead_alert_id = id")
    return number


def said(project, when, change, severity, signal="psi", variable="pd", cause="population", segment="all"):
    """Store a change in an alert, as the engine does. Reports are made from these."""
    project.rows(
        """
        INSERT INTO coverwatch.alert_changes
            (model_id, message, loans, since, at, change, severity, signal, variable, cause, segment)
        VALUES (1, '', 1, %s, %s, %s, %s, %s, %s, %s, %s)
        """,
        *(day(when), day(when), change, severity, signal, variable, cause, segment),
    )


def insert(project, table, row):
    query = f"INSERT INTO coverwatch.{table} ({', '.join(row)}) VALUES ({', '.join(['%s'] * len(row))}) RETURNING id"
    return project.value(query, *row.values())


def in_order(text, *titles):
    return sorted((title for title in titles if title in text), key=text.index)


def report(project, month="2021-01"):
    """Return the report's first page, and the rows of each sheet."""
    project.run("report", "--month", month, "--out", project.folder / "r.html")
    page = html.unescape((project.folder / "r.html").read_text()).partition("<main>")[2]
    sheets = {sheet.title: list(sheet.values)[1:] for sheet in openpyxl.load_workbook(project.folder / "r.xlsx")}
    return page.partition("<h2>Conclusions")[0], sheets


def empty_book(project):
    project.configure(horizon="365d").replay([score(f"s{when}", when) for when in range(62)], (), on(62))
    assert project.rows("TABLE incidents") == []
    return project


@pytest.fixture(scope="module")
def mixed(new_module_project):
    project = empty_book(new_module_project())
    for opened, (title, severity) in enumerate(OPEN.items(), 5):
        add(project, title, severity, opened)
    add(project, "Mended", "warning", 1, 2, "recovered")
    add(project, "Steady", "info", 1, 3, "settled")
    # What someone has in hand still comes before a note.
    project.run("acknowledge", "--incident", 1)
    with project.serving() as client:
        yield project, client


def test_the_commands_list_by_severity_with_the_notes_last(mixed):
    project, _ = mixed
    for command in ("incidents", "alerts"):
        text = project.run(command)
        wanted = ["Grave", "Doubtful", "Resolved: 1", "Mended", "Notes, which need nobody: 2", "Harmless", "Steady"]
        assert (in_order(text, *reversed(wanted)), "(info)" in text) == (wanted, False)
    assert "About Harmless" not in project.run("incidents")
    assert "firing (note): Harmless\n   About Harmless" in project.run("incidents", "--severity", "info")
    status = project.run("status")
    assert in_order(status, *OPEN, "2 open incidents", "1 note open") == [
        "2 open incidents",
        "Grave",
        "Doubtful",
        "1 note open",
    ]


@pytest.mark.parametrize("kind", ["incidents", "alerts"])
def test_programs_get_everything_and_can_filter_by_severity(mixed, kind):
    project, client = mixed
    for severities, wanted in (([], [1, 2, 3, 4, 5]), (["info"], [3, 5]), (["critical", "warning"], [1, 2, 4])):
        printed = json.loads(project.run(kind, "--format", "json", *(f"--severity={one}" for one in severities)))
        served = client.get(f"/api/v1/{kind}", params={"severity": severities}).json()
        assert [sorted(row["id"] for row in rows) for rows in (printed, served)] == [wanted, wanted]
    assert client.get(f"/api/v1/{kind}?severity=grave").status_code == 422
    assert project.attempt(kind, "--severity", "grave").status == 2


def test_the_pages_keep_notes_in_a_tab_or_a_fold(mixed):
    _, client = mixed

    def linked(text, kind="incidents"):
        return [int(number) for number in re.findall(rf'href="/{kind}/(\d+)"', text)]

    for kind in ("incidents", "alerts"):
        tabs = [linked(client.get(f"/{kind}{query}").text, kind) for query in ("", "?resolved=1", "?notes=1")]
        assert tabs == [[2, 1], [4], [3, 5]]
    overview = client.get("/").text
    assert (linked(overview), "2 incidents open in m" in overview) == ([2, 1, 4], True)
    assert '<a href="/incidents?model=m&amp;notes=1">1 note</a>' in overview
    for path, kind in (("/models/m", "incidents"), ("/models/m/segment", "alerts")):
        wrong, _, fold = client.get(path).text.partition('<details class="notes">')
        assert (linked(wrong, kind), linked(fold, kind)) == ([2, 1], [3])


def test_a_note_asks_for_no_work(mixed):
    project, client = mixed
    for text in (project.run("incidents", 3), client.get("/incidents/3").text):
        assert ("This is a note" in text, "coverwatch acknowledge" in text) == (True, False)
    for text in (project.run("incidents", 2), client.get("/incidents/2").text):
        offered = re.findall(r"coverwatch (acknowledge|accept|rebaseline)", text)
        assert ("This is a note" in text, offered) == (False, ["acknowledge", "accept"])


def test_the_reports_first_page_has_no_notes_and_a_table_has_them_all(project):
    empty_book(project)
    for when, severity, ended, alert in (
        (1, "warning", 2, ("missing", "Mended", "data")),
        (1, "info", 3, ("volume", "", "population")),
        (10, "critical", None, ("missing", "Grave", "data")),
        (20, "warning", None, ("calibration", "", "outcomes")),
        (28, "info", None, ("feature_psi", "Harmless", "population")),
    ):
        said(project, when, "fired", severity, *alert)
        if ended:
            said(project, ended, "cleared", severity, *alert)
    first_page, sheets = report(project)
    assert in_order(first_page, *OPEN, "2 incidents open") == ["2 incidents open", "Grave"]
    verdicts = {name: [row[0] for row in sheets[name]] for name in ("Incidents", "Notes", "Alerts")}
    assert verdicts["Incidents"] == ["Critical", "Warning", "Resolved"]
    assert verdicts["Notes"] == ["Note", "Resolved"]
    assert verdicts["Alerts"] == verdicts["Incidents"] + verdicts["Notes"]


def test_a_model_with_only_notes_is_healthy(project):
    add(empty_book(project), "Harmless", "info", 5)
    project.rows("""UPDATE coverwatch.models SET settings = settings || '{"retired": true}'""")  # so it is not stale
    with project.serving() as client:
        overview, model = client.get("/").text, client.get("/models/m").text
    assert ("No incident needs a person" in overview, "Harmless" in overview) == (True, False)
    assert ("Healthy" in overview, "Healthy" in model, "What is wrong?" in model) == (True, True, False)
    assert "No incident needs a person.\n1 note open" in project.run("status")


def test_a_report_gives_the_severity_of_its_own_month(project):
    said(empty_book(project), 5, "fired", "info")
    said(project, 40, "updated", "critical")
    (january, then), (february, later) = report(project), report(project, "2021-02")
    assert ("No incident needed a person" in january, then["Notes"][0][0], then["Alerts"][0][0]) == (
        True,
        "Note",
        "Note",
    )
    assert (", critical: " in february, later["Alerts"][0][0]) == (True, "Critical")


def test_an_incident_says_how_it_ended_and_what_was_measured(project):
    counts = {"cause": "outcomes", "defaults": 42, "expected_defaults": 3.04, "measured_at": day(9)}
    number = add(empty_book(project), "Defaults", "critical", 5, 10, "accepted", **counts)
    accepted = {"model_id": 1, "incident_id": number, "valid_from": day(10), "accepted_at": day(10), "segment": "all"}
    insert(project, "acceptances", accepted | {"alerts": "[]", "title": "", "reason": "<b>Meant", "accepted_by": "ana"})
    project.rows("UPDATE coverwatch.alerts SET resolved_at = NULL, resolution = NULL")
    with project.serving() as client:
        page = client.get(f"/incidents/{number}").text
    assert "<b>Meant" not in page
    for text in (" ".join(project.run("incidents", number).split()), html.unescape(page).replace("<small>", " ")):
        assert "42 defaults against 3.0 expected, as of 10 Jan 2021" in text
        assert (
            'ended on 11 Jan 2021: ana accepted the change as the new normal. The reason given was "<b>Meant"' in text
        )
        assert "keeps 1 alert open" in text

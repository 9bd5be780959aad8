"""Acting on incidents and on rejected events, in a real browser."""

import re
import threading
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from coverwatch.analysis.diagnose.causes import diagnose_incident
from coverwatch.web.pages import diagnose
from coverwatch_monitor.errors import UsageError
from tests.support import shifts
from tests.support.books import score
from tests.support.browser import watched_page
from tests.support.waiting import PATIENCE_SECONDS

TOKENS = {name: {"secret": f"{name}-secret-0123456789", "role": "admin"} for name in ("ana", "ben")}
TOKYO = ZoneInfo("Asia/Tokyo")
NOTE = 'Asked <b>"the bureau"</b> & waiting'


@pytest.fixture(scope="module")
def served(new_module_project):
    """A model in Tokyo without labels, with a critical incident and three bad scores. Before it comes one in UTC."""
    project, others = new_module_project(), {"cards": {"horizon": "30d"}}
    project.write("reference.jsonl", [{"pd": 0.1, "default": n < 99, "term": 36 + n % 2 * 24} for n in range(999)])
    project.configure(**shifts.SETTINGS, timezone="Asia/Tokyo", others=others, http={"tokens": TOKENS})
    project.run("replay", "--model", "cards")
    bad = [score("x", pd=1.7), score("y", pd=1.8), score("z", pd="high")]
    project.replay(bad + [score(f"{n}", term=36 if n < 30 else 60) for n in range(300)])
    for table in ("alerts", "incidents"):
        project.rows(f"UPDATE coverwatch.{table} SET severity = 'critical'")
    with project.serving() as client:
        client.headers["authorization"] = f"Bearer {TOKENS['ben']['secret']}"
        yield project, client


@pytest.fixture
def project(served):
    """The served project, on which nobody has acted."""
    project = served[0]
    project.rows("DELETE FROM coverwatch.actions")
    project.rows("DELETE FROM coverwatch.silences")
    for table in ("alerts", "incidents"):
        project.rows(f"UPDATE coverwatch.{table} SET acknowledged_at = NULL, acknowledged_by = NULL")
    return project


@pytest.fixture
def as_ben(served):
    return served[1]


@pytest.fixture(scope="module")
def signed_in(browser, served):
    with watched_page(browser, str(served[1].base_url), width=375, refusals=(401, 404, 422)) as page:
        page.goto("/")
        sign_in(page)
        yield page


@pytest.fixture
def page(signed_in, project):
    """The incident's page on ana's phone."""
    signed_in.goto("/incidents/1")
    return signed_in


def sign_in(page, secret=TOKENS["ana"]["secret"]):
    page.get_by_label("Your access token").fill(secret)
    press(page, "Sign in")


def press(page, name):
    with page.expect_navigation():
        page.get_by_role("button", name=name, exact=True).first.click()


def silence(page, reason="Known"):
    page.get_by_label("Reason", exact=True).fill(reason)
    press(page, "Silence")


def test_silencing_twice_makes_one_silence_which_ends_on_the_page_and_in_its_timeline(page, project):
    silence(page)
    silence(page)
    end = page.get_by_role("button", name="End").bounding_box()
    assert end["x"] + end["width"] < 375
    press(page, "End")
    assert (page.url.endswith("/incidents/1"), project.rows("SELECT active FROM silences")) == (
        True,
        [{"active": False}],
    )
    assert page.locator(".timeline strong").all_inner_texts()[-2:] == ["Silenced by ana.", "Silence ended by ana."]


def test_the_end_of_an_alerts_silence_is_in_its_history(page):
    page.goto("/alerts/1")
    silence(page)
    press(page, "End")
    expect(page.get_by_role("cell", name="unsilenced")).to_be_visible()


def test_a_silence_until_a_date_ends_in_the_models_zone_however_it_is_made(page, project, as_ben):
    day = datetime.now(TOKYO).date() + timedelta(days=14)
    page.get_by_label("Or until").fill(str(day))
    silence(page)
    expect(page.locator("#silences")).to_contain_text(f"until {day.day} {day:%b %Y}")
    assert as_ben.post("/api/v1/incidents/1/silence", json={"until": str(day), "reason": "Known"}).status_code == 201
    for _ in range(2):
        assert f"{day} 00:00 JST" in project.run("silence", "--match", "model=m", "--until", day, "--reason", "Known")
    ends = [row["expires_at"].astimezone(TOKYO).isoformat() for row in project.rows("TABLE silences")]
    assert ends == [f"{day}T00:00:00+09:00"] * 3
    for end in ({}, {"until": "soon"}, {"until": "0001-01-01"}, {"until": str(day), "duration": "1d"}):
        assert as_ben.post("/api/v1/incidents/1/silence", json=end | {"reason": "Known"}).status_code == 422


def test_a_silence_has_one_time_on_every_page_and_only_its_models_list_it(page, project):
    day = datetime.now(TOKYO).date() + timedelta(days=3)
    project.run("silence", "--incident", 1, "--until", f"{day}T08:37Z", "--reason", "Known")
    for path in ("/", "/incidents/1", "/alerts/1", "/incidents", "/incidents?model=m", "/alerts"):
        page.goto(path)
        assert set(re.findall(r"\d\d:37 ?\w*", page.locator("main").inner_text())) == {"17:37 JST"}, path
    assert "17:37:00 JST" in project.run("incidents", 1)
    page.goto("/incidents?model=cards")
    expect(page.get_by_text("None is in force")).to_be_visible()


def test_a_note_survives_a_sign_in_that_has_expired(page, project):
    page.get_by_label("What is being done").fill(NOTE)
    project.rows("UPDATE coverwatch.sessions SET expires_at = now()")
    press(page, "Acknowledge")
    sign_in(page, "a mistyped token")
    sign_in(page)
    expect(page.locator("#acknowledge").get_by_role("alert")).to_contain_text("nothing was done yet")
    assert project.value("SELECT state FROM incidents") == "firing"
    press(page, "Acknowledge")
    assert project.value("SELECT note FROM activity WHERE actor = 'ana'") == NOTE


def test_whoever_acknowledges_second_is_told_and_the_first_keeps_it(page, project, as_ben):
    as_ben.post("/api/v1/incidents/1/acknowledge")
    page.get_by_label("What is being done").fill(NOTE)
    press(page, "Acknowledge")
    expect(page.get_by_role("alert")).to_contain_text("ben acknowledged this incident before you")
    expect(page.locator(".timeline")).to_contain_text(f"Noted by ana. {NOTE}")
    for subject in (["--incident", 1], [1]):
        assert "Already acknowledged by ben" in project.run("acknowledge", *subject, "--note", "Me too")
    holders = "SELECT acknowledged_by FROM incidents UNION SELECT acknowledged_by FROM alerts"
    assert project.rows(holders) == [{"acknowledged_by": "ben"}]


def test_an_old_page_cannot_hand_back_what_has_passed_to_another(page, project, as_ben):
    press(page, "Acknowledge")
    as_ben.delete("/api/v1/incidents/1/acknowledge")
    as_ben.post("/api/v1/incidents/1/acknowledge")
    press(page, "Hand it back")
    expect(page.get_by_role("alert")).to_contain_text("has passed to ben")
    assert project.value("SELECT acknowledged_by FROM incidents") == "ben"
    press(page, "Hand it back for ben")
    assert project.value("SELECT state FROM incidents") == "firing"


def test_lists_show_the_severity_and_who_has_it(page):
    press(page, "Acknowledge")
    for path in ("/", "/models/m", "/incidents", "/alerts"):
        page.goto(path)
        row = page.locator("li", has_text="Acknowledged by ana").first
        assert row.locator(".badge").inner_text() == "Critical", path
        for width in (1280, 375):
            page.set_viewport_size({"width": width, "height": 800})
            badge, title = row.locator(".badge"), row.get_by_role("link").bounding_box()
            right, bottom = badge.evaluate("b => [b.offsetLeft + b.scrollWidth, b.getBoundingClientRect().bottom]")
            assert right < title["x"] or bottom <= title["y"], path


@pytest.mark.parametrize(("form", "label"), [("Silence", "Reason"), ("Accept", "Why it is normal")])
def test_a_refused_form_comes_back_with_its_problem(page, form, label):
    page.get_by_label(label, exact=True).fill("   ")
    press(page, form)
    problem = page.locator(f"#{form.lower()}").get_by_role("alert")
    expect(problem).to_contain_text("needs a reason")
    expect(problem).to_be_in_viewport()
    expect(page.get_by_label(label, exact=True)).to_have_value("   ")


def test_a_refused_form_keeps_all_that_was_typed_and_its_page_works(page):
    page.get_by_label("Or until").fill("2020-01-08")
    page.get_by_role("combobox").select_option("30d")
    silence(page, NOTE)
    expect(page.get_by_role("alert")).to_contain_text("must end in the future")
    typed = page.locator("#silence [name]").evaluate_all("fields => fields.map(field => field.value)")
    assert typed == [NOTE, "30d", "2020-01-08"]
    assert page.locator("a.download").first.get_attribute("href").startswith("/incidents/1?download=")
    assert Axe().run(page, options={"resultTypes": ["violations"]}).response["violations"] == []


def test_ending_a_silence_that_has_ended_comes_back_to_the_list(page, project, as_ben):
    silence(page)
    page.goto("/incidents?model=m")
    as_ben.delete(f"/api/v1/silences/{project.value('SELECT id FROM silences')}")
    press(page, "End")
    expect(page.get_by_role("alert")).to_contain_text("ended already")
    expect(page.get_by_role("heading", name="Incidents of m")).to_be_visible()


def test_a_diagnosis_says_that_it_is_running_and_that_there_are_no_outcomes(page, monkeypatch):
    started, may_finish = [], threading.Event()

    def held_up(database, _, number):
        started.append(number)
        if len(started) == 1:
            raise UsageError("it has no applicants")
        may_finish.wait(PATIENCE_SECONDS)
        diagnose_incident(database, number)

    monkeypatch.setattr(diagnose, "diagnose_in_process", held_up)
    press(page, "Find the cause")
    expect(page.locator("#cause")).to_contain_text("could not be made. It has no applicants.")
    press(page, "Find the cause")
    expect(page.get_by_role("heading", name="The diagnosis is running")).to_be_visible()
    again = page.request.post("/incidents/1/diagnose", headers={"sec-fetch-site": "same-origin"})
    assert (again.status, "A diagnosis is running" in page.request.get("/incidents/1").text()) == (200, True)
    may_finish.set()
    expect(page.locator("#cause")).to_contain_text("No outcomes yet")
    assert (started, "could not be made" in page.content()) == ([1, 1], False)


def test_data_health_places_rejections_dismisses_them_and_calls_an_old_clock_old(page, project):
    page.goto("/data?model=m")
    assert page.locator(".facts .badge").inner_text() == "Out of date"
    expect(page.locator("#rejected li").first).to_contain_text("2 scores, the first in scores.jsonl, line 1")
    press(page, "Dismiss")
    expect(page.locator("#rejected li")).to_contain_text("1 score in scores.jsonl, line 3")
    assert project.rows("SELECT position FROM rejected_events") == [{"position": "line 3"}]

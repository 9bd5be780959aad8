"""Details of the pages and the report that could mislead."""

import csv
import re
from datetime import UTC, datetime

import numpy as np
import pytest

from coverwatch.rendering.book.shifts import Cell
from coverwatch.rendering.charts import Chart, Line
from coverwatch.rendering.incidents import timeline
from coverwatch_monitor.data.impact import Estimate
from coverwatch_monitor.wording.story import rate_with_interval
from tests.support.books import day, on, score
from tests.support.browser import watched_page

GRADES = [f"{letters}{sign}" for letters in ("AA", "A", "BBB", "BB", "B", "CCC") for sign in ("+", "", "-")]


@pytest.mark.parametrize(("psi", "text"), [(1.89, "1.9"), (0.254, ".25"), (0.996, "1.0"), (9.97, "10"), (0.001, ".00")])
def test_the_grid_rounds_a_psi(psi, text):
    assert Cell(psi, 0.2).text == text


def test_a_time_axis_has_at_least_two_labels():
    for first in range(0, 365, 23):
        for days in (3, 40, 80, 200, 420, 700, 3000):
            chart = Chart("", [Line("", [(day(first), 0), (day(first + days), 1)])])
            assert all(2 <= len(chart.x_ticks(most)) <= most + 3 for most in (3, 5, 9)), (first, days)


def test_a_projection_never_lies_outside_the_interval_that_is_quoted():
    assert rate_with_interval(Estimate(0, 0.0008, 0), 1) == "about 0.08%"
    assert rate_with_interval(Estimate(0.0002, 0.0004, 0.0009), 1) == "0.04% (90% interval 0.02% to 0.09%)"


def test_a_timeline_keeps_the_capitals_of_a_segment():
    at = datetime(2024, 1, 1, tzinfo=UTC)
    incident = {"onset_at": at, "opened_at": at, "resolved_at": None, "segment": "all"}
    (step,) = timeline(incident, [], [{"at": at, "reason": "it has spread beyond grade=B"}], [])
    assert step["detail"] == "It has spread beyond grade=B"


def test_a_region_that_stops_is_one_incident_and_then_closed_and_a_new_one_has_its_own_usual(project):
    rng = np.random.default_rng(3)
    weeks = {"north": range(80), "south": range(20), "west": range(68, 80)}
    scores = [
        score(f"{region}{week}-{number}", 3 + 7 * week + number % 5, round(rng.uniform(0.01, 0.2), 3), region=region)
        for region, own in weeks.items()
        for week in own
        for number in range(100)
    ]
    labels = [{"id": event["id"], "default": int(rng.random() < event["pd"])} for event in scores]
    project.configure(horizon="28d", period="week", segments=["region"]).replay(scores, labels, on(3 + 7 * 80))
    stops = project.rows("SELECT onset_at FROM incidents WHERE segment = 'region=south'")
    assert [abs((row["onset_at"] - day(3 + 7 * 20)).days) <= 7 for row in stops] == [True]
    with project.serving() as client:
        assert re.search(r"region=south</a>(?:(?!</tr>).)*>Closed<", client.get("/models/m").text, re.DOTALL)
        assert "400 applicants were scored in the 4 weeks to 17 Jul 2022, against a usual 400." in (
            client.get("/models/m/segment", params={"name": "region=west"}).text
        )


@pytest.fixture(scope="module")
def rated(new_module_project):
    """Accounts on 18 grades, scored in three months running and then each quarter."""
    rng, places, scores = np.random.default_rng(4), np.arange(900) % 18, []
    for month in (1, 2, 3, 6):
        places = np.clip(places + rng.integers(-3, 4, len(places)), 0, 17)
        scores += [
            {"id": number, "scored_at": f"2021-{month:02}-28", "pd": 0.001 * 1.3**place, "grade": GRADES[place]}
            for number, place in enumerate(places.tolist())
        ]
    settings = {"scoring": "repeated", "period": "month", "grade": "grade", "rating_scale": GRADES}
    project = new_module_project().configure(horizon="12mo", **settings)
    project.replay(scores, as_of="2021-09-01")
    return project


def test_a_report_on_a_month_between_two_runs_has_the_latest_scores(rated):
    said = rated.run("report", "--month", "2021-08", "--out", rated.folder / "r.html")
    page = (rated.folder / "r.html").read_text()
    assert "900 accounts were scored in June 2021" in page
    assert ("so these are of Jun 2021" in page, "no PSI is above its limit" in said) == (True, True)


def test_a_matrix_of_18_grades_fits_the_page_and_has_counts_and_a_csv(browser, rated):
    with rated.serving() as client, watched_page(browser, str(client.base_url)) as page:
        page.goto("/models/m/migrations?month=2021-03")
        matrix = page.locator(".scroll:has(.matrix)").first
        assert matrix.locator("th").all_inner_texts()[2:] == [*GRADES, "Default", "Exit"]
        assert matrix.evaluate("box => box.scrollWidth <= box.clientWidth")
        page.get_by_role("link", name="Show counts").click()
        first_row = [
            int(text) for text in matrix.locator("tbody tr").first.locator("td").all_inner_texts() if text.isdigit()
        ]
        assert first_row[0] == sum(first_row[1:])
        address = page.get_by_role("link", name="CSV of both matrices").get_attribute("href")
        assert sum(int(row["Accounts"]) for row in csv.DictReader(client.get(address).text.splitlines())) == 900

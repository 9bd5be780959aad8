"""The figures that the pages, their downloads and `status` give, against the ledger and the views."""

import csv
import html
import io
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from scipy.stats import ks_2samp
from sklearn.metrics import roc_auc_score

from coverwatch.rendering.formats import ks_interval
from coverwatch.simulation.events import label_events, reference_events, score_events
from coverwatch.simulation.portfolio import Scenario, simulate_book, simulate_reference
from tests.support import shifts
from tests.support.books import day, on, score, small_book


@pytest.fixture(scope="module")
def book(new_module_project):
    """The small book up to 17 May 2021, with a client and its loans. A loan's `month` is that of its week's start."""
    events = small_book()
    project = events.configure(new_module_project())
    project.replay(events.scores, events.labels, on(136))
    loans = pd.DataFrame(project.rows("SELECT *, date_trunc('week', scored_at) AS week FROM loans"))
    loans = loans[loans.scored_at < day(136)].assign(month=loans.week.dt.strftime("%Y-%m"))
    with project.serving() as client:
        yield project, client, loans


def download(client, key, path="/models/m", **query):
    response = client.get(path, params={"download": key, **query}).raise_for_status()
    assert re.fullmatch(f'attachment; filename="m-(.*-)?{key}.csv"', response.headers["content-disposition"])
    table = pd.read_csv(io.StringIO(response.text))
    assert set(table.Model) <= {"m"}
    return table.iloc[:, : table.columns.get_loc("Model")]


def test_status_and_the_pages_give_the_ledgers_volume_approval_rate_and_gini(book):
    project, client, loans = book
    latest, matured = loans[loans.scored_at >= day(108)], loans[loans.accepted & (loans.month <= "2021-03")]
    bad = matured.outcome.astype(bool)
    gini, ks = 2 * roc_auc_score(bad, matured.pd) - 1, ks_2samp(matured.pd[bad], matured.pd[~bad]).statistic
    rows = {row["segment"]: row for row in json.loads(project.run("status", "--format", "json"))}
    figures = [rows["all"][key] for key in ("applicants", "approval_rate", "gini")]
    assert figures == pytest.approx([len(latest), latest.accepted.mean(), gini], abs=1e-4)
    assert rows["region=north"]["applicants"] == sum(fields["region"] == "north" for fields in latest.fields)

    for text in (project.run("status"), client.get("/models/m").text):
        assert f"{len(latest):,} applicants were scored in the 4 weeks to 16 May 2021" in text
        assert f"approval rate was {latest.accepted.mean():.1%}" in text
        assert f"those approved was {latest.pd[latest.accepted].mean():.2%}" in text
        assert re.search(rf"Gini is {gini:.2f} \(.*\) and KS is {ks:.2f} \(", text)
    assert {f"{len(latest):,}", f"{gini:.2f}"} < set(re.findall("<strong>(.*?)</strong>", client.get("/").text))


def test_a_range_limits_the_charts_and_their_downloads(book):
    _, client, loans = book
    chosen = {"from": "2021-02-01", "to": "2021-03-28"}
    weeks = loans[(loans.scored_at >= day(31)) & (loans.scored_at < day(87))].groupby("week")
    volume, approvals = (download(client, key, **chosen) for key in ("volume", "approval-rate"))
    assert list(volume.Time) == [f"{week:%Y-%m-%d}" for week in weeks.groups]
    assert list(volume["Applicants a week"]) == list(weeks.size())
    assert list(approvals.Approved) == pytest.approx(list(weeks.accepted.mean()))
    assert download(client, "volume", range="3m").Time[0] == "2021-02-01"
    assert "Nobody was scored in this time" in client.get("/models/m", params={"from": "2030-01-01"}).text
    for query, words in (
        ({"range": "week"}, "choose one of 3m"),
        ({"from": "1/2/2021"}, "YYYY-MM-DD"),
        ({"to": "9999-12-31"}, "YYYY-MM-DD"),
        ({"from": "2021-03-01", "to": "2021-02-01"}, "swap the dates"),
    ):
        response = client.get("/models/m", params=query)
        assert (response.status_code, words in response.text) == (422, True)
    assert client.get("/models/m", params={"download": "absent"}).status_code == 404


def test_every_chart_links_to_its_data(book):
    project, client, _ = book
    incident = project.value("SELECT min(id) FROM incidents")
    for path in ("/models/m/segment", f"/incidents/{incident}", "/data"):
        page = client.get(path, params={"range": "3m"}).text
        links = re.findall(r'class="download" href="(.*?)"', page)
        assert len(set(links)) == page.count('<figure class="chart">') > 0
        for link in links[::3]:
            assert "range=3m" in link
            assert len(list(csv.reader(io.StringIO(client.get(path + html.unescape(link)).text)))) > 2


def test_gini_comes_with_its_interval_and_an_estimate_for_later_loans(book):
    project, client, _ = book
    chart = download(client, "gini")
    query = (
        "SELECT gini, gini_low, gini_high FROM backtests WHERE (segment, span) = ('all', 'month') ORDER BY month_start"
    )
    drawn = chart[["Gini", "95% interval, low", "95% interval, high"]].dropna()
    assert drawn.to_numpy() == pytest.approx(pd.DataFrame(project.rows(query)).to_numpy())
    query = (
        "SELECT 2 * expected_auc - 1 AS gini FROM estimates WHERE segment = 'all' AND auc IS NULL ORDER BY period_start"
    )
    assert list(chart.filter(like="Estimated").iloc[:, 0].dropna()) == pytest.approx(
        [row["gini"] for row in project.rows(query)]
    )


@pytest.mark.parametrize("signal", ["calibration", "early_defaults"])
def test_an_alerts_evidence_is_that_of_the_view(book, signal):
    project, client, _ = book
    own = "WHERE (segment, signal) = ('region=north', %s)"
    number = project.value(f"SELECT id FROM alerts {own}", signal)
    chart = download(client, "evidence-of-a-rise-in-defaults-in-region-north", f"/alerts/{number}")
    stored = project.rows(f"SELECT rise FROM cusums {own} ORDER BY looked_at", signal)
    assert list(chart.Evidence) == pytest.approx([row["rise"] for row in stored])


def test_vintages_run_against_their_pds(book):
    _, client, loans = book
    panels = download(client, "vintage-curves").groupby("Panel", sort=False)
    ends, accepted = panels.last().set_axis([name[:3] for name in panels.last().index]), loans[loans.accepted]
    for name, month in (("Jan", "2021-01"), ("Feb", "2021-02"), ("Mar", "2021-03")):
        own = accepted[accepted.month == month]
        assert [ends.Actual[name], ends.Predicted[name]] == pytest.approx([own.outcome.mean(), own.pd.mean()])
    assert all(
        panel.Predicted.is_monotonic_increasing and panel.Predicted.iloc[0] < panel.Predicted.iloc[-1]
        for _, panel in panels
    )


def test_an_open_vintage_heads_for_its_projection(project):
    """With a horizon of ten weeks no month has matured, so the usual timing of defaults comes from the reference."""
    scenario = Scenario(
        days=64, loans_per_year=8000, reference_rows=1500, default_rate=0.15, horizon_days=70, first_default_day=3
    )
    loans = simulate_book(scenario)
    project.write("reference", reference_events(simulate_reference(scenario), (), 70))
    project.configure(horizon="70d", reference="reference", period="week")
    project.replay(list(score_events(loans, ())), list(label_events(loans, 70, scenario.at(64))), on(66))
    query = "SELECT * FROM projections WHERE month_start = '2021-02-01' ORDER BY period_start DESC"
    stored = project.rows(query)[0]
    with project.serving() as client:
        panels, chart = download(client, "vintage-curves"), download(client, "predicted-and-actual-defaults")
    february = panels[panels.Panel.str.startswith("Feb")]
    drawn = february[["Predicted", "Heading for", "90% interval, low", "90% interval, high"]]
    assert list(drawn.iloc[-1]) == pytest.approx([stored[key] for key in ("predicted", "projected", "low", "high")])
    assert february.Actual.iloc[0] == february["Heading for"].iloc[0]
    assert 0 < february.Predicted.iloc[0] < stored["predicted"] / 2
    assert chart.set_index("Time")["Heading for"]["2021-02-01"] == pytest.approx(stored["projected"])


def test_the_grid_has_each_variables_psi_and_the_segments_that_moved(book):
    project, client, _ = book
    grid = download(client, "where-the-scores-and-features-moved").set_index(["Segment", "Variable", "Time"])
    stored = project.rows("SELECT * FROM stability WHERE period_start = '2021-05-10' AND variable = 'utilisation'")
    by_segment = {row["segment"]: row["psi"] for row in stored}
    for segment in ("all", "region=north"):
        assert grid.PSI[segment, "utilisation", "2021-05-10"] == pytest.approx(by_segment[segment])
    assert {key[:2] for key in grid[grid.Limit < grid.PSI].index} >= {("region=north", "utilisation")}
    assert "region=east" not in grid.index.get_level_values("Segment")


@pytest.mark.slow
def test_a_book_that_falls_silent_shows_a_volume_of_zero(project):
    scores = [score(f"{when}-{n}", when + n / 100) for when in range(70) for n in range(60)]
    project.configure(horizon="365d").replay(scores, as_of=on(110))
    with project.serving() as client:
        assert list(download(client, "volume")["Applicants a day"].iloc[[1, -2]]) == [60, 0]
    assert "0 applicants were scored in the 4 weeks to 20 Apr 2021" in project.run("status")


@pytest.mark.slow
def test_an_incidents_commands_run_as_they_stand_and_a_rebaseline_is_marked(project):
    shifts.configure(project).replay([event for when in range(3) for event in shifts.applicants(when)])
    with project.serving() as client:
        commands = re.findall(r"<textarea.*?>coverwatch (.*?)</textarea>", client.get("/incidents/1").text)
        said = {words[0]: project.run(*words) for words in (shlex.split(html.unescape(one)) for one in commands)}
        assert project.value("SELECT count(*) FROM incidents WHERE resolved_at IS NULL") == 0
        project.run("rebaseline", "--from", on(0), "--population-only", "--reason", "Intended")
        assert "New reference for applicants" in client.get("/models/m").text
    assert (list(said), len(said["sql"].splitlines())) == (["sql", "acknowledge", "accept"], 301)


@pytest.mark.parametrize(("defaults", "loans", "gap"), [(15, 300, 0.4), (60, 1000, 1), (200, 400, 2)])
def test_the_interval_of_ks_holds_the_true_value_about_as_often_as_it_says(defaults, loans, gap):
    random, held = np.random.default_rng(0), []
    is_bad = np.arange(loans) < defaults
    for _ in range(1000):
        in_order = is_bad[np.argsort(random.normal(gap * is_bad))]
        ks = np.abs(np.cumsum(in_order) / defaults - np.cumsum(~in_order) / (loans - defaults)).max()
        low, high = ks_interval(ks, defaults, loans)
        held.append(low <= 2 * ndtr(gap / 2) - 1 <= high)
    assert 0.935 < np.mean(held) < 0.99


def test_a_distribution_counts_codes_and_special_values_in_their_own_bins(project):
    def fields(number):
        return {"sector": (5411, 7011)[number % 2], "months": -999 if number % 4 == 0 else number % 97}

    reference = project.write("reference.jsonl", [{"pd": 0.1, "default": n < 40} | fields(n) for n in range(400)])
    coding = {"features": ["sector", "months"], "categorical": ["sector"], "special_values": {"months": [-999]}}
    project.configure(horizon="30d", reference=reference, **coding).replay([score(n, **fields(n)) for n in range(400)])
    with project.serving() as client:
        for variable, code, share in (("sector", "5411", 0.5), ("months", "-999", 0.25)):
            wanted = {"variable": variable, "download": f"distribution-of-{variable}"}
            bins = pd.read_csv(io.StringIO(client.get("/models/m/segment", params=wanted).text), index_col="Bin")
            assert list(bins["Current"]) == pytest.approx(list(bins["Reference"]))
            assert bins.rename(index=lambda label: str(label).lstrip("'"))["Current"][code] == share

"""The monthly report."""

import csv
import html
import io
import json
import re

import openpyxl
import pytest
from scipy.stats import binomtest

from tests.support.books import on, small_book
from tests.support.waiting import eventually

FORMULA = '=HYPERLINK("x","<b>y</b>")'


def loaded(project, scores, **more):
    book = small_book()
    book.configure(project, grade="purpose", **more).replay(
        [event | {"purpose": FORMULA} for event in scores], book.labels, on(160)
    )
    return project


def written(project, month="2021-04"):
    project.run("report", "--model", "m", "--month", month, "--out", project.folder / "out" / "r.html")
    return (project.folder / "out/r.html").read_text(), openpyxl.load_workbook(project.folder / "out/r.xlsx")


def records(sheet):
    header, *rows = sheet.iter_rows(values_only=True)
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.fixture(scope="module")
def reported(new_module_project):
    project = loaded(new_module_project(), small_book().scores)
    number = project.value(
        "SELECT id FROM alerts WHERE (signal, state) = ('calibration', 'firing') AND fired_at < '2021-05-01'"
    )
    project.run("acknowledge", number, "--note", "Cut-off tightened")
    return project, *written(project)


def test_it_opens_with_its_conclusions_needs_no_other_file_and_claims_no_compliance(reported):
    project, page, _ = reported
    headings = re.findall(r"<h2>(?:\d\. )?(.*?)</h2>", page)
    assert (headings[0], len(headings)) == ("Conclusions", 11)
    assert set(re.findall(r"(?:src=|href=|url\()\"?([^\")]*)", page)) == {"data:,", "#hatch"}
    assert ("no claim of compliance" in page, "Cut-off tightened" in page) == (True, False)
    assert "Cut-off tightened" in written(project, "2021-06")[0]  # the month in which it was acknowledged


def test_its_first_page_has_the_open_incidents_and_the_views_gini_and_ks(reported):
    project, page, workbook = reported
    first = html.unescape(page.partition("<h2>Conclusions")[0])
    numbers = [row["id"] for row in project.rows("SELECT id FROM incidents WHERE opened_at < '2021-05-01'")]
    assert f"{len(numbers)} incidents open at the month's end" in first
    assert all(f"No. {number}, " in first for number in numbers)
    (row,) = project.rows("SELECT * FROM backtests WHERE (segment, span, month_start) = ('all', 'year', '2021-02-01')")
    sentence = "Gini is {gini:.2f} (95% interval {gini_low:.2f} to {gini_high:.2f}) and KS is {ks:.2f}".format(**row)
    assert sentence in first
    assert any(sentence in line["Answer"] for line in records(workbook["Summary"]))
    assert records(workbook["Gini and KS by segment"])[0]["KS"] == pytest.approx(row["ks"])


def test_its_figures_are_those_of_the_views(reported):
    project, page, workbook = reported
    (view,) = project.rows("""
        SELECT sum(n)::int AS n, round(sum(n * issued_coverage))::int AS covered FROM coverage
        WHERE segment = 'region=north' AND judged_at > '2021-04-01' AND judged_at <= '2021-05-01'
    """)
    (row,) = (row for row in records(workbook["Coverage in the month"]) if row["Segment"] == "region=north")
    interval = binomtest(view["covered"], view["n"]).proportion_ci(method="wilson")
    assert (row["Loans"], row["Against nominal"]) == (view["n"], "Below")
    assert [row["95% from"], row["to"]] == pytest.approx(list(interval))

    declined = project.value("SELECT count(*) FROM loans WHERE NOT accepted AND scored_at < '2021-04-26'")
    everyone = project.value("SELECT count(*) FROM loans WHERE scored_at < '2021-04-26'")
    assert f"{declined / everyone:.1%} of the applicants over twelve months were declined" in page
    assert [row["Group"] for row in records(workbook["Coverage by protected group"])] == ["gender=F", "gender=M"]
    assert f"no more than a bad year: {FORMULA}" in html.unescape(page)


def test_a_value_that_looks_like_a_formula_or_html_stays_text(reported):
    project, page, workbook = reported
    cells = [cell for sheet in workbook for row in sheet.iter_rows() for cell in row]
    assert ({cell.data_type for cell in cells if cell.value == FORMULA}, "<b>y" in page) == ({"s"}, False)
    assert "f" not in {cell.data_type for cell in cells}
    exported = project.run("sql", "SELECT DISTINCT grade FROM grade_backtests", "--format", "csv")
    assert list(csv.reader(io.StringIO(exported))) == [["grade"], [f"'{FORMULA}"]]


@pytest.mark.slow
def test_its_own_settings_and_the_same_events_reproduce_it_and_other_events_show(reported, new_project):
    def fingerprints(workbook):
        return {row["What"]: row["Value"] for row in records(workbook["Fingerprints"])}

    scores, book = [event | {"purpose": FORMULA} for event in small_book().scores], small_book()
    again = book.configure(new_project())
    again.config.write_text(
        f'database_url = "{again.url}"\n' + html.unescape(re.search(r"<pre>(.*)</pre>", reported[1], re.S)[1])
    )
    again.replay(scores[::-1], book.labels[::-1], on(160))
    workbook = written(again)[1]
    assert fingerprints(workbook) == fingerprints(reported[2])
    assert records(workbook["Backtests by segment"]) == records(reported[2]["Backtests by segment"])
    again.replay([scores[0] | {"pd": 0.99}], as_of=on(160))
    assert (
        fingerprints(written(again)[1])["Fingerprint of the events"]
        != fingerprints(workbook)["Fingerprint of the events"]
    )


def test_it_needs_no_temporary_folder(reported, monkeypatch):
    project, _, usual = reported
    monkeypatch.setattr("tempfile.tempdir", str(project.folder / "missing"))
    assert list(map(records, written(project)[1])) == list(map(records, usual))


def test_a_month_that_is_unfinished_or_has_no_figures_says_so(reported):
    project = reported[0]
    assert "The month is not over" in written(project, "2021-06")[0]
    for month, message in (("2021-07", "they run from 2021-01 to 2021-06"), ("April", "YYYY-MM")):
        outcome = project.attempt("report", "--month", month)
        assert (outcome.status, message in outcome.err) == (2, True)


def test_the_scheduler_issues_the_latest_month_once_and_tells_subscribers(new_stream):
    stream = new_stream(monthly_report=True)
    stream.project.run("subscriptions", "add", f"{stream.receiver.url}/critical", "--match", "severity=critical")
    stream.send(14)
    workers = [stream.project.start_daemon() for _ in range(2)]

    def told():
        return [
            (path, body)
            for path, _, content in stream.receiver.raw
            if (body := json.loads(content))["type"] == "report"
        ]

    ((path, body),) = eventually(told, "the report")
    assert (body["summary"], path.endswith("critical")) == ("m: the report for March 2021", False)
    issued = workers[0].get("/models/m/reports/2021-03.html")
    assert body["url"].endswith("/models/m/reports/2021-03.html")
    for worker in workers:
        worker.stop()
    assert (len(told()), stream.project.rows("SELECT month FROM reports")) == (1, [{"month": "2021-03"}])
    assert stream.project.value("SELECT html_sha256 = encode(sha256(%s), 'hex') FROM reports", issued.content)

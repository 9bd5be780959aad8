"""The monitoring pack, its record, and reports on the past."""

import csv
import hashlib
import html
import re
import shutil
import subprocess

import openpyxl
import pytest

from coverwatch import Monitor
from tests.support.browser import chromium
from tests.support.planned_book import END, PLAN, SETTINGS, configure, frames, load
from tests.support.printing import firefox_pdf, pages_of
from tests.support.requirements import unavailable

CHALLENGER = {"horizon": "2mo", "period": "month", "label_feed": "defaults_only", "plan": "retail"}
MARKUP = '=1+1 <b onclick="x">bold</b>'


@pytest.fixture(scope="module")
def lender(new_module_project):
    others = {"next": CHALLENGER, "other": CHALLENGER | {"label_feed": "outcomes"}, "new": {"horizon": "2mo"}}
    project = configure(new_module_project(), others=others)
    load(project)
    book = frames()[1]
    book[["id", "scored_at", "accepted"]].assign(pd=book.pd * 0.3).to_csv(project.folder / "next.csv", index=False)
    for name in ("next", "other"):
        project.run("replay", "--model", name, "--scores", project.folder / "next.csv", "--as-of", END)
    return project


def written(project, *arguments):
    out = project.folder / "pack.html"
    said = project.run("report", *arguments, "--out", out)
    return said, out.read_text(), openpyxl.load_workbook(out.with_suffix(".xlsx"))


def records(sheet):
    header, *rows = sheet.iter_rows(values_only=True)
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_page_1_is_a_grid_of_the_views_statuses_in_words(lender):
    said, page, workbook = written(lender, "--quarter", "2022Q4")
    grid = {row["Model"]: row for row in records(workbook["Models by measure"])}
    assert list(grid) == ["m", "next", "other"]
    assert (grid["m"]["Owner"], grid["m"]["Tier"]) == ("Retail risk", 1)
    query = "SELECT * FROM plan_status WHERE (model, segment, month_start) = ('m', 'all', '2022-12-01')"
    view = {row["measure"]: row for row in lender.rows(query)}
    assert grid["m"]["Actual over expected"].startswith(f"Red, {view['actual_over_expected']['value']:.2f}, ")
    assert grid["m"]["PSI of the score"] == f"Red, {view['psi']['value']:.2f}, worse"
    first = page.partition("<h2>1. ")[0]
    assert (first.count('class="statuses"'), first.count("</svg>Red</span>") >= 4) == (1, True)
    assert "Plans: Red in m" in said
    sheet = [row for row in records(workbook["Against the plan"]) if row["Model"] == "m"]
    assert [row["Value"] for row in sheet] == pytest.approx([view[measure]["value"] for measure in PLAN])
    assert re.findall(r"<h2>\d\. (.*?)</h2>", page)[:5] == [
        *("Incidents and how they ended", "Adjustments in force", "Actions", "Comments", "m (Retail risk, tier 1)")
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--quarter", "2022-03"), "is not a quarter"),
        (("--quarter", "2030Q1"), "the latest is 2022Q4"),
        (("--quarter", "2019Q1"), "no figures for 2019Q1"),
        (("--quarter", "2022Q1", "--model", "nobody"), "no model 'nobody'"),
        (("--quarter", "2022Q1", "--month", "2022-01"), "not both"),
    ],
)
def test_a_pack_that_cannot_be_made_says_why(lender, arguments, words):
    outcome = lender.attempt("report", *arguments)
    assert (outcome.status, words in outcome.err) == (2, True), outcome


def test_a_report_written_later_equals_one_written_then(lender, project):
    """Labels have since restated that month's figures, incidents have grown, and someone has taken one on."""
    load(configure(project), "2022-04-01")
    stored = "SELECT sum(defaults) FROM backtests WHERE (model, span) = ('m', 'month') AND month_start < '2022-02-01'"
    restated = lender.value(stored)
    assert restated > project.value(stored)
    query = "SELECT id FROM incidents WHERE (model, cause) = ('m', 'outcomes') AND resolved_at IS NULL ORDER BY 1"
    lender.run("acknowledge", "--incident", lender.value(query), "--note", "Seen in 2023")
    for arguments in (("--month", "2022-03"), ("--quarter", "2022Q1")):
        (_, then, sheets), (_, later, later_sheets) = (
            written(one, "--model", "m", *arguments) for one in (project, lender)
        )
        assert later.splitlines() == then.splitlines()
        assert [list(sheet.values) for sheet in later_sheets] == [list(sheet.values) for sheet in sheets]
    assert "Seen in 2023" in written(lender, "--quarter", "2022Q4")[1]
    assert lender.value(stored) == restated


def test_actions_are_in_each_pack_until_the_review_that_closes_them(lender):
    lender.run("actions", "add", MARKUP, "--owner", "Ann", "--due", "2021-08-15", "--model", "m", "--quarter", "2021Q2")
    number = lender.value("SELECT id FROM actions WHERE owner = 'Ann'")
    assert "2021Q4" in lender.run("actions", "close", number, "--outcome", "Rebuilt", "--quarter", "2021Q4")
    states = {
        quarter: [row["State"] for row in records(written(lender, "--model", "m", "--quarter", quarter)[2]["Actions"])]
        for quarter in ("2021Q1", "2021Q2", "2021Q3", "2021Q4")
    }
    assert states == {"2021Q1": [], "2021Q2": ["Open"], "2021Q3": ["Overdue"], "2021Q4": ["Closed"]}
    page = (lender.folder / "pack.html").read_text()
    assert ("<b onclick" in page, MARKUP in html.unescape(page)) == (False, True)
    assert "already been closed" in lender.attempt("actions", "close", number, "--outcome", "Again").err
    assert "is not a date" in lender.attempt("actions", "add", "x", "--owner", "A", "--due", "soon").err


def test_a_sign_off_fixes_the_pack_by_its_hash(lender):
    said, page, _ = written(lender, "--quarter", "2022Q2")
    digest = hashlib.sha256(page.encode()).hexdigest()
    assert digest in said
    lender.run("comments", "add", "A late word", "--month", "2022-05")
    refused = lender.attempt("sign-off", "--quarter", "2022Q2", "--hash", digest)
    assert (refused.status, "not the one that you read" in refused.err) == (2, True)
    lender.run("comments", "withdraw", lender.value("SELECT id FROM comments WHERE text = 'A late word'"))
    lender.run("sign-off", "--quarter", "2022Q2", "--hash", digest[:12], "--note", "Chair")
    with Monitor(lender.config) as monitor:
        monitor.comment("After the meeting", period="2022Q2")
        assert monitor.pack("2022Q2", lender.folder / "again.html") == digest
        second = monitor.sign_off("2022Q2", fresh=True)
    assert "After the meeting" in written(lender, "--quarter", "2022Q2")[1]
    assert [row["hash"] for row in lender.rows("SELECT hash FROM sign_offs WHERE period = '2022Q2'")] == [
        digest,
        second,
    ]
    with lender.serving() as client:
        assert client.get(f"/reports/signed/{digest}.html").text == page


def test_the_pages_and_the_api_keep_the_same_record(lender):
    with lender.serving() as client:
        client.headers["origin"] = str(client.base_url)
        assert client.post("/reports/2022Q3/comments", data={"note": MARKUP, "model": "m"}).status_code == 303
        refused = client.post("/reports/2022Q3/actions", data={"note": "Keep this", "owner": " ", "due": "2024-01-01"})
        assert (refused.status_code, "Keep this" in refused.text, "owner is empty" in refused.text) == (422, True, True)
        body = {"text": "Review limits", "owner": "Bo", "due": "2030-01-01", "period": "2022Q3"}
        action = client.post("/api/v1/actions", json=body).json()
        assert client.post(f"/reports/2022Q3/actions/{action['id']}", data={"note": "Done"}).status_code == 303
        assert client.get("/api/v1/actions").json()[-1]["state"] == "closed"
        digest = re.search(r'name="hash" value="(\w+)"', client.get("/reports/2022Q3/sign-off").text)[1]
        assert client.post("/reports/2022Q3/sign-off", data={"hash": digest}).status_code == 303
        assert hashlib.sha256(client.get("/api/v1/packs/2022Q3.html").content).hexdigest() == digest
        review = client.get("/reports/2022Q3").text
        assert (digest[:12] in review, MARKUP in html.unescape(review), "<b onclick" in review) == (True, True, False)
        assert {row["measure"] for row in client.get("/api/v1/models/m/plan-status").json()} == PLAN.keys()
        assert all(words in client.get("/models/m").text for words in ("Against the plan", "Known customer"))
        number = lender.value("SELECT id FROM alerts WHERE variable = 'override_rate'")
        assert "Override rate" in client.get(f"/alerts/{number}").text


def test_a_challenger_without_labels_says_so_and_raises_no_incident_on_that(lender):
    query = "SELECT count(*) FROM alerts WHERE model <> 'm' AND signal IN ('missing_labels', 'missing_defaults')"
    assert lender.value(query) == 0
    query = "SELECT DISTINCT status FROM plan_status WHERE model <> 'm' AND measure = 'actual_over_expected'"
    assert lender.rows(query) == [{"status": "unknown"}]
    with lender.serving() as client:
        for name in ("next", "other"):
            for text in (client.get(f"/models/{name}").text, written(lender, "--model", name)[1]):
                assert ("It has no labels" in text, "Compare it with m" in text) == (True, True)
                assert "0.00% defaulted" not in text
        assert re.findall(r'<option value="(\w+)" selected', client.get("/compare").text) == ["m", "next"]
        for cutoff in ("8%", "0,08"):
            page = client.get("/compare", params={"champion": "m", "challenger": "next", "cutoff": cutoff}).text
            assert "declines from a PD of 8.00%" in page
    assert re.search(r"<h2>Neither is shown.*next expects far too few defaults", page)


def test_downloads_say_which_model_and_segment_they_are_of(lender):
    with lender.serving() as client:
        chart = client.get("/models/m/segment", params={"name": "region=north", "download": "gini"})
        workbook = client.get("/models/m/reports/2022-11.xlsx")
    assert 'filename="m-region=north-gini.csv"' in chart.headers["content-disposition"]
    assert {(row["Model"], row["Segment"]) for row in csv.DictReader(chart.text.splitlines())} == {
        ("m", "region=north")
    }
    assert 'filename="m-2022-11.xlsx"' in workbook.headers["content-disposition"]
    sheets = written(lender, "--model", "m", "--month", "2022-11")[2]
    assert (sheets.sheetnames[0], sheets["Summary"]["B2"].value) == ("Summary", "m, November 2022")
    assert sheets["Conclusions"]["B3"].alignment.wrap_text
    assert "Loans scored in the year to Sep 2022" in dict(sheets["About the sheets"].values)["Backtests by grade"]


def test_a_range_that_cuts_a_period_shows_it_whole(lender):
    with lender.serving() as client:

        def rows(chart, **shown):
            _, *lines = found = list(
                csv.reader(client.get("/models/m", params={"download": chart, **shown}).text.splitlines())
            )
            place = 2 if chart == "vintage-curves" else 1
            return {(*line[:place], *cell) for line in lines for cell in zip(found[0], line, strict=True) if cell[1]}

        for chart in ("vintage-curves", "predicted-and-actual-defaults", "gini", "approval-rate", "override-rate"):
            for shown in ({"from": "2021-11-20"}, {"from": "2021-06-20", "to": "2022-08-03"}):
                cut = rows(chart, **shown)
                assert len(cut) > 5
                assert cut < rows(chart), (chart, shown)


@pytest.mark.browser
def test_it_prints_on_a4_in_chromium_and_firefox_with_the_grid_alone_on_page_1(lender):
    written(lender, "--quarter", "2022Q4")
    address = (lender.folder / "pack.html").as_uri()
    with chromium() as browser:
        page = browser.new_page()
        page.goto(address)
        printed = page.pdf(prefer_css_page_size=True)
    for pdf in (printed, firefox_pdf(address, lender.folder)):
        first, second, *_ = pages_of(pdf)
        assert all(words in first for words in ("2022 Q4", "Retail risk", "Impact", "other", "no claim of compliance"))
        assert "Incidents and how they ended" in second


@pytest.mark.slow
def test_libreoffice_opens_the_workbook_and_keeps_text_as_text(lender):
    if (program := shutil.which("soffice")) is None:
        unavailable("LibreOffice is not installed")
    workbook, folder = written(lender, "--quarter", "2022Q4")[2], lender.folder
    every_sheet = "csv:Text - txt - csv (StarCalc):44,34,76,1,,0,false,true,true,false,false,-1"
    command = [program, f"-env:UserInstallation={(folder / 'office').as_uri()}", "--headless", "--convert-to"]
    subprocess.run([*command, every_sheet, "pack.xlsx"], cwd=folder, check=True, capture_output=True, timeout=120)
    assert {path.stem.removeprefix("pack-") for path in folder.glob("pack-*.csv")} == set(workbook.sheetnames)
    assert ",=Policy," in (folder / "pack-Overrides by reason.csv").read_text()
    assert f"m,{SETTINGS['owner']},1," in (folder / "pack-Models by measure.csv").read_text()

"""The pages, in a real browser."""

import html
import math
import re
import subprocess
import sys

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.support import shifts
from tests.support.books import label, on, score, small_book
from tests.support.browser import watched_page

TOKEN = "dashboard-secret-0123456789"
HOSTILE = ['<img src=x onerror="alert(1)"></svg><script>alert(2)</script>', "=1+1", "a/b?c#d&e"]


@pytest.fixture(scope="module")
def monitored(new_module_project):
    """The small book, with its drifting region and its purposes renamed to be as awkward as they can."""
    book, names = small_book(), {"north": HOSTILE[0], "east": HOSTILE[1]}

    def renamed(events):
        return [
            event | {"region": names[event["region"]], "purpose": HOSTILE[len(event["purpose"]) % 3]}
            for event in events
        ]

    project = book.configure(new_module_project(), http={"tokens": {"ana": {"secret": TOKEN, "role": "admin"}}})
    project.write("reference.jsonl", renamed(book.reference))
    project.replay([*renamed(book.scores), score("bad", pd=HOSTILE[0])], book.labels)
    with project.serving() as client:
        client.headers["authorization"] = f"Bearer {TOKEN}"
        yield project, client


def signed_in(page):
    page.goto("/")
    page.get_by_label("Your access token").fill(TOKEN)
    page.get_by_role("button", name="Sign in").click()
    return page


def test_from_the_overview_to_an_alert_to_acknowledge_and_silence_it(browser, monitored):
    project, client = monitored
    with watched_page(browser, str(client.base_url)) as page:
        expect(signed_in(page).get_by_text("Critical: needs attention")).to_be_visible()
        page.locator(".incidents a").first.click()
        page.locator("#alerts .alerts a").first.click()
        number = int(page.url.rpartition("/")[2])
        assert project.value("SELECT message FROM alerts WHERE id = %s", number) == page.locator(".lead").inner_text()
        assert page.locator("text.mark").text_content() == "Fired"

        page.get_by_label("What is being done").fill(HOSTILE[0])
        page.get_by_role("button", name="Acknowledge").click()
        assert page.locator(".heading .badge").inner_text() == "Acknowledged"
        expect(page.get_by_role("cell", name=HOSTILE[0])).to_be_visible()
        page.get_by_label("Reason", exact=True).fill("A known campaign")
        page.get_by_role("button", name="Silence").click()
        page.get_by_role("link", name="Alerts", exact=True).click()
        page.get_by_role("button", name="End").click()
        expect(page.get_by_text("None is in force")).to_be_visible()
    done = project.rows("SELECT action FROM activity WHERE actor = 'ana' ORDER BY at")
    assert [row["action"] for row in done] == ["acknowledged", "silenced", "unsilenced"]


def test_from_the_overview_to_an_incident_to_acknowledge_and_silence_it(browser, project):
    shifts.configure(project).replay(shifts.applicants(0))
    with project.serving() as client, watched_page(browser, str(client.base_url)) as page:
        page.goto("/")
        page.locator(".incidents a").click()
        page.get_by_label("What is being done").fill(HOSTILE[0])
        page.get_by_role("button", name="Acknowledge").click()
        assert page.locator(".heading .badge").inner_text() == "Acknowledged"
        expect(page.locator(".timeline").get_by_text(HOSTILE[0])).to_be_visible()
        page.get_by_role("button", name="Hand it back").click()
        page.get_by_label("Reason", exact=True).fill("A known campaign")
        page.get_by_role("button", name="Silence").click()
        assert page.locator(".heading .badge").inner_text() == "Silenced"
        page.get_by_role("link", name="Incidents", exact=True).click()
        expect(page.get_by_role("link", name="Incident 1")).to_be_visible()
        page.get_by_role("button", name="End").click()
        expect(page.get_by_text("None is in force")).to_be_visible()
        assert page.url.endswith("/incidents")


def test_every_page_fits_a_phone_and_keeps_users_text_as_text(browser, monitored):
    seen, waiting, texts = set(), ["/"], {}
    with watched_page(browser, str(monitored[1].base_url), width=375) as page:
        signed_in(page)
        while waiting:
            seen.add(path := waiting.pop())
            assert page.goto(path).status == 200
            assert page.evaluate("[document.documentElement.scrollWidth, document.scripts.length]") == [375, 0], path
            assert page.locator("main img").count() == 0
            texts[path] = page.locator("body").inner_text()
            links = {
                link.partition("#")[0]
                for link in page.eval_on_selector_all("a", "found => found.map(a => a.getAttribute('href'))")
            }
            wanted = {
                link
                for link in links
                if not re.search(r"xlsx|download=|range=|refresh=|variable=(?!purpose)|reports/2021-0[^5]|^$", link)
            }
            waiting += sorted(wanted - seen - set(waiting))
    assert len(seen) > 15
    for part in ("/segment?", "/incidents/", "/alerts/", "/reports/"):
        assert any(HOSTILE[0] in text for path, text in texts.items() if part in path)
    assert not any(re.search(r"\b(nan|None(?! is| was|\.)|inf)\b", text) for text in texts.values())


def test_the_pages_pass_axe_in_light_and_dark_and_wide_and_narrow(browser, monitored):
    project, client = monitored
    incident = project.value("SELECT min(id) FROM incidents WHERE resolved_at IS NULL")
    paths = ["/", "/models/m", f"/incidents/{incident}", "/models/m/reports/2021-04.html", "/models/m/segment?range=3m"]
    paths += ["/incidents", "/alerts/1", "/data", "/reports", "/compare"]
    axe, found = Axe(), []

    def check(page, width, scheme, **options):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(color_scheme=scheme)
        violations = axe.run(page, options={"resultTypes": ["violations"], **options}).response["violations"]
        found.extend((page.url, scheme, one["id"], one["nodes"][0]["html"]) for one in violations)

    with watched_page(browser, str(client.base_url)) as page:
        page.goto("/")
        check(page, 1280, "dark")
        signed_in(page)
        for path in paths:
            page.goto(path)
            check(page, 375, "dark")
            if path in paths[:3]:
                check(page, 1280, "light")
    assert found == []


def test_the_keyboard_alone_chooses_a_range_downloads_a_chart_and_copies_a_command(browser, monitored):
    def tab_to(selector):
        for _ in range(60):
            page.keyboard.press("Tab")
            if page.evaluate("selector => document.activeElement.matches(selector)", selector):
                assert page.evaluate("getComputedStyle(document.activeElement).outlineStyle") == "solid"
                return
        pytest.fail(f"Tab does not reach {selector}")

    def follow(selector):
        tab_to(selector)
        with page.expect_navigation():
            page.keyboard.press("Enter")

    with watched_page(browser, str(monitored[1].base_url)) as page:
        signed_in(page).wait_for_selector(".models")
        follow(".skip")
        follow(".models th a")
        follow("a[href*='range=3m']")
        tab_to("a.download")
        with page.expect_download() as started:
            page.keyboard.press("Enter")
        assert started.value.path().read_text().startswith("Time,Applicants a week,Model,Segment\n2021-02-01,")
        page.goto("/")
        follow(".incidents a")
        tab_to("textarea")
        page.keyboard.press("Control+A")
        assert page.evaluate("getSelection().toString()").startswith("coverwatch diagnose --incident ")


def test_the_reports_summary_fits_its_first_sheet(browser, monitored):
    """Even with the most incidents, and the longest titles, that it shows."""
    with watched_page(browser, str(monitored[1].base_url), width=680) as page:  # A4 within its margins: 680 by 994
        signed_in(page).wait_for_selector(".models")
        page.goto("/models/m/reports/2021-04.html")
        page.emulate_media(media="print")
        longest = "<p>" + "The mean of something " * 13 + "</p>"
        page.locator(".answers dd").first.evaluate(
            "(first, text) => first.innerHTML = text", longest * 3 + longest[:150]
        )
        assert page.locator(".summary").evaluate("summary => summary.getBoundingClientRect().bottom") < 994


def test_a_segments_charts_show_its_figures_and_what_is_still_to_come(monitored):
    project, client = monitored
    text = html.unescape(client.get("/models/m/segment", params={"variable": "utilisation"}).text)
    level = project.value("SELECT alpha_t FROM segment_status WHERE segment = 'all'")
    assert f"alpha_t {level:.3f}</title>" in text
    assert text.count("Not matured yet") == 6

    # The distribution is counted afresh from the ledger, and must give the PSI that the engine stored.
    stored = project.rows(
        "SELECT * FROM stability WHERE (segment, variable) = ('all', 'utilisation') ORDER BY period_start"
    )[-1]
    shares = [
        (float(a) / 100, float(b) / 100)
        for a, b in re.findall(r'"number">([\d.]+)%</td><td class="number">([\d.]+)%</td>\n', text)
    ]
    assert f"The latest {stored['n']:,} applicants" in text
    assert sum((b - a) * math.log(b / a) for a, b in shares) == pytest.approx(stored["psi"], abs=0.01)


def test_vintages_count_each_reported_default_in_the_month_of_its_cohort(monitored):
    month = "date_trunc('month', date_trunc('week', scored_at))"
    expected = monitored[0].rows(
        f"SELECT {month} AS m, count(default_reported_at) AS n FROM loans GROUP BY 1 ORDER BY 1"
    )
    stored = "SELECT month_start AS m, sum(defaults) AS n FROM vintages WHERE segment = 'all' GROUP BY 1 ORDER BY 1"
    assert monitored[0].rows(stored) == expected


def test_segments_are_listed_in_the_order_of_their_figures_in_the_view(project):
    """Some branches have no applicants on the last day, so their latest figures are older."""
    project.write(
        "reference.jsonl", [{"pd": 0.1, "default": n < 180, "branch": n % 6, "term": n // 6 % 2} for n in range(1800)]
    )
    scores = [
        score(f"{day}-{n}", day, branch=n % 6, term=int(n // 6 < 50 + 7 * (n % 6 * 5 % 6)))
        for day in range(2)
        for n in range(600)
        if not day or n % 2
    ]
    project.configure(horizon="1d", segments=["branch"], features=["term"], reference="reference.jsonl").replay(scores)
    rows = project.rows("""
        SELECT segment, psi FROM segment_status WHERE segment <> 'all'
        ORDER BY alerts_firing DESC, greatest(calibration_rise, early_defaults_rise, psi / psi_limit) DESC, segment
    """)
    assert len({row["psi"] for row in rows}) == 6
    with project.serving() as client:
        listed = re.findall(r'<td class="segment"><a [^>]*>(branch=\d)', client.get("/models/m").text)
    assert listed == [row["segment"] for row in rows] != sorted(listed)


def test_two_thousand_segments_are_paged_and_can_be_searched(project):
    project.configure(horizon="1d", segments=["branch"]).replay([score(n, branch=f"b{n % 2000}") for n in range(4000)])
    with project.serving() as client:
        assert client.get("/models/m").text.count("/segment?") == 50
        assert "Page 41 of 41" in client.get("/models/m", params={"page": 99}).text
        assert client.get("/models/m", params={"q": "B199"}).text.count("/segment?") == 11


def test_every_empty_state_says_what_is_missing(project):
    with project.configure(horizon="1d").serving() as client:
        assert {
            "No models yet" in client.get(path).text for path in ("/", "/incidents", "/alerts", "/data", "/reports")
        } == {True}
        project.replay()
        assert "No evidence yet" in client.get("/").text
        assert {
            client.get(path).status_code for path in ("/incidents", "/alerts", "/data", "/reports", "/models/m")
        } == {200}
        project.replay([score("a")])
        assert "No incidents, but the evidence is old" in client.get("/").text
        assert "No loan here has been judged yet" in client.get("/models/m/segment").text
        assert "No loans have matured" in client.get("/models/m/reports/2021-01.html").text
        for path in ("/models/x", "/models/m/segment?name=x", "/alerts/7", "/models/m/reports/2020-01.html", "/absent"):
            assert client.get(path).status_code == 404
        assert client.get("/models/m/segment?name=%00").status_code == 422


def test_alerts_of_one_cause_can_be_acknowledged_together_and_failed_deliveries_show(project, receiver):
    shifts.configure(project, "ab").run("subscriptions", "add", receiver.url)
    receiver.status = 500
    project.attempt(
        "replay",
        "--scores",
        project.write("s", shifts.applicants(0, 60, "a") + shifts.applicants(0, 60, "b")),
        "--notify",
    )
    with project.serving() as client:
        others = project.value("SELECT string_agg(id::text, ',') FROM alerts WHERE id <> 1")
        client.post("/alerts/1/acknowledge", data={"others": others})
        overview, health = client.get("/").text, client.get("/data").text
    assert [row["state"] for row in project.rows("TABLE alerts")] == ["acknowledged"] * 6  # psi and data_quality
    assert ("Warning: in hand" in overview, "could not be delivered" in overview) == (True, True)
    assert ("answered 500" in health, "webhook-secret" in health) == (True, False)


def test_retry_now_sends_under_serve(browser, project, receiver):
    receiver.status = 400
    shifts.configure(project).run("subscriptions", "add", receiver.url)
    project.attempt("replay", "--scores", project.write("s", shifts.applicants(0)), "--notify")
    with project.serving() as client, watched_page(browser, str(client.base_url)) as page:
        page.goto("/data")
        receiver.status = 503
        page.get_by_role("button", name="Retry now").click()
        expect(page.get_by_text("the receiver answered 503")).to_be_visible()
        expect(page.get_by_text("only coverwatch run keeps trying")).to_be_visible()
        receiver.status = 200
        page.get_by_role("button", name="Retry now").click()
        expect(page.get_by_text("Delivering")).to_be_visible()
    assert [body["incident"]["event"] for body in receiver.messages()] == ["opened"]


@pytest.mark.slow
def test_serve_needs_no_kafka_and_stops_cleanly(project):
    server = project.configure(horizon="1d").start_daemon(command="serve")
    assert [server.get(path).status_code for path in ("/readyz", "/metrics", "/")] == [200] * 3
    server.stop()


@pytest.mark.slow
def test_a_server_without_a_daemon_loads_numba_before_its_first_page(tmp_path):
    (tmp_path / "coverwatch.toml").touch()
    code = (
        "import sys; from coverwatch.config.loader import load_config; "
        "from coverwatch.web.application import create_app; "
        "print('numba' in sys.modules); create_app(None, load_config()); print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split() == ["False", "True"]


def test_the_overview_is_never_older_than_the_figures(project):
    book = small_book()
    book.configure(project).replay(book.scores, book.labels, on(70))

    def afresh(path):
        with project.serving() as client:
            return client.get(path).text

    with project.serving() as client:
        shown = [client.get("/").text]
        corrected = [label(event["id"], 1, 30, 10) for event in book.scores[:20]]
        for labels, as_of in (((), on(100)), (corrected, on(100))):
            project.replay((), labels, as_of)
            shown.append(client.get("/").text)
            assert shown[-1] == afresh("/")
        assert len(set(shown)) == 3
        assert client.get("/?from=2021-02-01").text == afresh("/?from=2021-02-01") != shown[-1]

"""How long the pages take to load in Chromium, on the million-loan book with 20 and with 2,000 segments."""

import statistics
import time
from dataclasses import replace

from coverwatch.simulation.portfolio import Drift
from tests.benchmarks.speed.bench import command, row
from tests.support.browser import chromium, watched_page

PAGES = (
    "/",
    "/models/m",
    "/models/m/segment",
    "/alerts",
    "/alerts/{psi}",
    "/alerts/{calibration}",
    "/data",
    "/reports",
)


def seconds_to_load(page, path):
    began = time.monotonic()
    assert page.goto(path).ok
    return time.monotonic() - began


def measure(bench):
    drifting = replace(bench.scenario, drifts=(Drift(200, 3, utilisation_shift=1),))
    for name, book in (("20", drifting), ("2,000", replace(drifting, regions=1995))):
        with bench.offline_project(f"pages{book.regions}", book) as project:
            command(project, "replay", *bench.book(book).write(project.folder))
            alerts = {
                found["signal"]: found["id"]
                for found in project.rows("SELECT signal, min(id) AS id FROM alerts GROUP BY 1")
            }
            paths = [path.format(**alerts) for path in PAGES]
            server = project.start_daemon(command="serve")
            with chromium() as browser, watched_page(browser, server.url) as page:
                loads = {path: [seconds_to_load(page, path) for _ in range(3)] for path in paths}
            slowest = max(loads, key=lambda path: max(loads[path]))
            worst, usual = max(loads[slowest]), statistics.median(at for each in loads.values() for at in each)
            yield row(
                f"The slowest page load, {name} segments",
                f"{worst:.2f} s ({slowest})",
                f"median {usual:.2f} s",
                "1 s",
                worst < 1,
            )
            seconds, _ = command(project, "report", "--out", project.folder / "report.html")
            yield row(f"The monthly report, {name} segments", f"{seconds:.0f} s")

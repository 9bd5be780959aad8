"""How long the pages take to load in Chromium, on the million-loan book with 20 and with 2,000 segments."""

import statistics
import time
from dataclasses import replace

from coverwatch.simulation.portfolio import Drift
from tests.benchmarks.speed.bench import command, own_cpu_seconds, postgres_cpu_seconds, row
from tests.support.browser import chromium, watched_page

PAGES = (
    "/",
    "/models/m",
    "/models/m/segment",
    "/models/m?range=3m",
    "/models/m/segment?name=region%3Dr001",
    "/incidents",
    "/incidents/{first_incident}",
    "/incidents/{last_incident}",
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


def cpu_seconds_to_load(page, path, project, server):
    """Return the CPU time of the server, Postgres and the browser's renderer. Other work does not add to it."""
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})

    def used():
        metrics = {metric["name"]: metric["value"] for metric in session.send("Performance.getMetrics")["metrics"]}
        return own_cpu_seconds(server.process.pid) + postgres_cpu_seconds(project) + metrics["ProcessTime"]

    before = used()
    page.goto(path)
    return used() - before


def measure(bench):
    drifting = replace(bench.scenario, drifts=(Drift(200, 3, utilisation_shift=1),))
    for name, book in (("20", drifting), ("2,000", replace(drifting, regions=1995))):
        with bench.offline_project(f"pages{book.regions}", book) as project:
            command(project, "replay", *bench.book(book).write(project.folder))
            alerts = {
                found["signal"]: found["id"]
                for found in project.rows("SELECT signal, min(id) AS id FROM alerts GROUP BY 1")
            }
            (incidents,) = project.rows("SELECT min(id) AS first_incident, max(id) AS last_incident FROM incidents")
            paths = [path.format(**alerts, **incidents) for path in PAGES]
            server = project.start_daemon(command="serve")
            with chromium() as browser, watched_page(browser, server.url) as page:
                loads = {path: [seconds_to_load(page, path) for _ in range(3)] for path in paths}
                cpu = {path: cpu_seconds_to_load(page, path, project, server) for path in paths}
            slowest = max(loads, key=lambda path: max(loads[path]))
            worst, usual = max(loads[slowest]), statistics.median(at for each in loads.values() for at in each)
            yield row(
                f"The slowest page load, {name} segments",
                f"{worst:.2f} s ({slowest})",
                f"median {usual:.2f} s",
                "1 s",
                worst < 1,
            )
            dearest = max(cpu, key=cpu.get)
            yield row(
                f"The most CPU time for a page, {name} segments",
                f"{cpu[dearest]:.2f} s ({dearest})",
                f"median {statistics.median(cpu.values()):.2f} s",
            )
            seconds, _ = command(project, "report", "--out", project.folder / "report.html")
            yield row(f"The monthly report, {name} segments", f"{seconds:.0f} s")

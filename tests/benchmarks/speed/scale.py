"""Cost and memory with ten times the loans."""

import time
from dataclasses import dataclass
from functools import cache

import psycopg

from tests.benchmarks.speed.bench import command, logged_at, peak_megabytes, row, wait_until_computed

QUERIES = {
    "`segment_status`": "SELECT * FROM monitoring.segment_status",
    "One segment's history of coverage and stability": """
        SELECT * FROM monitoring.coverage WHERE model = 'm' AND segment = 'region=r003' ORDER BY cohort_start;
        SELECT * FROM monitoring.stability WHERE model = 'm' AND segment = 'region=r003' ORDER BY period_start
    """,
}


@dataclass(frozen=True)
class Cost:
    loans: int
    loading: float  # microseconds an event, as is `computing`
    computing: float
    loader_megabytes: float
    daemon_megabytes: float
    bytes_per_loan: float
    milliseconds: dict

    @property
    def total(self):
        return self.loading + self.computing

    @property
    def peak(self):
        return max(self.loader_megabytes, self.daemon_megabytes)

    def __str__(self):
        return f"{self.total:.0f} µs ({self.loading:.0f} to load, {self.computing:.0f} to compute)"


def copies(folder, target, count):
    """The book's files `count` times over, with other ids: simulating as many anew would take too long."""
    for feed in ("scores", "labels"):
        content = (folder / f"{feed}.csv").read_bytes()
        for number in range(count):
            (target / f"{feed}-{number}.csv").write_bytes(content.replace(b"\nL0", b"\nL%d" % number))
            yield from (f"--{feed}", target / f"{feed}-{number}.csv")


def query_milliseconds(url, query):
    with psycopg.connect(url, autocommit=True) as connection:
        began = time.monotonic()
        for result in connection.execute(query).results():
            assert result.fetchall()
        return 1000 * (time.monotonic() - began)


def cost(bench, name, scenario, times=1):
    """`replay` loads the files, and the daemon computes the figures. Start-up is left out of both."""
    folder, loans, clock = bench.files(scenario)
    with bench.project(name, scenario) as project:
        start_up, _ = command(project, "replay")
        files = list(copies(folder, project.folder, times))
        loading, loader_peak = command(project, "replay", *files, "--as-of", scenario.start.isoformat())
        daemon = project.start_daemon()
        began = logged_at(daemon, "monitoring")
        computing = wait_until_computed(project, daemon, clock) - began
        daemon_peak, per_event = peak_megabytes(daemon.process.pid), 1e6 / (2 * loans * times)
        daemon.stop()
        for path in files[1::2]:
            path.unlink()
        size = project.value("SELECT pg_database_size(current_database())") / (loans * times)
        timings = {title: query_milliseconds(project.url, query) for title, query in QUERIES.items()}
        return Cost(
            loans * times,
            (loading - start_up) * per_event,
            computing * per_event,
            loader_peak,
            daemon_peak,
            size,
            timings,
        )


@cache
def base_cost(bench):
    return cost(bench, "base", bench.book)


def measure(bench):
    base = base_cost(bench)
    large = cost(bench, "large", bench.book, times=10)
    size, ratio = f"{large.loans / 1e6:.3g} million loans", large.total / base.total
    yield row(f"Cost per event at {size}", str(large), f"at a tenth: {ratio:.2f} times", "1.5", ratio <= 1.5)
    beside = f"at a tenth, {base.peak:.0f} MB: {large.peak / base.peak:.2f} times"
    met = large.peak <= 1.5 * base.peak and large.daemon_megabytes < 1000
    yield row(
        f"Peak memory at {size}",
        f"{large.peak:.0f} MB (the daemon {large.daemon_megabytes:.0f})",
        beside,
        "1.5, and 1 GB",
        met,
    )
    for title, milliseconds in large.milliseconds.items():
        yield row(f"{title} at {size}", f"{milliseconds:.0f} ms", "", "200 ms", milliseconds < 200)
    others = f"at a tenth {base.bytes_per_loan:.0f}"
    yield row(f"Bytes stored per loan at {size}", f"{large.bytes_per_loan:.0f}", others)

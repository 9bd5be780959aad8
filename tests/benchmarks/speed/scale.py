"""Cost and memory with ten times the loans."""

import time
from dataclasses import dataclass
from functools import cache

import psycopg

from tests.benchmarks.speed.bench import (
    command,
    logged_at,
    own_cpu_seconds,
    peak_megabytes,
    postgres_cpu_seconds,
    row,
    wait_until_computed,
)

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
    computing_cpu: float  # the daemon's and Postgres's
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
        return f"{self.total:.1f} µs ({self.loading:.1f} to load, {self.computing:.1f} to compute)"


def query_milliseconds(url, query):
    with psycopg.connect(url, autocommit=True) as connection:
        began = time.monotonic()
        for result in connection.execute(query).results():
            assert result.fetchall()
        return 1000 * (time.monotonic() - began)


def cost(bench, name, scenario, times=1, random_ids=False):
    """`replay` loads the book `times` over, and the daemon computes the figures. Start-up is left out of both."""
    book = bench.book(scenario)
    loans = book.loans
    with bench.project(name, scenario) as project:
        command(project, "replay")  # makes the tables, and stores the reference
        start_up, _ = command(project, "replay")
        files = book.write(project.folder, times, random_ids)
        loading, loader_peak = command(project, "replay", *files, "--as-of", scenario.start.isoformat())
        for path in files[1::2]:
            path.unlink()
        cpu = -postgres_cpu_seconds(project)
        daemon = project.start_daemon()
        began = logged_at(daemon, "monitoring")
        cpu -= own_cpu_seconds(daemon.process.pid)
        computing = wait_until_computed(project, daemon, book.newest_event) - began
        cpu += own_cpu_seconds(daemon.process.pid) + postgres_cpu_seconds(project)
        daemon_peak, per_event = peak_megabytes(daemon.process.pid), 1e6 / (2 * loans * times)
        daemon.stop()
        assert project.value("SELECT sum(n) FROM coverage WHERE segment = 'all'") > 0.95 * loans * times
        size = project.value("SELECT pg_database_size(current_database())") / (loans * times)
        timings = {title: query_milliseconds(project.url, query) for title, query in QUERIES.items()}
        return Cost(
            loans * times,
            (loading - start_up) * per_event,
            computing * per_event,
            cpu * per_event,
            loader_peak,
            daemon_peak,
            size,
            timings,
        )


@cache
def base_cost(bench):
    return cost(bench, "base", bench.scenario)


def size_rows(large, base, kind=""):
    """Yield a large book's figures beside a small one's. The targets are for ten times the loans."""
    size, small = f"{large.loans:,} loans{kind}", f"at {base.loans:,}"
    has_targets = large.loans == 10 * base.loans
    ratio = large.total / base.total
    target = ("1.5", ratio <= 1.5) if has_targets else ()
    yield row(f"Cost per event at {size}", str(large), f"{small}, {base}: {ratio:.2f} times", *target)
    target = ("1.5, and 1 GB", large.peak <= 1.5 * base.peak and large.peak < 1000) if has_targets else ()
    ours = f"{large.peak:.0f} MB (loading {large.loader_megabytes:.0f}, the daemon {large.daemon_megabytes:.0f})"
    yield row(
        f"Peak memory at {size}", ours, f"{small}, {base.peak:.0f} MB: {large.peak / base.peak:.2f} times", *target
    )
    for title, milliseconds in large.milliseconds.items():
        yield row(f"{title} at {size}", f"{milliseconds:.0f} ms", "", "200 ms", milliseconds < 200)
    yield row(f"Bytes stored per loan at {size}", f"{large.bytes_per_loan:.0f}", f"{small}, {base.bytes_per_loan:.0f}")


def measure(bench):
    base = base_cost(bench)
    yield from size_rows(cost(bench, "large", bench.scenario, bench.options.times or 10), base)

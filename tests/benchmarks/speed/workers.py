"""Several models' backlogs on one worker and on two: whether the two compute side by side."""

import time
from collections import Counter

import psycopg

from tests.benchmarks.speed.bench import command, logged_at, own_cpu_seconds, row

_BUSY_WORKERS = """
    SELECT count(DISTINCT application_name) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND classid = hashtext('coverwatch.model')::oid
        AND datname = current_database()
"""
_PROGRESS = "SELECT bool_and(coalesce(computed_to >= %s, false) AND NOT alerts_due) FROM coverwatch.models"


def model_count(bench):
    return bench.options.models or 4


def compute(bench, workers):
    """Return the seconds to compute every model, each worker's CPU, and the share of time in which all were at it."""
    book, others = bench.book(bench.scenario), [f"m{number}" for number in range(1, model_count(bench))]
    with bench.project(f"workers{workers}", bench.scenario, others) as project:
        files = book.write(project.folder)
        for name in ("m", *others):
            command(project, "replay", "--model", name, *files, "--as-of", bench.scenario.start.isoformat())
        daemons, busy = [project.start_daemon() for _ in range(workers)], Counter()
        began = min(logged_at(daemon, "monitoring") for daemon in daemons)
        at_start = [own_cpu_seconds(daemon.process.pid) for daemon in daemons]
        with psycopg.connect(project.url, autocommit=True) as connection:
            while not connection.execute(_PROGRESS, [book.newest_event]).fetchone()[0]:
                assert all(daemon.process.poll() is None for daemon in daemons), [daemon.log for daemon in daemons]
                busy[connection.execute(_BUSY_WORKERS).fetchone()[0]] += 1
                time.sleep(0.2)
        seconds = time.time() - began
        cpu = [own_cpu_seconds(daemon.process.pid) - used for daemon, used in zip(daemons, at_start, strict=True)]
        for daemon in daemons:
            daemon.stop()
        judged = project.rows("SELECT model, sum(n) AS n FROM coverage WHERE segment = 'all' GROUP BY 1")
        assert [found["n"] > 0.95 * book.loans for found in judged] == [True] * model_count(bench)
    return seconds, cpu, busy[workers] / max(1, busy.total())


def measure(bench):
    alone, _, _ = compute(bench, 1)
    seconds, cpu, together = compute(bench, 2)
    yield row(
        f"Computing {model_count(bench)} models of {bench.book(bench.scenario).loans:,} loans on two workers",
        f"{seconds:.1f} s; both compute for {together:.0%} of it, with {cpu[0]:.1f} and {cpu[1]:.1f} s of CPU",
        f"on one, {alone:.1f} s: {alone / seconds:.2f} times as fast",
        "both for over half",
        together > 0.5,
    )

"""What the speed measurements share: the book, its files, and databases on the embedded server."""

import os
import random
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, cached_property, partial
from pathlib import Path

import psycopg

from coverwatch.simulation.events import reference_events, write_csv
from coverwatch.simulation.portfolio import Scenario, simulate_reference
from tests.benchmarks.speed.books import FEEDS, Book
from tests.support.project import Project
from tests.support.servers.broker import ADDRESS_VARIABLE, Broker, create_topic, delete_topic

# 20 segments: the whole book, 15 regions and 4 products. 10 features: 9 numbers and a category.
BOOK = Scenario(days=365, loans_per_year=1_000_000, reference_rows=50_000, regions=15, products=4, numeric_features=9)
FIELDS = ("region", "product", *BOOK.features)
SETTINGS = {
    "horizon": "365d",
    "grace": "0d",
    "segments": ["region", "product"],
    "features": BOOK.features,
    "reference": "reference.csv",
}
_RUN = uuid.uuid4().hex[:8]


def topic(project_name, feed):
    return f"bench-{_RUN}.{project_name}.{feed}"


def row(measure, ours, beside="", target="", met=None):
    verdict = "" if met is None else f": {'met' if met else 'missed'}"
    return {"Measure": measure, "Coverwatch": ours, "Beside": beside, "Target": f"{target}{verdict}"}


def peak_megabytes(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def logged_at(daemon, text):
    daemon.wait_for_log(text)
    return datetime.fromisoformat(next(line for line in daemon.log.splitlines() if text in line).split()[0]).timestamp()


def wait_until_computed(project, daemon, clock):
    query = "SELECT FROM coverwatch.models WHERE computed_to >= %s AND stale = '[]' AND NOT alerts_due"
    return wait_for(project, daemon, query, clock)


def wait_for(project, daemon, query, *parameters):
    """Returns the time at which the query first gave a row. It polls gently, to leave the cores to the daemon."""
    with psycopg.connect(project.url, autocommit=True) as connection:
        while not connection.execute(query, parameters).rowcount:
            assert daemon.process.poll() is None, daemon.log
            time.sleep(0.2)
    return time.time()


class Bench:
    def __init__(self, stack, folder, url, options):
        self._stack, self.folder, self._url, self.options = stack, folder, url, options
        loans = round(BOOK.loans_per_year * options.scale)
        reference = min(BOOK.reference_rows, max(5000, round(BOOK.reference_rows * options.scale)))
        self.scenario = replace(
            BOOK, seed=options.seed, days=options.days, loans_per_year=loans, reference_rows=reference
        )
        self.book = cache(partial(Book, fields=FIELDS))

    @cached_property
    def servers(self):
        """The address of a Kafka broker, which is started on first use."""
        return (
            os.environ.get(ADDRESS_VARIABLE)
            or self._stack.enter_context(Broker(self.folder / "kafka")).bootstrap_servers
        )

    @contextmanager
    def bare_project(self, name):
        """A fresh database and folder."""
        with psycopg.connect(self._url, autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
            connection.execute("CHECKPOINT")
            with closing(Project(self.folder / name, self._url.replace("/coverwatch?", f"/{name}?"))) as project:
                yield project
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")
            shutil.rmtree(project.folder)

    @contextmanager
    def offline_project(self, name, scenario):
        """A fresh database, with the book's settings and reference."""
        with self.bare_project(name) as project:
            write_csv(project.folder / "reference.csv", reference_events(simulate_reference(scenario), FIELDS, 365))
            yield project.configure(**SETTINGS)

    @contextmanager
    def project(self, name, scenario, other_models=()):
        """As `offline_project`, with topics. Any other models have the same settings and topics."""
        settings = SETTINGS | {f"{feed}_topic": topic(name, feed) for feed in FEEDS}
        kafka = {"bootstrap_servers": self.servers, "session_timeout_seconds": 30}
        try:
            for feed in FEEDS:
                create_topic(self.servers, topic(name, feed), 4)
            with self.offline_project(name, scenario) as project:
                yield project.configure(kafka, dict.fromkeys(other_models, settings), **settings)
        finally:
            for feed in FEEDS:
                delete_topic(self.servers, topic(name, feed))


def shifted(events, variable):
    """Give the events values from the variable's upper half. One value for all would be a break, and no PSI alert."""
    upper = sorted(event[variable] for event in events if event[variable] is not None)[len(events) // 2 :]
    values = random.Random(1).choices(upper, k=len(events))
    return [event | {variable: value} for event, value in zip(events, values, strict=True)]


def command(project, *arguments):
    """Run a command in a process of its own; returns its seconds and its peak megabytes."""
    began = time.monotonic()
    process = subprocess.Popen(
        [sys.executable, "-m", "coverwatch", "--config", project.config, *arguments], stdout=subprocess.DEVNULL
    )
    peak = 0
    while process.poll() is None:
        with suppress(OSError, IndexError):
            peak = peak_megabytes(process.pid)
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.1)
    assert process.returncode == 0
    return time.monotonic() - began, peak


@dataclass(frozen=True)
class Usage:
    seconds: float
    cpu_seconds: float  # Postgres's included. Other work on the machine adds little to it
    megabytes: float


def measured(project, *arguments):
    """Run a command in a process of its own, and return what it used."""
    before = sum(os.times()[2:4]) + postgres_cpu_seconds(project)
    seconds, peak = command(project, *arguments)
    return Usage(seconds, sum(os.times()[2:4]) + postgres_cpu_seconds(project) - before, peak)


def postgres_cpu_seconds(project):
    """Return the CPU time of all the server's processes, living and ended."""
    with psycopg.connect(project.url, autocommit=True) as connection:
        server = _statistics(connection.info.backend_pid)[1]
        time.sleep(0.3)  # for sessions that are ending
        while True:
            ended = _statistics(server)[13:15]
            with suppress(OSError):
                living = [pid for (pid,) in connection.execute("SELECT pid FROM pg_stat_activity")]
                seconds = sum(map(own_cpu_seconds, living)) + sum(map(int, ended)) / os.sysconf("SC_CLK_TCK")
                if ended == _statistics(server)[13:15]:  # else one has ended meanwhile
                    return seconds


def own_cpu_seconds(pid):
    return sum(map(int, _statistics(pid)[11:13])) / os.sysconf("SC_CLK_TCK")


def _statistics(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()

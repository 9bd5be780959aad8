"""What a worker with many models costs while no events come, and how soon it serves the overview."""

import time
from contextlib import closing, contextmanager

from kafka import KafkaAdminClient, KafkaProducer

from coverwatch.simulation.events import produce
from coverwatch.simulation.portfolio import Drift
from tests.benchmarks.speed.bench import own_cpu_seconds, peak_megabytes, postgres_cpu_seconds, row, topic, wait_for
from tests.benchmarks.speed.books import FEEDS
from tests.support.books import simulated_book
from tests.support.servers.receiver import Receiver

TARGETS = {100: 0.05, 1000: 0.1}
SECONDS = 60
_COMPUTED = "SELECT FROM coverwatch.models WHERE computed_to >= %s AND NOT alerts_due HAVING count(*) = %s"


@contextmanager
def filled_topics(servers, names, book):
    """Give each model two topics of its own, which hold the book."""
    topics = {(name, feed): topic(f"idle{len(names)}.{name}", feed) for name in names for feed in FEEDS}
    with KafkaAdminClient(bootstrap_servers=servers, request_timeout_ms=300_000) as admin:
        admin.create_topics({name: {"num_partitions": 1} for name in topics.values()})
        try:
            for (_, feed), name in topics.items():
                # One producer for all would fetch every earlier topic's metadata again with each new one.
                with closing(KafkaProducer(bootstrap_servers=servers, metrics_enabled=False, linger_ms=50)) as producer:
                    produce(producer, name, getattr(book, feed))
            yield topics
        finally:
            admin.delete_topics(list(topics.values()))


def share_of_a_core(project, daemon, seconds):
    """Return the CPU that the worker and that Postgres use over so long."""
    began, before = time.monotonic(), (own_cpu_seconds(daemon.process.pid), postgres_cpu_seconds(project))
    time.sleep(seconds)
    after = own_cpu_seconds(daemon.process.pid), postgres_cpu_seconds(project)
    return [(end - start) / (time.monotonic() - began) for start, end in zip(before, after, strict=True)]


def overview_seconds(daemon):
    began = time.monotonic()
    daemon.get("/").raise_for_status()
    return time.monotonic() - began


def measure(bench):
    count = bench.options.models or 100
    book = simulated_book(
        seed=bench.options.seed, days=42, loans_per_year=2000, drifts=(Drift(0, 1, utilisation_shift=1.5),)
    )
    names = ["m", *(f"m{number}" for number in range(1, count))]
    with (
        bench.bare_project("idle") as project,
        Receiver() as receiver,
        filled_topics(bench.servers, names, book) as topics,
    ):
        models = {
            name: book.settings
            | {"diagnose_incidents": False}
            | {f"{feed}_topic": topics[name, feed] for feed in FEEDS}
            for name in names
        }
        project.write("reference.jsonl", book.reference)
        own = models.pop("m")
        project.configure({"bootstrap_servers": bench.servers, "session_timeout_seconds": 30}, models, **own)
        project.run("replay", "--model", "m")
        project.run("subscriptions", "add", receiver.url)
        daemon = project.start_daemon()
        wait_for(project, daemon, _COMPUTED, book.clock, count)
        assert project.value("SELECT count(DISTINCT model) FROM incidents WHERE resolved_at IS NULL") == count
        # The jobs' last turns after the backlog are work, and not idling. A worker that never rests is measured too.
        deadline = time.monotonic() + 600
        while sum(share_of_a_core(project, daemon, 15)) > 0.25 and time.monotonic() < deadline:
            pass
        worker, postgres = share_of_a_core(project, daemon, SECONDS)
        pages = [overview_seconds(daemon) for _ in range(6)]
        megabytes = peak_megabytes(daemon.process.pid)
        daemon.stop()
    target = (f"{TARGETS[count]:.0%}", worker + postgres < TARGETS[count]) if count in TARGETS else ()
    used = f"{worker + postgres:.1%} of a core ({worker:.1%} and {postgres:.1%}), in {megabytes:.0f} MB"
    yield row(f"An idle worker and its Postgres, with {count:,} models", used, "", *target)
    median = sorted(pages[1:])[2]
    target = ("0.5 s", median < 0.5) if count == 100 else ()
    yield row(
        f"The overview of {count:,} models, from that worker", f"{median:.2f} s; {pages[0]:.2f} s at first", "", *target
    )

"""From Kafka to judged cohorts beside a bare loop; then the time to a webhook."""

import json
import time
from contextlib import closing
from datetime import timedelta
from multiprocessing import Pool

import psycopg
from kafka import KafkaConsumer, KafkaProducer

from coverwatch.simulation.events import label_events, produce, score_events
from coverwatch.simulation.portfolio import simulate_book
from coverwatch_streaming.kafka.clients import POLL_RECORDS
from tests.benchmarks.speed.bench import (
    FIELDS,
    logged_at,
    peak_megabytes,
    row,
    shifted,
    topic,
    wait_for,
    wait_until_computed,
)
from tests.support.servers.receiver import Receiver
from tests.support.waiting import eventually

COLUMNS = {"scores": ("id", "scored_at", "pd", "accepted", *FIELDS), "labels": ("id", "default", "observed_at")}


def fill(servers, scenario, feed):
    loans = simulate_book(scenario)
    with closing(
        KafkaProducer(bootstrap_servers=servers, linger_ms=50, batch_size=2**18, metrics_enabled=False)
    ) as producer:
        events = score_events(loans, FIELDS) if feed == "scores" else label_events(loans, 365)
        produce(producer, topic("live", feed), events)


def bare_loop(servers, url, events):
    """Poll, json.loads, and COPY into tables without indexes. Returns its seconds from the first record."""
    options = {"auto_offset_reset": "earliest", "max_poll_records": POLL_RECORDS, "max_partition_fetch_bytes": 2**22}
    with (
        psycopg.connect(url) as connection,
        closing(
            KafkaConsumer(*(topic("live", feed) for feed in COLUMNS), bootstrap_servers=servers, **options)
        ) as consumer,
    ):
        for feed, columns in COLUMNS.items():
            connection.execute(f"CREATE TABLE bare_{feed} ({', '.join(f'c{n} text' for n in range(len(columns)))})")
        began = None
        while events:
            for partition, records in consumer.poll(timeout_ms=250).items():
                began, feed = began or time.monotonic(), partition.topic.rpartition(".")[2]
                with connection.cursor().copy(f"COPY bare_{feed} FROM STDIN") as copy:
                    for record in records:
                        copy.write_row(tuple(json.loads(record.value).values()))
                events -= len(records)
            connection.commit()
        seconds = time.monotonic() - began
        connection.execute("DROP TABLE bare_scores, bare_labels")
        connection.commit()
        connection.execute("CHECKPOINT")
    return seconds


def seconds_to_webhook(bench, project, clock):
    """A day of applicants with a shifted feature, then one event of the next day, which closes the period."""
    day = clock.replace(hour=0, minute=0, second=0) + timedelta(days=40)
    applicants = score_events(simulate_book(bench.scenario).take(slice(bench.scenario.loans_per_year // 365)), FIELDS)
    scores = [event | {"id": f"new-{event['id']}", "scored_at": day.isoformat()} for event in applicants]
    scores = shifted(scores, "income")
    with Receiver() as receiver, closing(KafkaProducer(bootstrap_servers=bench.servers)) as producer:
        project.run("subscriptions", "add", receiver.url, "--match=signal=psi", "--match=variable=income")
        produce(producer, topic("live", "scores"), scores)
        eventually(lambda: project.value("SELECT computed_to = %s FROM models", day), "the day's applicants")
        began = time.monotonic()
        produce(
            producer,
            topic("live", "scores"),
            [scores[0] | {"id": "closer", "scored_at": (day + timedelta(days=1)).isoformat()}],
        )
        eventually(receiver.heard, "the alert")
        return time.monotonic() - began


def measure(bench):
    with bench.project("live", bench.scenario) as project:
        with Pool(2) as pool:
            pool.starmap(fill, [(bench.servers, bench.scenario, feed) for feed in COLUMNS])
        book = bench.book(bench.scenario)
        events, clock = 2 * book.loans, book.newest_event
        with Pool(1) as pool:
            bare = events / pool.apply(bare_loop, [bench.servers, project.url, events])
        started, daemon = time.time(), project.start_daemon()
        serving, monitoring, reading = (logged_at(daemon, text) for text in ("serving HTTP", "monitoring", "reading"))
        read = wait_for(project, daemon, "SELECT FROM coverwatch.offsets HAVING sum(next_offset) = %s", events)
        done = wait_until_computed(project, daemon, clock)
        assert project.value("SELECT sum(n) FROM coverage WHERE segment = 'all'") > 0.95 * book.loans
        for title, began, target in (
            ("from starting `coverwatch run`", started, 0.7),
            ("without start-up", reading, 1.0),
        ):
            ours = events / (done - began)
            yield row(
                f"Events a second from Kafka to judged cohorts, {events:,} events, {title}",
                f"{ours:,.0f}",
                f"a bare loop {bare:,.0f}: {ours / bare:.2f} of it",
                target,
                ours >= target * bare,
            )
        stages = {
            "until it serves HTTP": serving - started,
            "to migrate and store the reference": monitoring - serving,
            "to join the group": reading - monitoring,
            "to ingest": read - reading,
            "to compute": done - read,
        }
        yield row("Where its time went", ", ".join(f"{seconds:.1f} s {stage}" for stage, seconds in stages.items()))
        yield row("The daemon's peak memory meanwhile", f"{peak_megabytes(daemon.process.pid):.0f} MB")

        latency = seconds_to_webhook(bench, project, clock)
        yield row("From the event that closes a period to the webhook", f"{latency:.1f} s", "", "5 s", latency < 5)
        daemon.stop()

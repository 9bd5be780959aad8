"""How long a new period's alert takes, while a correction a second keeps three years of figures being restated."""

import random
import threading
import time
from collections import defaultdict
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import datetime

from kafka import KafkaProducer

from coverwatch.simulation.events import label_events, produce, score_events, write_csv
from coverwatch.simulation.portfolio import simulate_book
from tests.benchmarks.speed.bench import FIELDS, command, row, topic
from tests.support.books import START, day, label, on
from tests.support.servers.receiver import Receiver
from tests.support.waiting import eventually

DAYS = 4 * 365  # of which three years have matured
CLOSES = 5
_SWEEPING = "SELECT sweep IS NOT NULL FROM coverwatch.models"


def write_history(path, events, field):
    """Write the events of the first `DAYS` days to a file, and return the later ones by day."""
    later = defaultdict(list)

    def history():
        for event in events:
            if (number := (datetime.fromisoformat(event[field]) - START).days) < DAYS:
                yield event
            else:
                later[number].append(event)

    write_csv(path, history())
    return later


@contextmanager
def corrections(producer, loans):
    """Turn one of the good loans into a default every second."""
    stop = threading.Event()

    def trickle():
        began = time.monotonic()
        for number, loan in enumerate(loans):
            if stop.wait(began + number - time.monotonic()):
                return
            produce(producer, topic("trickle", "labels"), [label(loan, 1, DAYS)])

    thread = threading.Thread(target=trickle)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def seconds_to_webhook(project, producer, number, variable, scores, labels):
    """A day whose first half lacks a variable, then one event of the next day, which closes the period."""
    half = len(scores[number]) // 2  # the latest scores are in order, so nothing is raised before the close
    with Receiver() as receiver:
        project.run("subscriptions", "add", receiver.url, "--match=signal=data_quality", f"--match=variable={variable}")
        produce(producer, topic("trickle", "labels"), labels[number])
        produce(
            producer,
            topic("trickle", "scores"),
            [event | {variable: None} for event in scores[number][:half]] + scores[number][half:],
        )
        newest = scores[number][-1]["scored_at"]
        eventually(lambda: project.value("SELECT computed_to >= %s FROM models", newest), "the day's applicants")
        eventually(lambda: project.value(_SWEEPING), "a sweep", seconds=900)
        assert not receiver.heard()
        began = time.monotonic()
        produce(producer, topic("trickle", "scores"), scores[number + 1][:1])
        eventually(receiver.heard, "the alert")
        seconds = time.monotonic() - began
        assert datetime.fromisoformat(receiver.heard()[0]["fired_at"]) == day(number + 1)
    return seconds


def measure(bench):
    scenario = replace(bench.scenario, days=DAYS + CLOSES + 1, loans_per_year=bench.scenario.loans_per_year // 4)
    loans = simulate_book(scenario)
    with (
        bench.project("trickle", scenario) as project,
        closing(KafkaProducer(bootstrap_servers=bench.servers)) as producer,
    ):
        files = project.folder / "scores.csv", project.folder / "labels.csv"
        scores = write_history(files[0], score_events(loans, FIELDS), "scored_at")
        labels = write_history(files[1], label_events(loans, 365, until=scenario.at(scenario.days)), "observed_at")
        command(project, "replay", "--scores", files[0], "--labels", files[1], "--as-of", on(DAYS))
        query = "SELECT loan_id FROM coverwatch.labels WHERE NOT is_default ORDER BY 1"
        good = [found["loan_id"] for found in project.rows(query)]

        daemon = project.start_daemon()
        daemon.wait_for_log("reading")
        # The oldest comes first, so that even the first sweep covers the three years.
        with corrections(producer, [good[0], *random.Random(1).sample(good[1:], 3600)]):
            seconds = [
                seconds_to_webhook(project, producer, DAYS + number, variable, scores, labels)
                for number, variable in enumerate(scenario.features[:CLOSES])
            ]
        daemon.stop()
    yield row(
        f"A period's close to the webhook, under a correction a second, at {scenario.loans_per_year:,} loans a year",
        f"{max(seconds):.1f} s at worst ({', '.join(f'{each:.1f}' for each in seconds)})",
        target="10 s",
        met=max(seconds) < 10,
    )

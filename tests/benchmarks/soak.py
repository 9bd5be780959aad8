"""Faults and operators' actions drawn from a seed, on three workers; then a comparison with a clean replay."""

import argparse
import random
import shutil
import signal
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from pathlib import Path

from coverwatch.simulation.events import produce
from coverwatch.simulation.portfolio import Drift
from tests.benchmarks.schedules import COUNT, run_schedules
from tests.benchmarks.soak_stream import OperatedStream
from tests.support.books import simulated_book
from tests.support.project import Project
from tests.support.servers.broker import Broker, add_partitions, create_topic
from tests.support.servers.postgres import Postgres
from tests.support.servers.receiver import Receiver
from tests.support.stream import commit_between_aborts
from tests.support.waiting import eventually

WEEKS_A_MINUTE = 12
# Every sweep of so small a book is short enough to wait for. These workers go on beside it, as in a large one.
AS_IF_LARGE = """
from coverwatch.cli import main
from coverwatch_streaming.processing import pacing
pacing.SHORT_PERIODS = 2
main()
"""
# Each has every figure restated.
CHANGES = ({"features": ["utilisation", "purpose", "gender"]}, {"min_labelled": 0.8}, {"fairness_window": "60d"})

_DAYS_LATER = """
    UPDATE coverwatch.notifications SET trying_since = trying_since - interval '5 days', next_attempt_at = now()
    WHERE state = 'pending'
"""


def declare(stream, project, url, **changes):
    """Write the settings file, with the subscription in it."""
    topics = {f"{feed}_topic": topic for feed, topic in stream.topics.items()}
    top = {"subscriptions": {"risk": {"url": url}}}
    stream.book.configure(project, kafka=stream.servers, top=top, diagnose_incidents=False, **topics, **changes)


class Faults:
    """Each public method is one fault. Most send a week of events while it lasts."""

    def __init__(self, chance, stream, postgres, broker):
        self._chance, self._stream, self._postgres, self._broker = chance, stream, postgres, broker
        self._workers = [self._start_worker(stream.project) for _ in range(3)]
        self._database, self._dump = stream.project.value("SELECT current_database()"), stream.project.folder / "dump"
        stream.send(8)
        stream.settle()
        self._back_up()

    def worker_killed(self):
        self._send()
        time.sleep(self._chance.random())
        self._replace_worker(lambda worker: worker.kill())

    def worker_stopped(self):
        self._send()
        self._replace_worker(lambda worker: worker.stop())

    def worker_frozen(self):
        worker = self._chance.choice(self._workers)
        self._send()
        time.sleep(self._chance.random())
        worker.process.send_signal(signal.SIGSTOP)
        self._send()
        time.sleep(self._chance.uniform(1, 12))
        worker.process.send_signal(signal.SIGCONT)

    def postgres_crashed(self):
        self._send()
        time.sleep(self._chance.random())
        self._postgres.stop()
        self._send()
        time.sleep(self._chance.uniform(0, 5))
        self._postgres.start()

    def database_restored(self):
        # A notification still in the outbox would be lost with the database; docs/how-to/back-up.md says so.
        self._send()
        self._stream.settle()
        self._stream.wait_for_outbox()
        self._postgres.restore(self._database, self._dump)
        self._stream.settle()
        self._back_up()

    def broker_restarted(self):
        self._send()
        self._broker.stop()
        time.sleep(self._chance.uniform(0, 5))
        self._broker.start()

    def partitions_added(self):
        add_partitions(self._stream.servers, self._chance.choice(sorted(self._stream.topics.values())), 1)
        self._send()

    def events_duplicated(self):
        self._send(lambda producer, topic, events: produce(producer, topic, events + events[::2]))

    def transaction_aborted(self):
        self._send(commit_between_aborts, transactional_id="soak")

    def receiver_refusing(self):
        self._stream.receiver.status = 503
        self._send()
        time.sleep(self._chance.uniform(1, 5))
        self._stream.receiver.status = 200

    def _send(self, send=produce, **options):
        self._stream.send(
            1, send, compression_type=self._chance.choice([None, "gzip", "snappy", "lz4", "zstd"]), **options
        )

    def _back_up(self):
        self._postgres.dump(self._database, self._dump)

    def _start_worker(self, project):
        return project.start_daemon(program=["-c", AS_IF_LARGE])

    def _replace_worker(self, end, project=None):
        worker = self._workers.pop(self._chance.randrange(len(self._workers)))
        worker.wait_for_log("serving HTTP")
        assert worker.process.poll() is None, f"a worker ended by itself:\n{worker.log}"
        end(worker)
        self._workers.append(self._start_worker(project or self._stream.project))


class FaultsAndActions(Faults):
    """Adds what an operator does. What only the database holds is backed up, since a restore would lose it."""

    def __init__(self, chance, stream, postgres, broker, elsewhere, wrong_receiver):
        super().__init__(chance, stream, postgres, broker)
        self._project, self._elsewhere, self._wrong_receiver = stream.project, elsewhere, wrong_receiver
        self._tried, self._corrected, self._strays = [], set(), 0
        self.failed = 0  # notifications

    def settings_changed_and_changed_back(self):
        """A rolling restart to another file, in which a worker with the old one starts too; then going back."""
        change = self._chance.choice(CHANGES)
        ((key, value),) = change.items()

        def is_changed():
            return self._project.value("SELECT settings -> %s FROM models", key) == value

        declare(self._stream, self._elsewhere, self._stream.receiver.url, **change)
        if change in self._tried:  # it is then an outdated file
            self._elsewhere.run("apply")
        self._tried.append(change)
        self._replace_worker(lambda worker: worker.stop(), self._elsewhere)
        eventually(is_changed, "the new settings")
        self._send()
        self._replace_worker(lambda worker: worker.kill())
        self._workers[-1].wait_for_log("monitoring m")
        self._send()
        assert is_changed()
        self._project.run("apply")
        assert not is_changed()
        self._back_up()

    def stray_times(self):
        if (number := self._strays) < 20:  # more would be a book of their own
            self._strays += 1
            score = self._stream.sent["scores"][0] | {"id": f"old-{number}", "scored_at": "1999-03-01T00:00:00Z"}
            self._stream.send_extra("scores", [score])
            label = {"id": f"test-{number}", "default": 1, "observed_at": datetime.now(UTC).isoformat()}
            self._stream.send_extra("labels", [label])
        self._send()

    def corrections_trickling(self):
        """Outcomes are turned round, a few a second, until two new weeks have been computed meanwhile."""
        for _ in range(2):
            observed_at = self._stream.clock
            self._send()

            def corrected_and_computed(observed_at=observed_at):
                old = self._old_label()
                self._corrected.add(old["id"])
                self._stream.send_extra("labels", [old | {"default": 1 - old["default"], "observed_at": observed_at}])
                time.sleep(0.3)
                return self._project.value("SELECT computed_to >= %s FROM models", self._stream.clock)

            eventually(corrected_and_computed, "a new week under a trickle of corrections")

    def applicants_erased(self):
        self._send()
        loans = {self._old_label()["id"] for _ in range(3)} | {f"test-{self._chance.randrange(self._strays + 1) - 1}"}
        self._project.run("erase", *sorted(loans))
        self._stream.erased |= loans
        self._back_up()

    def url_broken_and_mended(self):
        """The settings name a receiver that refuses everything, for so long that the notifications fail."""
        declare(self._stream, self._project, self._wrong_receiver.url)
        self._project.run("apply")
        waiting = "SELECT count(*) FROM notifications WHERE state = 'pending'"
        for _ in range(6):  # most weeks bring no news
            self._send()
            self._stream.settle()
            time.sleep(1)
            if self._project.value(waiting):
                break

        def all_have_failed():
            self._project.rows(_DAYS_LATER)
            return not self._project.value(waiting)

        eventually(all_have_failed, "the notifications to fail")
        self.failed += self._project.value("SELECT count(*) FROM notifications WHERE state = 'failed'")
        declare(self._stream, self._project, self._stream.receiver.url)
        self._project.run("apply")
        self._back_up()

    def incident_acknowledged(self):
        self._send()
        self._stream.settle()
        if firing := [row["id"] for row in self._project.rows("SELECT id FROM incidents WHERE state = 'firing'")]:
            number = self._chance.choice(sorted(firing))
            if self._project.attempt("acknowledge", "--incident", number).status == 0:  # it may just have resolved
                self._stream.acknowledged.add(number)
                self._back_up()

    def _old_label(self):
        """A label from before the latest weeks, as often of a default as not."""
        outcome, used = self._chance.randrange(2), self._corrected | self._stream.erased
        labels = self._stream.sent["labels"]
        old = labels[: len(labels) * 9 // 10]
        return self._chance.choice([one for one in old if one["default"] == outcome and one["id"] not in used])


def soak(minutes, seed, without, folder, stack):
    weeks = 26 + int(minutes * WEEKS_A_MINUTE)
    # A quarter of trouble in every year, so that alerts keep firing and resolving.
    drifts = tuple(Drift(day, 4, 0, until_day=day + 91, utilisation_shift=1) for day in range(56, 7 * weeks, 364))
    book = simulated_book(seed=seed, days=7 * weeks, loans_per_year=40_000, drifts=drifts)
    postgres, broker = stack.enter_context(Postgres()), stack.enter_context(Broker(folder / "kafka"))
    live, clean = (
        stack.enter_context(closing(Project(folder / name, postgres.url(postgres.create_database()))))
        for name in ("live", "clean")
    )
    elsewhere = stack.enter_context(closing(Project(folder / "elsewhere", live.url)))
    elsewhere.group, topics = live.group, {"scores": "scores", "labels": "labels"}
    for topic in topics.values():
        create_topic(broker.bootstrap_servers, topic, 3)
    receiver, wrong_receiver = stack.enter_context(Receiver()), stack.enter_context(Receiver())
    wrong_receiver.status = 404
    stream = OperatedStream(book, live, receiver, broker.bootstrap_servers, topics)
    declare(stream, live, receiver.url)

    chance, done, deck = random.Random(seed), Counter(), []
    faults, began = FaultsAndActions(chance, stream, postgres, broker, elsewhere, wrong_receiver), time.monotonic()
    names = [name for name in dir(FaultsAndActions) if not name.startswith("_") and name not in without]
    while (elapsed := time.monotonic() - began) < minutes * 60:
        deck = deck or chance.sample(names, len(names))  # so that a short run has every kind
        name = deck.pop()
        print(f"{elapsed:6.0f} s  {name}", flush=True)
        getattr(faults, name)()
        done[name] += 1
        time.sleep(chance.uniform(0, 3))
    withdrawn = stream.finish(clean, restored=done["database_restored"])
    assert not [daemon.log for daemon in live.daemons + elsewhere.daemons if "Traceback" in daemon.log]
    print(f"\nSeed {seed}, {minutes:g} minutes, {book.events:,} events, {done.total()} draws: {dict(done)}")
    sweeps = live.value("SELECT count(*) FROM restatements")
    failed = faults.failed
    print(f"{len(stream.extra['labels'])} corrections and stray labels, {sweeps} sweeps, {failed} messages failed.")
    counts = f"{len(clean.incidents())} incidents and {len(clean.alerts())} alerts"
    print(f"Every figure and incident equals a clean replay's. {counts}, none lost and none raised twice.")
    print(f"{len(stream.acknowledged)} acknowledgements kept. {withdrawn} more incidents were withdrawn.")
    for daemon in live.daemons + elsewhere.daemons:
        daemon.kill()
    assert not run_schedules(postgres, broker.bootstrap_servers, folder, range((seed - 1) * COUNT, seed * COUNT))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--without", nargs="*", default=(), help="draws to leave out, such as database_restored")
    arguments, folder = parser.parse_args(), Path(tempfile.mkdtemp(prefix="coverwatch-soak-"))
    print(f"If it fails, the workers' logs stay in {folder}")
    with ExitStack() as stack:
        soak(arguments.minutes, arguments.seed, arguments.without, folder, stack)
    shutil.rmtree(folder)

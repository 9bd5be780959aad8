"""Seeded schedules of incidents and failing receivers, each checked against the rule of delivery."""

import argparse
import logging
import os
import sys
import tempfile
import time
import uuid
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

from coverwatch_storage.db.connection import Database
from coverwatch_storage.db.migrate import migrate
from tests.support.schedules.schedule import Schedule, rig
from tests.support.servers.broker import ADDRESS_VARIABLE, Broker, create_topic, delete_topic
from tests.support.servers.postgres import Postgres

COUNT = 1000
# The release has a `tests` of its own, which must not be the one that is found.
_UNDER_RELEASE = """
import sys
sys.path.insert(0, sys.argv.pop(1))
from tests.benchmarks.schedules import main
main()
"""


def run_schedules(postgres, kafka, folder, seeds):
    """Run them in a database of their own, print what they did, and return how many broke the rule."""
    url, topic = postgres.url(postgres.create_database()), f"schedules-{uuid.uuid4().hex[:8]}"
    with closing(Database(url)) as database:
        migrate(database)
    logging.disable(logging.WARNING)  # each failed delivery is logged
    failed, kinds, began = 0, Counter(), time.process_time()
    with ExitStack() as stack:
        create_topic(kafka, topic, 1)
        stack.callback(delete_topic, kafka, topic)
        shared = stack.enter_context(rig(url, kafka, topic, folder))
        for seed in seeds:
            schedule = Schedule(shared, seed)
            if breaches := schedule.run():
                failed += 1
                kinds.update({f"{channel}: {kind}" for channel, kind, _ in breaches})
                if failed <= 10:
                    print(f"Seed {seed}: {'; '.join(schedule.story)}", *breaches, sep="\n  ", flush=True)
    seconds = (time.process_time() - began) / len(seeds)
    print(f"{len(seeds):,} schedules, at {seconds:.2f} s of this process's CPU each: {dict(shared.counts)}")
    print(f"{failed:,} broke the rule of delivery.", dict(sorted(kinds.items())) or "")
    return failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=COUNT)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--release", help="run them on the code of this commit, and only report")
    parser.add_argument("--only-report", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.release:
        from tests.support.releases import run_released

        options = "--count", arguments.count, "--first", arguments.first, "--only-report"
        print(run_released(arguments.release, _UNDER_RELEASE, Path(__file__).parents[2], *options), end="")
        return
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="coverwatch-schedules-")))
        kafka = os.environ.get(ADDRESS_VARIABLE) or stack.enter_context(Broker(folder / "kafka")).bootstrap_servers
        seeds = range(arguments.first, arguments.first + arguments.count)
        failed = run_schedules(stack.enter_context(Postgres(in_memory=True)), kafka, folder, seeds)
    sys.exit(bool(failed) and not arguments.only_report)


if __name__ == "__main__":
    main()

"""The detection benchmark: python -m tests.benchmarks.detection [OPTION...] [PART...]"""

import argparse
import importlib
import itertools
import os
import random
import time
from contextlib import contextmanager
from multiprocessing import Pool

from tests.benchmarks.detection.plan import SEEDS, NoRowsError, Plan
from tests.benchmarks.tables import markdown

PARTS = (
    "catalogue",
    "outcomes",
    "groups",
    "overlaps",
    "lives",
    "healthy",
    "cycles",
    "effects",
    "remedies",
    "proofs",
    "projections",
    "panels",
    "false_alerts",
    "yardstick",
    "delays",
    "episodes",
    "coverage",
    "label_coverage",
)
ON_REQUEST = ("rivals", "rivals_books")
WITH_NAMED_ROWS = (
    "catalogue",
    "outcomes",
    "groups",
    "overlaps",
    "lives",
    "healthy",
    "cycles",
    "effects",
    "remedies",
    "projections",
    "rivals_books",
)


def parsed_arguments():
    parser, known = argparse.ArgumentParser(description=__doc__), ", ".join(PARTS + ON_REQUEST)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"any of {known}")
    parser.add_argument("--seed", type=int, default=random.choice(SEEDS), help="repeats a run; random by default")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of books")
    parser.add_argument("--rows", default="", help=f"a regular expression, for {', '.join(WITH_NAMED_ROWS)}")
    parser.add_argument("--quick", action="store_true", help="catalogue, outcomes and groups measure only the delays")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="the number of processes")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {*PARTS, *ON_REQUEST}:
        parser.error(f"no part is named {', '.join(sorted(unknown))}: choose from {known}")
    if arguments.rows and not set(arguments.parts) <= set(WITH_NAMED_ROWS):
        parser.error(f"--rows works only with the parts {', '.join(WITH_NAMED_ROWS)}")
    if arguments.seed not in SEEDS:
        parser.error(f"--seed must be from {SEEDS[0]} to {SEEDS[-1]}")
    return arguments


@contextmanager
def workers(jobs):
    if jobs == 1:
        yield lambda job, cases: list(itertools.starmap(job, cases))
    else:
        with Pool(jobs) as pool:
            yield lambda job, cases: pool.starmap(job, cases, 1)


def main():
    arguments = parsed_arguments()
    print(f"Seed {arguments.seed}. To draw the same books again, add --seed {arguments.seed}.\n", flush=True)
    with workers(arguments.jobs) as each:
        plan = Plan(arguments.seed, each, arguments.scale, arguments.rows, arguments.quick)
        for name in arguments.parts:
            began = time.monotonic()
            part = importlib.import_module(f"tests.benchmarks.detection.{name}")
            print(f"## {part.__doc__}\n", flush=True)
            try:
                rows, summary, met = part.report(plan)
            except NoRowsError as error:
                print(error, end="\n\n")
                continue
            verdict = "" if met is None else f" Target {'met' if met else 'MISSED'}."
            print(f"{markdown(rows)}\n\n{summary}.{verdict} ({time.monotonic() - began:.0f} s)\n", flush=True)


if __name__ == "__main__":
    main()

"""The speed benchmark, for Linux: python -m tests.benchmarks.speed [--scale S] [PART...]

It starts a Kafka broker for the parts that need one, unless COVERWATCH_TEST_KAFKA names one.
"""

import argparse
import importlib
import os
import random
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from coverwatch_storage.db.embedded import embedded_postgres
from tests.benchmarks.speed.bench import Bench
from tests.benchmarks.tables import markdown

# The first three give the ratios for loading history.
PARTS = ("replay", "kafka_path", "segments", "workers", "kernels", "scale", "restatement", "trickle", "pages", "panel")
PARTS += ("idle", "nightly")
ONLY_BY_NAME = ("random_ids", "largest", "first_start", "sources", "client")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(PARTS)}, which are the default, and {', '.join(ONLY_BY_NAME)}"
    )
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="of the books; random by default")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of loans a day")
    parser.add_argument("--days", type=int, default=365, help="the days over which the book's loans are made")
    parser.add_argument(
        "--times", type=int, help="the books in `scale`, `sources`, `nightly`, `random_ids` (10) and `largest` (30)"
    )
    parser.add_argument("--models", type=int, help="the models in `workers` (4) and `idle` (100)")
    parser.add_argument("--accounts", type=int, default=20_000, help="the panel's accounts")
    parser.add_argument("--months", type=int, default=24, help="the panel's months")
    parser.add_argument("--no-twin", action="store_true", help="leave out the model that the panel is compared with")
    options, rows = parser.parse_args(), []
    if unknown := set(options.parts) - {*PARTS, *ONLY_BY_NAME}:
        parser.error(f"there is no part {min(unknown)!r}: --help lists them")

    print(f"Seed {options.seed}.", file=sys.stderr)
    # An installed Coverwatch has its bytecode, and after its first run its kernels. `first_start` lacks the kernels.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    subprocess.run([sys.executable, "-m", "tests.support.precompile"], check=True)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="coverwatch-bench-")))
        bench = Bench(stack, folder, stack.enter_context(embedded_postgres(folder / "data")), options)
        for part in options.parts or PARTS:
            for row in importlib.import_module(f"tests.benchmarks.speed.{part}").measure(bench):
                print(" | ".join(row.values()), file=sys.stderr, flush=True)
                rows.append(row)
    print(markdown(rows))

"""`replay` from CSV files to judged cohorts, beside a plain COPY of the same files."""

import time

import psycopg

from tests.benchmarks.speed.bench import BOOK, measured, row

_FEATURES = ", ".join(f"{name} {'text' if name == 'purpose' else 'float8'}" for name in BOOK.features)
TABLES = {
    "scores": f"scored_at timestamptz, pd float8, accepted boolean, region text, product text, {_FEATURES}",
    "labels": "is_default boolean, observed_at timestamptz",
}


def plain_copy(bench, files):
    """Return the seconds to COPY the files into typed tables that have a primary key and no other index."""
    with bench.bare_project("plain") as project, psycopg.connect(project.url, autocommit=True) as connection:
        began = time.monotonic()
        for (feed, columns), path in zip(TABLES.items(), files[1::2], strict=True):
            connection.execute(f"CREATE TABLE {feed} (id text PRIMARY KEY, {columns})")
            with path.open("rb") as file, connection.cursor().copy(f"COPY {feed} FROM STDIN CSV HEADER") as copy:
                while block := file.read(2**20):
                    copy.write(block)
        return time.monotonic() - began


def measure(bench):
    """`replay` is timed from outside on an empty database, so start-up, migrations and the reference are included."""
    with bench.offline_project("history", bench.scenario) as project:
        book = bench.book(bench.scenario)
        files = book.write(project.folder)
        before = plain_copy(bench, files)
        ours = measured(project, "replay", *files)
        assert project.value("SELECT sum(n) FROM coverage WHERE segment = 'all'") > 0.95 * book.loans
        idle = measured(project, "replay")
        after = plain_copy(bench, files)
    ratio = 2 * ours.seconds / (before + after)
    yield row(
        f"`replay` from CSV to judged cohorts, {book.loans:,} loans",
        f"{ours.seconds:.1f} s ({ours.cpu_seconds:.0f} s of CPU, {ours.megabytes:.0f} MB)",
        f"a plain `COPY`, {before:.1f} s before and {after:.1f} s after: {ratio:.2f} times",
        "3.5",
        ratio <= 3.5,
    )
    yield row("`replay` again, with nothing to load or compute", f"{idle.seconds:.1f} s")

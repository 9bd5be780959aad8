"""A table of scores in Postgres, read by the daemon, beside `replay` of the same scores from CSV."""

import time

import psycopg

from tests.benchmarks.speed.bench import SETTINGS, command, peak_megabytes, row, wait_for
from tests.benchmarks.speed.replay import TABLES

_COMPUTED = """
    SELECT FROM coverwatch.models m JOIN coverwatch.sources s ON s.model_id = m.id
    WHERE s.is_complete AND computed_to >= (SELECT max(scored_at) - interval '1 day' FROM coverwatch.scores)
"""


def measure(bench):
    """Both are timed from outside, from an empty database until the figures are computed."""
    times, book = bench.options.times or 10, bench.book(bench.scenario)
    with bench.bare_project("lender") as lender, psycopg.connect(lender.url, autocommit=True) as connection:
        files = book.write(lender.folder, times)[: 2 * times]
        connection.execute(f"CREATE UNLOGGED TABLE scores (id text, {TABLES['scores']}, number bigserial PRIMARY KEY)")
        for path in files[1::2]:
            with path.open("rb") as file:
                columns = file.readline().decode().strip()
                with connection.cursor().copy(f"COPY scores ({columns}) FROM STDIN CSV") as copy:
                    while block := file.read(2**20):
                        copy.write(block)
        connection.execute("VACUUM ANALYZE scores")
        with bench.offline_project("replayed", bench.scenario) as project:
            replay_seconds, replay_peak = command(project, "replay", *files)
        with bench.offline_project("polled", bench.scenario) as project:
            source = {"url": lender.url, "query": "select * from scores", "cursor": "number"}
            project.configure(**SETTINGS, diagnose_incidents=False, sources={"scores": source})
            began, daemon = time.time(), project.start_daemon()
            daemon.wait_for_log("monitoring m")
            peaks, loans = [], times * book.loans
            for share in (0.1, 1):
                wait_for(project, daemon, "SELECT FROM coverwatch.feeds WHERE end_total >= %s", int(share * loans))
                peaks.append(peak_megabytes(daemon.process.pid))
            seconds = wait_for(project, daemon, _COMPUTED) - began
            assert project.value("SELECT count(*) FROM coverwatch.scores") == loans
    yield row(
        f"A table of {loans:,} scores to figures, from starting `coverwatch run`",
        f"{seconds:.0f} s; {peaks[0]:.0f} MB after a tenth of the rows, and {peaks[1]:.0f} MB after all",
        f"`replay` from CSV, {replay_seconds:.0f} s in {replay_peak:.0f} MB: "
        f"{replay_seconds / seconds:.2f} of its rate",
        "0.5",
        replay_seconds / seconds >= 0.5,
    )

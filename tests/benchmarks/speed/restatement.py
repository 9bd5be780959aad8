"""What late events cost, on four years of loans of which three have matured."""

from dataclasses import replace

from tests.benchmarks.speed.bench import command, row
from tests.support.books import label, on, score

DAYS = 4 * 365


def measure(bench):
    scenario = replace(bench.scenario, days=DAYS, loans_per_year=bench.scenario.loans_per_year // 4)
    book = bench.book(scenario)
    loans = book.loans
    with bench.offline_project("late", scenario) as project:
        until = ("--as-of", on(DAYS))
        command(project, "replay", *book.write(project.folder), *until)

        def seconds(feed, events):
            command(project, "replay", f"--{feed}", project.write("late.jsonl", events), *until)
            query = "SELECT extract(epoch FROM finished_at - started_at) FROM restatements ORDER BY started_at DESC"
            return f"{project.value(query):.1f} s"

        size = f"{scenario.loans_per_year:,} loans a year"
        yield row(f"Restating a year after a late score, at {size}", seconds("scores", [score("late", DAYS - 365)]))
        corrections = [label(f"L{number:09}", 1, DAYS - 1) for number in range(0, 3 * loans // 4, 3 * loans // 400 + 1)]
        yield row(
            f"Taking in {len(corrections)} corrections spread over three years, at {size}",
            seconds("labels", corrections),
        )

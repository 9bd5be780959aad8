"""What late events cost, on four years of loans of which three have matured."""

from contextlib import contextmanager
from dataclasses import replace

from tests.benchmarks.speed.bench import command, row
from tests.support.books import day, label, on

DAYS = 4 * 365


@contextmanager
def restating(bench, name, loans_per_year):
    """Yield the project, and a function that replays late events and returns the seconds of their restatement."""
    scenario = replace(bench.scenario, days=DAYS, loans_per_year=loans_per_year)
    book, until = bench.book(scenario), ("--as-of", on(DAYS))
    with bench.offline_project(name, scenario) as project:
        command(project, "replay", *book.write(project.folder), *until)

        def seconds(feed, events):
            command(project, "replay", f"--{feed}", project.write("late.jsonl", events), *until)
            query = "SELECT extract(epoch FROM finished_at - started_at) FROM restatements ORDER BY started_at DESC"
            return float(project.value(query))

        yield project, seconds


def correction(project):
    """Return a label by which one of the first good loans defaulted just within its horizon, three years ago."""
    loan = project.value("SELECT id FROM loans WHERE outcome = 0 AND scored_at < %s", day(2))
    return label(loan, 1, 364)


def measure(bench):
    yearly = bench.scenario.loans_per_year // 4
    # With so few loans, reading and summing them costs next to nothing. What is left is the signals' work at each step.
    with restating(bench, "thin", yearly // 25) as (project, seconds):
        thin = seconds("labels", [correction(project)]) / 3
    with restating(bench, "late", yearly) as (project, seconds):
        size, ours = f"{yearly:,} loans a year", seconds("labels", [correction(project)]) / 3
        beside = f"at {yearly // 25:,}, {thin:.1f} s"
        yield row(
            f"One corrected label three years back, at {size}", f"{ours:.1f} s a year", beside, "1.6 s", ours <= 1.6
        )
        corrections = [label(f"L{number:09}", 1, DAYS - 1) for number in range(0, 3 * yearly, 3 * yearly // 100 + 1)]
        spread = seconds("labels", corrections)
        yield row(f"Taking in {len(corrections)} corrections spread over three years, at {size}", f"{spread:.1f} s")

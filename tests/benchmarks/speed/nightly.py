"""`replay` of one day's files onto two years of history, in a large book and in one of a hundredth of its size."""

from dataclasses import replace
from itertools import islice
from statistics import median

from coverwatch_monitor.times import BEGINNING, to_datetime
from tests.benchmarks.speed.bench import command, row

DAYS, NIGHTS = 730, 3


def nightly_seconds(bench, name, loans_per_year, shares):
    """Return the loans in the book, and for each share of a day's events the median seconds to replay it."""
    scenario = replace(bench.scenario, days=DAYS, loans_per_year=loans_per_year)
    book, days = bench.book(scenario), iter(range(DAYS - NIGHTS * len(shares), DAYS))
    with bench.offline_project(name, scenario) as project:

        def replay(start, end):
            return command(project, "replay", *book.write(project.folder, span=(start, end)))[0]

        replay(BEGINNING, scenario.at(DAYS - NIGHTS * len(shares)))
        seconds = [
            median(replay(scenario.at(day), scenario.at(day + share)) for day in islice(days, NIGHTS))
            for share in shares
        ]
        assert project.value("SELECT computed_to FROM models") == to_datetime(scenario.at(DAYS))
    return book.loans, *seconds


def measure(bench):
    yearly = bench.scenario.loans_per_year * (bench.options.times or 10) // 2
    many, whole_day, same_size = nightly_seconds(bench, "large", yearly, (1, 0.01))
    few, small = nightly_seconds(bench, "small", yearly // 100, (1,))
    for files, seconds in ((f"{yearly // 100 // 365:,}", same_size), (f"{yearly // 365:,}", whole_day)):
        beside = f"{yearly // 100 // 365:,} onto {few:,}, {small:.1f} s: {seconds / small:.2f} times"
        title = f"`replay` of a day with {files} scores and as many labels, onto {many:,} loans"
        yield row(title, f"{seconds:.1f} s", beside, "1.5", seconds <= 1.5 * small)

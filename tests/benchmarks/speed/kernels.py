"""The conformal kernels beside MAPIE, and PSI beside Evidently, each on one core and in memory."""

import subprocess
import time
from pathlib import Path

import numpy as np

from coverwatch.simulation.memory_source import MemoryLoanSource
from coverwatch.simulation.portfolio import simulate_book, simulate_reference
from coverwatch_monitor.data.cohort import Cohort
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.data.segments import Segments
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.coverage import OutcomeTracks
from coverwatch_monitor.tracks.stability import StabilityTrack
from tests.benchmarks.environments import EVIDENTLY, python_for, without_telemetry
from tests.benchmarks.speed.bench import row
from tests.support.simulations import settings_for

RIVALS = Path(__file__).parents[1] / "rivals"
MAPIE = ("mapie==1.6.0",)
SAMPLED_WINDOWS = 10


class Year:
    """The book cut into days, each with its loans' segments."""

    def __init__(self, scenario):
        self.settings, self.segments = settings_for(scenario, segments=("region", "product")), Segments()
        self.reference, self.book = simulate_reference(scenario), MemoryLoanSource(simulate_book(scenario))
        self.first = self.settings.calendar.index(scenario.at(0))
        self.reference_members = self.members(self.reference)
        days = [self.book.scored(scenario.at(day), scenario.at(day + 1)) for day in range(scenario.days)]
        self.days = [(self.first + day, loans, self.members(loans)) for day, loans in enumerate(days)]

    def members(self, loans):
        return self.segments.assign(loans, self.settings.families, self.settings.max_segments)


def updates_a_second(year):
    """An update takes one outcome of one segment through both tracks: two ACI steps, and the sketch."""
    settings, tracks = year.settings, OutcomeTracks(year.first, year.first)
    tracks.add_reference(settings, year.reference, year.reference_members)
    tracks.finish_learning(settings, year.segments, ResultRows())
    began = time.perf_counter()
    for period, loans, members in year.days:
        members = members.where(tracks.baseline.ready[members.segment])
        score = Cohort(loans, members, 0, settings.conformal).score
        p_values = tracks.baseline.p_values(members.segment, score[members.loan], loans.draw[members.loan])
        tracks.drift.update(members, p_values, settings.alpha, settings.gamma)
        tracks.serving.update(settings, period, members, score, loans.draw)
    return tracks.drift.steps.sum() / (time.perf_counter() - began)


def psi_seconds(year):
    began, track = time.perf_counter(), StabilityTrack.starting(year.settings, year.first)
    track.add_reference(year.settings, year.reference, year.members(year.reference))
    for period, loans, _ in year.days:
        track.close(EvaluationContext(year.settings, year.segments, period, ResultRows()), loans, year.members(loans))
    return time.perf_counter() - began


def save_windows(year, path):
    """Some of the year's 30-day windows, each of one segment, with that segment's reference."""

    def table(loans, segment):
        members = year.members(loans)
        columns = [loans.pd, *(loans.fields[name] for name in year.settings.features)]
        return np.column_stack(columns)[members.loan[members.segment == segment]]

    random, arrays, calendar = np.random.default_rng(0), {}, year.settings.calendar
    for number in range(SAMPLED_WINDOWS):
        period, segment = year.first + random.integers(len(year.days)), random.integers(len(year.segments))
        arrays[f"current{number}"] = table(year.book.scored(calendar.start(period - 29), calendar.end(period)), segment)
        arrays[f"reference{number}"] = table(year.reference, segment)
    np.savez(path, **arrays)


def rival(python, script, *arguments):
    return float(subprocess.check_output([python, RIVALS / script, *arguments], env=without_telemetry()).split()[-1])


def measure(bench):
    year = Year(bench.scenario)
    ours, theirs = max(updates_a_second(year) for _ in range(2)), rival(python_for("mapie", *MAPIE), "time_mapie.py")
    beside = f"MAPIE {theirs:,.0f}: {ours / theirs:,.0f} times"
    yield row("ACI and sketch updates a second", f"{ours:,.0f}", beside, "2,000", ours >= 2000 * theirs)

    save_windows(year, bench.folder / "windows.npz")
    ours, per_window = (
        min(psi_seconds(year) for _ in range(2)),
        rival(python_for("evidently", *EVIDENTLY), "time_evidently.py", bench.folder / "windows.npz"),
    )
    theirs = per_window * len(year.days) * len(year.segments)
    beside = f"Evidently {theirs:,.0f} s: {theirs / ours:,.0f} times"
    yield row(
        "Daily PSI for all segments and features over a year", f"{ours:.1f} s", beside, "100", theirs >= 100 * ours
    )

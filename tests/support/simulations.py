"""Running the engine on simulated books, without a database."""

from copy import copy, deepcopy
from dataclasses import dataclass

from coverwatch.simulation.memory_source import MemoryLoanSource
from coverwatch.simulation.portfolio import simulate_book, simulate_reference
from coverwatch_monitor.alerting.episodes import AlertChange, episodes_of, without_expected_silence
from coverwatch_monitor.alerting.incidents import group_into_incidents
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import BEGINNING, DAY


@dataclass(frozen=True)
class Alert:
    signal: str
    segment: str
    variable: str
    day: float
    message: str
    cause: str
    resolved_day: float | None = None


def settings_for(scenario, **overrides):
    segments = ("region",) if scenario.regions > 1 else ()
    given = {"horizon": f"{scenario.horizon_days}d", "segments": segments, "features": scenario.features}
    return ModelSettings(**given | overrides)


class Run:
    def __init__(self, scenario, loans=None, reference=None, later_references=(), source=None, **overrides):
        self.scenario = scenario
        self.settings = settings_for(scenario, **overrides)
        self.loans = simulate_book(scenario) if loans is None else loans
        first = Reference(BEGINNING, simulate_reference(scenario) if reference is None else reference)
        self.engine = Engine(self.settings, [first, *later_references])
        self.wait_days = self.settings.wait_micros / DAY
        self.figures = ResultRows()
        self._book = source or MemoryLoanSource(self.loans)

    def to_day(self, day):
        self.engine.advance(self._book, self.scenario.at(day), self.figures)
        return self

    def fork(self, loans):
        """Return a copy that goes on with other loans. They must be the same as these up to the day reached."""
        fork = copy(self)
        fork.engine, fork.figures = deepcopy((self.engine, self.figures))
        fork.loans, fork._book = loans, MemoryLoanSource(loans)
        return fork

    def to_maturity(self):
        return self.to_day(self.scenario.days + self.wait_days + 31)

    def day(self, at):
        return (at - self.scenario.at(0)) / DAY

    def rows(self, table, segment="all"):
        return [row for row in self.figures.records(table) if row["segment"] == segment]

    def episodes(self):
        changes = [AlertChange(*map(row.get, AlertChange._fields)) for row in self.figures.records("alert_changes")]
        closed = [rows.columns["at"] for rows in self.figures.tables.get("estimates", [])]
        return without_expected_silence(
            episodes_of(changes, self.settings), self.settings, max(closed, default=0), self.engine.position
        )

    def incidents(self):
        return group_into_incidents(self.episodes(), self.settings)

    def alerts(self, *signals, segment=None):
        alerts = [
            Alert(
                *episode.key[:3],
                self.day(episode.fired_at),
                episode.message,
                episode.reports[0].cause,
                episode.resolution and self.day(episode.resolved_at),
            )
            for episode in self.episodes()
        ]
        return [a for a in alerts if (not signals or a.signal in signals) and segment in (None, a.segment)]

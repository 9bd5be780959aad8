"""The signals of one model: publishing events to them, and keeping the list of their open alerts."""

import operator
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Literal

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Bools, Ints, padded
from coverwatch_monitor.data.acceptance import Acceptance, Accepted
from coverwatch_monitor.data.impact import AlertKey, Impact
from coverwatch_monitor.data.results import Columns, ResultRows
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.engine.life_cycle import LifeCycle
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.base import Signal, write_readings
from coverwatch_monitor.signals.events import (
    ArrearsReported,
    CohortMatured,
    DefaultsReported,
    PeriodClosed,
    PeriodEmpty,
    ReferenceOpened,
    StepEnded,
)
from coverwatch_monitor.signals.registry import SIGNALS
from coverwatch_monitor.times import DAY
from coverwatch_monitor.tracks.context import EvaluationContext

if TYPE_CHECKING:
    AnySignal = Signal
else:  # msgspec needs every class that a checkpoint can hold
    AnySignal = reduce(operator.or_, SIGNALS)

# A segment that has had no loans for this long, while the book has, is taken to be closed.
_IDLE_AFTER = 120 * DAY
_FEWEST_IDLE_PERIODS = 4
_LONGEST_PAUSE = 31 * DAY
_HOOKS = {
    ReferenceOpened: "on_reference",
    PeriodClosed: "on_period_closed",
    PeriodEmpty: "on_period_empty",
    DefaultsReported: "on_defaults_reported",
    ArrearsReported: "on_arrears_reported",
    CohortMatured: "on_cohort_matured",
    StepEnded: "on_step_ended",
}


class SignalSet(SavedState):
    """Every registered signal that suits the model, and the alerts that are open."""

    current: dict[str, AnySignal] = {}
    # The outcome signals of earlier references, by their first period. They still write their cohorts' figures.
    superseded: dict[int, dict[str, AnySignal]] = {}
    alerts: LifeCycle = field(default_factory=LifeCycle)
    # For each segment, the last period in which it had applicants, and its last cohort to be judged.
    last_seen: dict[Literal["applicants", "cohorts"], Ints] = {}

    @property
    def firing(self) -> list[AlertKey]:
        return list(self.alerts.open)

    def fill(self, settings: ModelSettings) -> list[Signal]:
        """Add a fresh one of each signal that is missing, and return those."""
        wanted = [kind for kind in SIGNALS if settings.has_pd or not kind.spec.needs_pd]
        fresh = {kind.spec.name: kind() for kind in wanted if kind.spec.name not in self.current}
        self.current = {kind.spec.name: (self.current | fresh)[kind.spec.name] for kind in wanted}
        return list(fresh.values())

    def reset(self, kinds: Collection[str], keep_as: int | None, out: ResultRows) -> None:
        """Remove the signals that a rebaseline of these kinds outdates, and resolve their alerts."""
        outdated = {name: signal for name, signal in self.current.items() if signal.spec.reset_on in kinds}
        if keep_as is not None:
            self.superseded[keep_as] = {name: old for name, old in outdated.items() if old.spec.reset_on == "outcomes"}
        for name in outdated:
            del self.current[name]
        self.alerts.end(out, "rebaselined", lambda key: key[0] in outdated)
        self.alerts.awaited = []

    def expire_idle(self, context: EvaluationContext, kind: Literal["applicants", "cohorts"], present: Ints) -> None:
        """Note the segments that have loans, and expire the alerts of those that have had none for months.

        Time counts only while the book goes on, so the end of a file leaves every alert as it is.
        """
        seen = self.last_seen.get(kind, np.zeros(0, np.int64))
        seen = self.last_seen[kind] = padded(seen, len(context.segments), context.period)
        # A pause of the whole book does not count against its segments.
        seen += max(0, context.period - seen[ALL] - context.settings.calendar.periods_in(_LONGEST_PAUSE))
        seen[present] = context.period
        if not (self.alerts.open or self.alerts.held):
            return
        patience = max(context.settings.calendar.periods_in(_IDLE_AFTER), _FEWEST_IDLE_PERIODS)
        idle = set(context.segments.named(np.flatnonzero(context.period - seen >= patience)))
        watching = {
            name for name, one in self.current.items() if (one.spec.reset_on == "population") == (kind == "applicants")
        }
        # A segment whose matured cohorts are empty may be lending again, and so have open loans.
        scored_in = self.last_seen.get("applicants", seen)
        lending = set(context.segments.named(np.flatnonzero(context.period - scored_in < patience)))

        def has_expired(key: AlertKey) -> bool:
            is_idle = key[0] in watching and key[1] in idle
            return is_idle and not (self.current[key[0]].spec.rests_on == "open" and key[1] in lending)

        for name, segment, *_ in self.alerts.end(context.out, "expired", has_expired):
            self.current[name].forget(np.array([context.segments.positions[segment]]))

    def spare_share(self) -> float:
        """Return the share of the budget that goes unused while defaults come only at the horizon."""
        return sum(signal.spec.share for signal in self.current.values() if signal.spec.rests_on == "open")

    def alerted_on_open_loans(self, context: EvaluationContext) -> Bools:
        """Return the segments whose open loans have an alert. What is usual is not learned from those."""
        alerted = np.zeros(len(context.segments), bool)
        for signal, segment, *_ in self.alerts.open:
            if self.current[signal].spec.rests_on == "open":
                alerted[context.segments.positions[segment]] = True
        return alerted

    def next_look(self, settings: ModelSettings) -> int | None:
        """Return the next period that a signal must see even if it is empty."""
        wanted = (signal.next_look(settings) for signal in self.current.values())
        return min((period for period in wanted if period is not None), default=None)

    def publish(self, context: EvaluationContext, event: object, to: Iterable[Signal] | None = None) -> Columns:
        """Hand an event to the signals and write what they return. Returns their columns for the event's table."""
        context = replace(context, open_alerts=self.firing)
        columns: Columns = {}
        for signal in self.current.values() if to is None else to:
            if (result := getattr(signal, _HOOKS[type(event)])(context, event)) is None:
                continue
            columns |= result.columns
            for readings in result.readings:
                write_readings(context, signal.spec.name, readings)
            if signal is self.current[signal.spec.name]:  # cohorts from before a rebaseline raise no alerts
                self.alerts.record(context.out, signal.spec.name, result.transitions)
                for evidence in result.evidence:
                    self.alerts.weigh(context.out, signal.spec.name, evidence, context.end)
        return columns

    def take_as_normal(self, context: EvaluationContext, acceptances: Sequence[Acceptance]) -> None:
        """End the alerts that people accept now and the notes that have settled, and tell the signals."""
        now = context.out.at
        self._accept(context, self.alerts.covered_by(acceptances, now))
        self._accept(context, self.alerts.steady_notes(now))

    def fixable(self) -> dict[str, int]:
        """Return the scopes of the open alerts that new PDs could fix, each with its latest onset."""
        impacts = sorted(self._on_level().values(), key=lambda impact: impact.onset)
        return {impact.scope: impact.onset for impact in impacts}

    def take_as_fixed(self, context: EvaluationContext, scope: str) -> None:
        """End the alerts on the level of a segment whose new PDs are proved, and those on coverage within it."""
        segments, roles = context.segments, {key: self.current[key[0]].spec.role for key in self.alerts.open}
        if any(role == "labels" and key[1] in (scope, "all") for key, role in roles.items()):
            return  # lost defaults would make PDs that are too low look right
        fixed = {key: impact for key, impact in self._on_level().items() if impact.scope == scope}
        inside = segments.relation(segments.find(scope), context.settings.families).inside
        for key, alert in self.alerts.open.items():
            is_undercovered = (roles[key], alert.cause, alert.impact.direction) == ("coverage", "outcomes", 1)
            if is_undercovered and inside[segments.find(alert.impact.scope)]:
                fixed[key] = alert.impact
        self._accept(context, [Accepted(key, fixed[key], "fixed") for key in sorted(fixed)])

    def _on_level(self) -> dict[AlertKey, Impact]:
        """Return the open alerts on the level of defaults. Those on one cause all have its newest impact."""
        alerts = [(key, one) for key, one in self.alerts.open.items() if self.current[key[0]].spec.on_level]
        alerts.sort(key=lambda found: (found[1].written_at, found[0]))
        newest = {(key[0], one.impact.finding or key): one.impact for key, one in alerts}
        return {key: newest[key[0], one.impact.finding or key] for key, one in alerts}

    def of_reference(self, first_period: int) -> list[Signal]:
        """Return the signals that judge the cohorts of an earlier reference."""
        unaffected = (signal for signal in self.current.values() if signal.spec.reset_on != "outcomes")
        return [*self.superseded[first_period].values(), *unaffected]

    def _accept(self, context: EvaluationContext, alerts: list[Accepted]) -> None:
        context = replace(context, open_alerts=self.firing) if alerts else context
        for accepted in alerts:
            for signal in self.current.values():
                signal.on_accepted(context, accepted)
            takes_no_level = type(self.current[accepted.key[0]]).on_accepted is Signal.on_accepted
            self.alerts.accept(context.out, accepted, hold=takes_no_level)

"""The base of the signals that read the table of expected defaults: their severity, facts and acceptance."""

import math
from collections.abc import Callable

import numpy as np
from msgspec import field
from msgspec.structs import replace

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.data.acceptance import Accepted
from coverwatch_monitor.data.impact import MATERIAL, Estimate, Impact, Severity
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import MOST_SHOWN, AlertDetails, AlertTransition, Readings, Signal
from coverwatch_monitor.signals.common.budget import yearly_rate
from coverwatch_monitor.signals.common.causes import Cause, View
from coverwatch_monitor.signals.common.watch import Finding, Watch
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.tally import ACTUAL, Tally

# A limit's rate of false alerts is an upper bound. Healthy books reach under a fifth of it, which the benchmark's part
# `false_alerts` measures. So this multiple of the budget still spends under half of it.
_BOUND_IS_LOOSE_BY = 2.5
# Evidence is stored up to this multiple of its limit, so that charts stay readable.
_MOST_SHOWN_EVIDENCE = 1.2


class OutcomeSignal(Signal):
    """A signal that is one `Watch` on a tally. A subclass says which, and may add to the facts."""

    watch: Watch = field(default_factory=Watch)

    def on_accepted(self, context: EvaluationContext, event: Accepted) -> None:
        if event.key[0] == self.spec.name:
            self.watch.accept(context.segments.positions[event.key[1]])
        elif event.impact.group and self.watch.is_count and all(cause.segment != ALL for cause in self.watch.causes):
            # A weak spot raises the whole book's defaults too, which may only show later.
            onset = context.settings.calendar.index(event.impact.onset)
            self.watch.assume(Cause(0, ALL, "vintage", onset, onset, onset, math.log1p(event.impact.book_rise)))

    def forget(self, segment: Ints) -> None:
        self.watch.forget(segment)

    def look(
        self,
        context: EvaluationContext,
        tally: Tally,
        complete: Callable[[Impact], Impact] = lambda impact: impact,
        explain: Callable[[Impact], Impact] = lambda impact: impact,
    ) -> tuple[list[AlertTransition], Floats, View]:
        """Return the transitions, each segment's evidence as it is shown, and the series behind that.

        `complete` adds the signal's own facts to each impact, and `explain` adds more to that of a cause's segment.
        """

        def describe(own: Finding, whole: Finding) -> AlertDetails:
            impact = explain(complete(self.impact(context, whole)))
            if own.segment != whole.segment:
                impact = replace(impact, own=complete(self.impact(context, own)))
            evidence = min(whole.evidence, 1e6)
            return AlertDetails(self.severity(whole), "outcomes", evidence, 1, impact.onset, own.loans, impact=impact)

        transitions, evidence, view = self.watch.look(context, tally, self.rate(context), describe)
        return transitions, shown_evidence(evidence), view

    def readings(self, context: EvaluationContext, tally: Tally, evidence: Floats) -> Readings:
        shown = shown_segments(context.firing(self.spec.name))
        return Readings(shown, tally.total(ACTUAL)[shown], evidence[shown], high=1)

    def rate(self, context: EvaluationContext) -> Floats:
        """Return each segment's false alerts a year. Few segments get no more than many, as that buys little speed."""
        rates = yearly_rate(context, self.spec, np.arange(len(context.segments)))
        capped: Floats = np.minimum(rates, self.spec.book_share * rates.sum())
        return _BOUND_IS_LOOSE_BY * capped

    def severity(self, found: Finding) -> Severity:
        return severity_of(Estimate(*map(math.expm1, found.estimate)))

    def impact(self, context: EvaluationContext, found: Finding) -> Impact:
        """Return the facts of a rise in counts."""
        actual, expected = round(found.base + found.excess), found.base
        estimate = Estimate(*map(math.exp, found.estimate))
        lately = None if found.lately is None else math.exp(found.lately)
        facts = replace(placed(context, found, self.spec.name), lately=lately)
        return replace(
            facts, size=(lately or actual / max(expected, 0.05)) - 1, now=actual, before=expected, estimate=estimate
        )


def placed(context: EvaluationContext, found: Finding, kind: str) -> Impact:
    """Return where a finding lies, and when."""
    calendar, cause = context.settings.calendar, found.cause
    by_report = cause.axis == "calendar"
    return Impact(
        kind=kind,
        scope=context.segments.names[found.segment],
        onset=calendar.start(cause.onset),
        earliest=calendar.start(cause.earliest) - (context.settings.horizon_micros if by_report else 0),
        ended_at=None if found.ended_in is None else calendar.start(found.ended_in),
        by_report=by_report,
        finding=cause.number,
        loans=found.loans,
    )


def with_defaults(impact: Impact) -> Impact:
    """Mark an impact's counts as defaults."""
    defaults, expected = round(impact.now or 0), impact.before or 0
    return replace(impact, defaults=defaults, expected_defaults=expected, excess_defaults=defaults - expected)


def severity_of(size: Estimate) -> Severity:
    """Return critical if even the low end is material, a warning if the size probably is, and else a note."""
    if size.low >= MATERIAL:
        return "critical"
    return "warning" if size.centre >= MATERIAL else "info"


def shown_evidence(evidence: Floats) -> Floats:
    return np.minimum(evidence, _MOST_SHOWN_EVIDENCE)


def shown_segments(firing: Bools) -> Ints:
    """Return the segments whose readings are stored: all, or among many, the whole book and those firing."""
    return np.arange(len(firing)) if len(firing) <= MOST_SHOWN else np.union1d([ALL], np.flatnonzero(firing))

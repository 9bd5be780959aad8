"""The `reference_gap` signal: the reference itself has far more defaults than its PDs say."""

from coverwatch_monitor.data.impact import Estimate, Impact
from coverwatch_monitor.signals.base import AlertDetails, AlertTransition, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.outcome_signal import severity_of
from coverwatch_monitor.signals.events import StepEnded
from coverwatch_monitor.tracks.context import EvaluationContext


class ReferenceGapSignal(Signal, tag="reference_gap"):
    """Fires once for each reference. The other signals take that reference as normal, so none of them would."""

    spec = SignalSpec(
        "reference_gap",
        headline="The reference has far more defaults than its PDs say",
        advice="If the reference is a sample, set `weight`. Otherwise the model was wrong from the start: recalibrate "
        "it, or accept the incident.",
        needs_pd=True,
        rests_on="matured",
        reset_on="outcomes",
        on_level=True,
        priority=9,
        charts=("defaults",),
    )

    has_looked: bool = False

    def on_step_ended(self, context: EvaluationContext, event: StepEnded) -> SignalResult | None:
        # A wrong scale explains the gap, and has a report of its own.
        if self.has_looked or (gap := event.baseline.gap) is None or event.baseline.wrong_scale:
            return None
        self.has_looked = True
        ratio = Estimate(*(count / max(gap.predicted, 0.05) for count in (gap.low, gap.defaults, gap.high)))
        severity = severity_of(Estimate(*(end - 1 for end in ratio)))
        if ratio.low <= 1 + 1e-9 or severity == "info":
            return None
        at = context.out.at
        impact = Impact(
            kind="reference_gap",
            scope="all",
            onset=at,
            earliest=at,
            size=ratio.centre - 1,
            now=gap.defaults,
            before=gap.predicted,
            estimate=ratio,
        )
        details = AlertDetails(severity, "outcomes", gap.defaults, gap.predicted, at, gap.loans, impact=impact)
        return SignalResult([AlertTransition("all", details=details)])

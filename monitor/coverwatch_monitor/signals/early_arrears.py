"""The `early_arrears` signal: new loans fall into arrears faster than their PDs allow."""

from coverwatch_monitor.data.impact import Severity
from coverwatch_monitor.signals.base import ReadingsChart, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.outcome_signal import OutcomeSignal
from coverwatch_monitor.signals.common.watch import Finding
from coverwatch_monitor.signals.events import ArrearsReported
from coverwatch_monitor.tracks.context import EvaluationContext


class EarlyArrearsSignal(OutcomeSignal, tag="early_arrears"):
    """Watches first arrears, which come months before their defaults."""

    spec = SignalSpec(
        "early_arrears",
        headline="New loans are falling behind too fast in {place}",
        advice="Rule out a change in billing or in how arrears are reported. Then look at what changed in underwriting "
        "at the onset: defaults follow in about two months.",
        share=0.11,
        book_share=0.8,
        needs_pd=True,
        rests_on="open",
        reset_on="outcomes",
        role="outcome",
        on_level=True,
        priority=28,
        charts=(
            ReadingsChart(
                "Evidence of a rise in arrears",
                "It grows while new loans fall behind more often than their PDs and ages allow.",
                "percent",
            ),
        ),
    )

    def on_arrears_reported(self, context: EvaluationContext, event: ArrearsReported) -> SignalResult:
        transitions, evidence, _ = self.look(context, event.tally)
        return SignalResult(transitions, [self.readings(context, event.tally, evidence)])

    def severity(self, found: Finding) -> Severity:
        """Most arrears cure. So a small rise in them can be a large one in defaults, and none is a loss yet."""
        return "warning"

"""The `segment_limit` signal: the model has more segments than it may watch."""

from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.signals.base import AlertDetails, AlertTransition, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.events import PeriodClosed
from coverwatch_monitor.tracks.context import EvaluationContext


class SegmentLimitSignal(Signal, tag="segment_limit"):
    """Fires when a loan's segment is left out, and stays open until it is accepted or the settings change."""

    spec = SignalSpec(
        "segment_limit",
        headline="There are too many segments",
        advice="Turn the field with too many values into a feature, or raise max_segments.",
    )

    def on_period_closed(self, context: EvaluationContext, event: PeriodClosed) -> SignalResult | None:
        limit, left_out = context.settings.max_segments, event.members.left_out
        if not left_out:
            return None
        impact = Impact(kind="segment_limit", scope="all", onset=context.start, earliest=context.start, loans=left_out)
        details = AlertDetails("warning", "data", limit, limit, context.start, left_out, impact=impact)
        return SignalResult([AlertTransition("all", details=details)])

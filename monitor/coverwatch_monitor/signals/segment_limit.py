"""The `segment_limit` signal: the model has more segments than it may watch."""

from coverwatch_monitor.signals.base import AlertDetails, AlertTransition, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.events import PeriodClosed
from coverwatch_monitor.tracks.context import EvaluationContext


class SegmentLimitSignal(Signal, tag="segment_limit"):
    """Fires when a loan's segment is left out, and stays open until the settings change."""

    spec = SignalSpec(
        "segment_limit",
        headline="There are too many segments",
        advice="Turn the field with too many values into a feature, or raise max_segments.",
    )

    def on_period_closed(self, context: EvaluationContext, event: PeriodClosed) -> SignalResult | None:
        limit, left_out = context.settings.max_segments, event.members.left_out
        if not left_out:
            return None
        message = (
            f"The model has reached max_segments = {limit:,}, so since {context.date(context.start)} new segments go "
            f"unwatched ({left_out:,} loans in that period); their loans still count in the whole book. A segment "
            "field probably has a different value for each loan: make it a feature, or raise max_segments."
        )
        details = AlertDetails("warning", "data", limit, limit, context.start, left_out, message)
        return SignalResult([AlertTransition("all", details=details)])

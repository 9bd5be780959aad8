"""The `adjustment` signal: an adjustment falls short, is too high, is no longer needed or is about to expire."""

from coverwatch_monitor.data.adjustment import Adjustment
from coverwatch_monitor.data.impact import MATERIAL, Impact
from coverwatch_monitor.signals.base import AlertDetails, AlertTransition, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.events import StepEnded
from coverwatch_monitor.times import DAY
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.proofs import Reading

_NOTICE = 30 * DAY


class AdjustmentSignal(Signal, tag="adjustment"):
    """Watches the adjusted PDs, while the other signals go on watching the model's own."""

    spec = SignalSpec(
        "adjustment",
        headline="An adjustment needs its owner in {place}",
        advice="Renew the adjustment, replace it or end it: `coverwatch adjustments list` shows them. If it should "
        "lapse or stay as it is, accept the incident.",
        needs_pd=True,
        priority=30,
        charts=("defaults",),
    )

    warned: list[int] = []  # the adjustments whose expiry has been announced
    unneeded: list[int] = []  # those whose segment's own PDs are right again

    def on_step_ended(self, context: EvaluationContext, event: StepEnded) -> SignalResult | None:
        now, transitions = context.out.at, []
        readings = {context.segments.find(reading.segment): reading for reading in event.proofs}
        for one in context.adjustments:
            if one.valid_from >= now or (segment := context.segments.find(one.segment)) < 0:
                continue
            name = context.segments.names[segment]
            if one.until < now:
                transitions.append(AlertTransition(name, aspect=f"fit {one.id}", change="expired"))
            elif (reading := readings.get(segment)) is not None and reading.verdict != "pending":
                transitions.append(self._fit(one, reading))
            transitions += self._expiry(context, one, name)
        return SignalResult(transitions)

    def _fit(self, one: Adjustment, reading: Reading) -> AlertTransition:
        own_error = reading.defaults / max(reading.unadjusted, 1e-9) - 1
        is_unneeded = reading.verdict != "fixed" and abs(own_error) < MATERIAL
        self.unneeded = sorted({*self.unneeded} - {one.id} | ({one.id} if is_unneeded else set()))
        if reading.verdict == "fixed":
            return AlertTransition(reading.segment, aspect=f"fit {one.id}")
        impact = Impact(
            kind="adjustment_unneeded" if is_unneeded else "adjustment_off",
            scope=reading.segment,
            onset=reading.since,
            earliest=reading.since,
            direction=1 if reading.verdict == "falls_short" else -1,
            size=abs(reading.ratio.centre - 1),
            now=reading.defaults,
            before=reading.expected,
            estimate=reading.ratio,
            label=one.owner,
            figures={"number": one.id, "unadjusted": reading.unadjusted},
            loans=reading.loans,
        )
        details = AlertDetails(
            "warning", "outcomes", reading.defaults, reading.expected, reading.since, reading.loans, impact=impact
        )
        return AlertTransition(reading.segment, details=details, aspect=f"fit {one.id}", change="updated")

    def _expiry(self, context: EvaluationContext, one: Adjustment, name: str) -> list[AlertTransition]:
        """Warn before an adjustment expires. The alert outlasts it, as the PDs are then wrong again."""
        now, aspect = context.out.at, f"expiry {one.id}"
        has_successor = any(
            later.segment == one.segment
            and one.expires_at <= later.valid_from < max(one.expires_at + DAY, now)
            and later.approved_at < now <= later.ended_at
            for later in context.adjustments
        )
        if has_successor or one.ended_at < now or one.id in self.unneeded:
            return [AlertTransition(name, aspect=aspect, change="superseded" if has_successor else "expired")]
        if one.id in self.warned or one.expires_at - now > _NOTICE + context.settings.calendar.length:
            return []
        self.warned.append(one.id)
        figures = {"number": one.id, "odds_ratio": one.line.odds_ratio}
        impact = Impact(
            kind="adjustment_expiry",
            scope=name,
            onset=now,
            earliest=now,
            scored_until=one.expires_at,
            label=one.owner,
            figures=figures,
        )
        details = AlertDetails("warning", "policy", one.line.odds_ratio, 1, now, 0, impact=impact)
        return [AlertTransition(name, details=details, aspect=aspect)]

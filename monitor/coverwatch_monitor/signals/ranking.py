"""The `ranking` signal: the PDs no longer tell defaulters from the rest as they did."""

import dataclasses
import math

import numpy as np
from msgspec import field
from msgspec.structs import replace
from scipy.special import ndtr, ndtri

from coverwatch_monitor.data.impact import Estimate, Impact, Severity
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import ReadingsChart, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.outcome_signal import OutcomeSignal, placed, severity_of
from coverwatch_monitor.signals.common.watch import Finding, Watch
from coverwatch_monitor.signals.events import CohortMatured, DefaultsReported
from coverwatch_monitor.tracks.baseline import Baseline
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.tally import Tally


class RankingSignal(OutcomeSignal, tag="ranking"):
    """Tests which loans default, given how many do, so that a rise in defaults is no loss of ranking.

    It watches the open loans as their defaults are reported. Where those come only at the horizon, it watches the
    matured cohorts instead.
    """

    spec = SignalSpec(
        "ranking",
        headline="The PDs no longer rank as they did in {place}",
        advice="Check that the scores belong to these loans, and that no input has lost its meaning. Recalibrating "
        "will not help: the model needs rebuilding, and until then the cut-off keeps out less risk than it seems to.",
        share=0.08,
        book_share=0.65,
        needs_pd=True,
        rests_on="open",
        reset_on="outcomes",
        role="outcome",
        priority=25,
        charts=(
            ReadingsChart(
                "Evidence of lost ranking",
                "It grows while the loans that default have lower PDs than expected.",
                "percent",
            ),
        ),
    )

    watch: Watch = field(default_factory=lambda: Watch(is_count=False))
    watches_reports: bool = False

    def on_defaults_reported(self, context: EvaluationContext, event: DefaultsReported) -> SignalResult | None:
        self.watches_reports = not event.off_because
        if event.tally is None:
            return None
        # A model loses its ranking among the loans that it scores, so the vintages date that best.
        return self._look(context, dataclasses.replace(event.tally, axes=event.tally.axes[:1]), event.baseline)

    def on_cohort_matured(self, context: EvaluationContext, event: CohortMatured) -> SignalResult | None:
        if self.watches_reports or event.superseded or event.tally is None:
            return None
        return self._look(context, event.tally, event.baseline)

    def severity(self, found: Finding) -> Severity:
        return severity_of(found.estimate)

    def impact(self, context: EvaluationContext, found: Finding) -> Impact:
        """Return the facts, with the share of the slope that is kept as `now`."""
        kept = Estimate(*(max(1 - lost, 0) for lost in reversed(found.estimate)))
        size = min(found.lately or found.excess / max(found.base, 1e-9), 1)
        return replace(placed(context, found, "ranking"), size=size, now=kept.centre, estimate=kept)

    def _look(self, context: EvaluationContext, tally: Tally, baseline: Baseline) -> SignalResult:
        def as_gini(impact: Impact) -> Impact:
            auc = float(baseline.auc[context.segments.find(impact.scope), 0])
            if math.isnan(auc) or impact.estimate is None:
                return impact
            # For normal log odds, the separation of defaulters from the rest is in proportion to the slope.
            gini = Estimate(*(2 * float(ndtr(kept * ndtri(min(auc, 0.999)))) - 1 for kept in impact.estimate))
            return replace(impact, before=2 * auc - 1, now=gini.centre, estimate=gini)

        unproven = baseline.ranks_unclearly[: len(context.segments)]
        doubts = dataclasses.replace(tally.doubts, slope=np.where(unproven | unproven[ALL], np.inf, tally.doubts.slope))
        transitions, evidence, _ = self.look(context, dataclasses.replace(tally, doubts=doubts), as_gini)
        return SignalResult(transitions, [self.readings(context, tally, evidence)])

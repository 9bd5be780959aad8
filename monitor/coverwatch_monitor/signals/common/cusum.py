"""The CUSUM charts behind `calibration` and `early_defaults`."""

from dataclasses import dataclass

import numpy as np
from scipy.special import kl_div

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.data.results import Columns
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.signals.base import MOST_UPDATES, AlertDetails, AlertTransition, Change
from coverwatch_monitor.stats.detection.attribution import may_explain_later, narrowest
from coverwatch_monitor.stats.detection.cusum_limit import cusum_limits
from coverwatch_monitor.tracks.context import EvaluationContext

# One ratio is slow on a rise far from it. The last chart watches for a fall, and never alerts.
RATIOS = np.array([1.25, 1.5, 2.0, 0.75])
LOG_RATIOS = np.log(RATIOS)
_RISES = 3
# Each chart's share of the signal's false alerts. Charts fed the same defaults often cross together, so the
# shares add up to more than one. The slowest chart gets most, as it gains most from a lower limit.
_CHART_SHARES = np.array([0.9, 0.55, 0.25, 0.5])
# Without a cap, an alert would outlive its cause by as long as the cause lasted.
_CAP = 1.2
_FALSE_RECOVERIES_PER_YEAR = 0.1
# Recovery is judged on the finest chart that gathers this much evidence in a healthy year.
_USEFUL_EVIDENCE = 3.0
_VOLUME_MEMORY_YEARS = 1 / 6
_FIRST, _LOANS, _DEFAULTS, _EXPECTED = range(4)  # the fields of a stretch
_FADING_BELOW = 0.4
_CLEARLY = 3.5  # standard errors


@dataclass(frozen=True)
class DefaultEvidence:
    """The defaults of one look, and how well each chart's odds ratio explains them."""

    segment: Ints
    first_period: Ints  # the evidence covers this period through that of the look
    loans: Floats
    defaults: Floats
    expected: Floats  # defaults, at the level that is watched
    information: Floats
    log_likelihood: Floats  # for each of RATIOS against no change


@dataclass(frozen=True)
class Stretch:
    """The defaults of a segment from one period on."""

    segment: int
    since: int
    loans: int
    defaults: int
    expected: float

    @property
    def ratio(self) -> float:
        return self.defaults / max(self.expected, 0.05)

    @property
    def times(self) -> str:
        """The ratio in words. A large book can show a rise that one decimal would hide."""
        return f"{self.ratio:.{2 if self.ratio < 1.15 else 1}f} times"

    @property
    def comparison(self) -> str:
        if self.expected < 0.05:
            return "almost none were expected"
        return f"{self.expected:,.1f} were expected ({self.ratio:.2f} times as many)"

    @property
    def sentence(self) -> str:
        counted = "has been 1 default" if self.defaults == 1 else f"have been {self.defaults:,} defaults"
        return f"There {counted} where {self.comparison}."


@dataclass(frozen=True)
class Rise:
    """An alert that fires, or a newer account of one that is open."""

    own: Stretch
    cause: Stretch  # that of the narrowest segment that explains it
    evidence: float
    change: Change
    size: float  # how far the latest defaults lie above those expected, as a share of them
    fading: bool

    def transition(self, context: EvaluationContext, message: str, loans: int, impact: Impact) -> AlertTransition:
        details = AlertDetails("critical", "outcomes", self.evidence, 1.0, self.own.since, loans, message, impact)
        return AlertTransition(context.segments.names[self.own.segment], details=details, change=self.change)

    def impact(self, context: EvaluationContext, what: str, lag: int) -> Impact:
        """Return the impact whose title starts with `what`. The cause may have begun `lag` before the stretch."""
        cause = self.cause
        return Impact(
            title=what + context.where_and_since(cause.segment, cause.since),
            scope=context.segments.names[cause.segment],
            onset=cause.since,
            earliest=cause.since - lag,
            usual=cause.sentence,
            size=self.size,
            loans=cause.loans,
            excess_defaults=cause.defaults - cause.expected,
            fading=self.fading,
            evidence=float(self.evidence),
        )


class Cusum(SavedState):
    """CUSUM charts for each segment. They are kept as shares of their limits, which follow its volume: 1 fires."""

    charts: Floats = empty(np.float64, len(RATIOS))
    stretch: Floats = empty(np.float64, _RISES, 4)  # first period, loans, defaults, expected
    volume: Floats = empty(np.float64, 2)  # information and years, both fading with time
    recovery: Floats = empty(np.float64)
    firing: Bools = empty(bool)
    # Of each open alert: the stretch since its onset, and that since it fired.
    course: Floats = empty(np.float64, 2, 4)
    reported: Floats = empty(np.float64, 2)  # the expected defaults of its last account, and whether it was fading

    def update(
        self,
        context: EvaluationContext,
        evidence: DefaultEvidence,
        yearly_rate: Floats,
        other: Floats | float = 0,
        held: Bools | bool = False,
    ) -> tuple[Columns, list[AlertTransition], list[Rise]]:
        """Take in one look. Returns the charts' figures, the alerts that resolve, and the rises to alert on.

        `other` is evidence from elsewhere, as a share of its limit, that also fires an alert. One that is `held`
        does not resolve.
        """
        rows, segment = len(context.segments), evidence.segment
        self.charts, self.stretch = padded(self.charts, rows), padded(self.stretch, rows)
        self.volume, self.recovery = padded(self.volume, rows), padded(self.recovery, rows)
        self.firing = padded(self.firing, rows)
        self.course = padded(self.course, rows)
        self.reported = padded(self.reported, rows)

        per_year, per_look = self._update_volume(context, evidence)
        rate = yearly_rate[:, None] * _CHART_SHARES
        limits = cusum_limits(LOG_RATIOS, per_year, per_look, rate, context.settings.normal_variation)
        self._extend_stretches(evidence)
        was_below = self.charts[segment, :_RISES] < 1
        uncapped = self.charts[segment] + evidence.log_likelihood / limits
        self.charts[segment] = charts = np.clip(uncapped, 0, _CAP)
        rise = np.maximum(charts[:, :_RISES].max(axis=1), np.minimum(other, _CAP))

        was_firing = self.firing[segment]
        fired = ~was_firing & (rise >= 1)
        resolved = was_firing & (rise < 1) & ~np.asarray(held)
        if was_firing.any():
            resolved &= self._recovered(context, evidence, per_year, per_look)
        self.firing[segment] = (was_firing | fired) & ~resolved
        self.recovery[segment[~self.firing[segment]]] = 0
        self.charts[segment[resolved], :_RISES] = self.course[segment[resolved]] = self.reported[segment[resolved]] = 0

        changes: dict[int, Change] = dict.fromkeys(np.flatnonzero(fired).tolist())
        if was_firing.any():
            changes |= self._follow(evidence, was_firing & ~resolved, was_below & (charts[:, :_RISES] >= 1))
        for row in (row for row, change in changes.items() if change != "updated"):
            leading = self.stretch[segment[row], uncapped[row, :_RISES].argmax()]
            self.course[segment[row]] = leading, (context.period + 1, 0, 0, 0)
            if not charts[row, :_RISES].any():  # the other evidence fired it
                self.course[segment[row], 0] = self.course[segment[row], 1]
        elsewhere = np.broadcast_to(other, len(segment))
        rises = [
            self._rise(context, int(segment[row]), max(uncapped[row, :_RISES].max(), rise[row], elsewhere[row]), change)
            for row, change in changes.items()
        ]
        recoveries = [AlertTransition(name) for name in context.segments.named(segment[resolved])]
        readings = {
            "defaults": evidence.defaults,
            "expected_defaults": evidence.expected,
            "rise": rise,
            "fall": charts[:, _RISES],
        }
        return readings, recoveries, rises

    def clear(self, segment: Ints) -> None:
        """Drop these segments' evidence."""
        self.charts[segment] = self.recovery[segment] = self.firing[segment] = 0

    def since_onset(self, segment: int) -> tuple[float, float]:
        """Return an open alert's defaults, and those expected."""
        return self.course[segment, 0, _DEFAULTS], self.course[segment, 0, _EXPECTED]

    def _update_volume(self, context: EvaluationContext, evidence: DefaultEvidence) -> tuple[Floats, Floats]:
        years = (context.period + 1 - evidence.first_period) / context.settings.calendar.per_year
        volume = self.volume[evidence.segment] * np.exp(-years / _VOLUME_MEMORY_YEARS)[:, None]
        self.volume[evidence.segment] = volume = volume + np.column_stack([evidence.information, years])
        per_year = np.maximum(volume[:, 0] / volume[:, 1], 1e-6)
        return per_year, per_year * years

    def _extend_stretches(self, evidence: DefaultEvidence) -> None:
        stretch = self.stretch[evidence.segment]
        restarts = self.charts[evidence.segment, :_RISES] == 0
        stretch[restarts] = 0
        stretch[..., 0] += restarts * evidence.first_period[:, None]
        stretch[..., 1:] += np.column_stack([evidence.loans, evidence.defaults, evidence.expected])[:, None]
        self.stretch[evidence.segment] = stretch

    def _recovered(
        self, context: EvaluationContext, evidence: DefaultEvidence, per_year: Floats, per_look: Floats
    ) -> Bools:
        """Return where defaults are back at their level, by a CUSUM that runs the other way round."""
        rate = np.full((len(per_year), len(RATIOS)), _FALSE_RECOVERIES_PER_YEAR)
        limits = cusum_limits(LOG_RATIOS, per_year, per_look, rate, context.settings.normal_variation)
        too_fine = per_year[:, None] * LOG_RATIOS[: _RISES - 1] ** 2 / 2 < _USEFUL_EVIDENCE
        chosen = np.arange(len(per_year)), too_fine.sum(axis=1)
        recovery = self.recovery[evidence.segment] - evidence.log_likelihood[chosen] / limits[chosen]
        self.recovery[evidence.segment] = np.clip(recovery, 0, _CAP) * self.firing[evidence.segment]
        return recovery >= 1  # type: ignore[no-any-return]

    def _follow(self, evidence: DefaultEvidence, open_rows: Bools, crossed: Bools) -> dict[int, Change]:
        """Extend the open alerts, and return the rows that have a new cause or are due a newer account."""
        rows, segment = np.flatnonzero(open_rows), evidence.segment[open_rows]
        look = np.column_stack([evidence.loans, evidence.defaults, evidence.expected])[rows]
        self.course[segment, :, _LOANS:] += look[:, None]
        grown = self.course[segment, 0, _EXPECTED] >= 1.25 * self.reported[segment, 0] + 1
        due = grown | (self._is_fading(segment) != self.reported[segment, 1])
        largest = np.argsort(-self.course[segment[due], 0, _DEFAULTS], kind="stable")[:MOST_UPDATES]
        changes: dict[int, Change] = dict.fromkeys(rows[due][largest].tolist(), "updated")
        for row, chart in np.argwhere(crossed & open_rows[:, None]).tolist():
            if (calm := self._calm_before(int(evidence.segment[row]), chart)) is not None:
                changes[row] = "superseded" if calm else changes.get(row, "updated")
                if calm:  # the other charts' stretches reach back into the old cause
                    self.stretch[evidence.segment[row]] = self.stretch[evidence.segment[row], chart]
        return changes

    def _calm_before(self, segment: int, chart: int) -> bool | None:
        """Compare a chart's climb, if it began after the alert fired, with the loans in between.

        Returns None unless the climb is clearly the steeper, and else whether those in between were normal.
        """
        climb, since_firing = self.stretch[segment, chart], self.course[segment, 1]
        (defaults, expected), between = climb[_DEFAULTS:], (since_firing - climb)[_DEFAULTS:]
        if climb[_FIRST] <= since_firing[_FIRST] or between[1] <= 0:
            return None
        share, total = expected / (expected + between[1]), defaults + between[0]
        if defaults - share * total < _CLEARLY * np.sqrt(total * share * (1 - share)):
            return None
        return bool(between[0] < between[1] + 2 * np.sqrt(between[1]) + 0.05 * between[1])

    def _is_fading(self, segment: Ints | int) -> Bools:
        return self.charts[segment, :_RISES].max(axis=-1) < _FADING_BELOW  # type: ignore[no-any-return]

    def _rise(self, context: EvaluationContext, segment: int, evidence: float, change: Change) -> Rise:
        leading = self.stretch[np.arange(len(self.stretch)), self.charts[:, :_RISES].argmax(axis=1)]
        stretches = np.where(self.firing[:, None], self.course[:, 0], leading)
        first, defaults, expected = stretches[:, _FIRST], stretches[:, _DEFAULTS], stretches[:, _EXPECTED]
        strength = np.where(defaults > expected, kl_div(defaults, np.maximum(expected, 0.05)), 0)
        # A segment whose rise began long before has another cause.
        slack = max(context.period - first[segment], context.settings.calendar.per_year / 4)
        eligible = (first >= first[segment] - slack) & (self.firing | (self.charts[:, :_RISES].max(axis=1) > 0))
        if change == "updated":
            eligible &= may_explain_later(strength, self.firing)
        scope = narrowest(context.segments, context.settings.families, segment, strength, eligible)
        own, cause = (
            Stretch(
                s,
                context.settings.calendar.start(int(first[s])),
                round(stretches[s, _LOANS]),
                round(defaults[s]),
                expected[s],
            )
            for s in (segment, scope)
        )
        latest = cause.ratio
        if change == "updated" and self._calm_before(scope, _RISES - 1) is not None:
            latest = self.stretch[scope, -1, _DEFAULTS] / self.stretch[scope, -1, _EXPECTED]
        self.reported[segment] = own.expected, self._is_fading(segment)
        return Rise(own, cause, evidence, change, max(latest - 1, 0.01), bool(self._is_fading(scope)))

"""The `data_quality` signal: a variable jumps in its share of missing, out-of-range, repeated or unseen values."""

from functools import partial

import numpy as np
from msgspec import field, structs

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded
from coverwatch_monitor.data.acceptance import Accepted
from coverwatch_monitor.data.impact import MATERIAL, Cause, Impact, Severity
from coverwatch_monitor.data.loans import TEXT_FLOOR, UNRECORDED
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.signals.base import (
    Readings,
    ReadingsChart,
    Signal,
    SignalResult,
    SignalSpec,
)
from coverwatch_monitor.signals.common.materiality import accepted_segments, pd_move
from coverwatch_monitor.signals.common.share_alerts import (
    chart_limits,
    date_within_period,
    in_looks,
    look_of,
    share_evidence,
    shown_segments,
)
from coverwatch_monitor.signals.events import PeriodClosed, ReferenceOpened
from coverwatch_monitor.stats.detection.harmless_values import continues_the_tail, harmless_kind
from coverwatch_monitor.stats.detection.share_charts import Excursion, Sensitivity, ShareCharts
from coverwatch_monitor.stats.detection.value_profile import (
    KINDS,
    MISSING,
    OUT_OF_RANGE,
    REPEATED,
    UNSEEN,
    WATCHED,
    ValueProfile,
    count_kinds,
)
from coverwatch_monitor.stats.weights import as_effective
from coverwatch_monitor.text import describe_number, rounded
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.stability import FEWEST_DECLARED_ROWS, variable_values

_SENSITIVITY = Sensitivity(odds_ratio=2.5, points=0.028, variation=0.35, borrowed_loans=300)
_ASPECTS = ("missing", "out of range", "unseen")
# The reference's last periods are replayed one by one, to learn how much the shares vary between them.
_REPLAYED_LOOKS = 60
# Of a reference drawn from the ledger, only the latest loans are held until it is complete.
_MOST_HELD_LOANS = 100_000
# A value must recur within a period, or within this many loans, to be watched.
_RECENT_LOANS = 200
# A variable sits out a look in which more than this share of the loans did not record it.
_MOST_UNRECORDED = 0.05


class HeldLook(SavedState):
    """One period of a reference that is not complete yet."""

    values: Floats
    loan: Ints
    segment: Ints
    worth: Floats = empty(np.float64)  # what each row counts for; empty unless the reference is weighted

    @property
    def weights(self) -> Floats:
        return self.worth if len(self.worth) else np.ones(len(self.values))


class DataQualitySignal(Signal, tag="data_quality"):
    """Counts each variable's suspect values in every segment, and watches those shares for a jump."""

    spec = SignalSpec(
        "data_quality",
        headline="The values of {variable} look broken in {place}",
        advice="Ask whoever supplies this field what changed on that day. Applicants since then may need to be "
        "scored again. If the new values are intended, accept the incident.",
        share=0.026,
        reset_on="population",
        role="break",
        priority=5,
        charts=(
            ReadingsChart(
                "Suspect values of {variable}",
                "The share that is missing, out of range, unseen or repeated.",
                "percent",
            ),
            "distribution",
        ),
    )

    held: list[HeldLook] = []
    profile: ValueProfile = field(default_factory=ValueProfile)
    reference_rows: Floats = empty(np.float64)  # for each segment
    watched: Floats = empty(np.float64, WATCHED)  # each variable's repeated values; NaN is none
    expected: Floats = empty(np.float64, 0)  # for the cells of those values; the others learn their share
    accepted: list[int] = []  # the columns of values that are normal in a part of the book, and must stay watched
    recent: Floats = empty(np.float64, 0)
    charts: ShareCharts = field(default_factory=ShareCharts)
    late: dict[int, Floats] = {}  # the first values of each variable that the reference did not record

    def on_reference(self, context: EvaluationContext, event: ReferenceOpened) -> None:
        values = variable_values(context.settings, event.loans)
        worth = np.zeros(0) if event.loans.weight is None else as_effective(event.loans.weight)
        for part in in_looks(context.settings.calendar, event.loans, event.members, _REPLAYED_LOOKS):
            first, last = part.loan.min(initial=len(values)), part.loan.max(initial=-1)
            rows = slice(first, last + 1)
            self.held.append(HeldLook(values[rows], part.loan - first, part.segment, worth[rows]))
        if event.complete:
            self.learn(context, FEWEST_DECLARED_ROWS)

    def on_period_closed(self, context: EvaluationContext, event: PeriodClosed) -> SignalResult | None:
        values, members = variable_values(context.settings, event.loans), event.members
        if not self.profile.rows and (event.in_reference or not self.learn(context, context.settings.min_reference)):
            self.held.append(HeldLook(values, members.loan, members.segment))
            while len(self.held) > 1 and sum(len(look.values) for look in self.held[1:]) >= _MOST_HELD_LOANS:
                del self.held[0]
            return None
        idle = self.unjudged(values)
        self._profile_late(context, values)
        values[:, idle] = UNRECORDED
        self._watch_repeats(context, values)
        kinds = self.profile.kinds(values, self.watched)
        hits, loans, _ = counts = _counts(kinds, event.loans.pd, members)
        hits[:, idle.repeat(KINDS)] = np.nan
        limits = chart_limits(context, self.spec, values.shape[1] * (REPEATED + 1))
        events, _ = self.charts.update(look_of(context), counts, limits, _SENSITIVITY, self.expected)
        date_within_period(context, self.charts, event, partial(_counts, kinds, event.loans.pd))

        judge = partial(self._judge, context, (event, values, kinds))
        evidence = share_evidence(context, self.charts, events, partial(self._subject, context), judge)
        return SignalResult(readings=[self._readings(context, hits, loans)], evidence=evidence)

    def on_accepted(self, context: EvaluationContext, event: Accepted) -> None:
        if event.key[0] != self.spec.name:
            return
        column = [self._subject(context, one) for one in range(self.expected.shape[1])].index(event.key[2:])
        variable, kind = divmod(column, KINDS)
        firing, recent = self.charts.firing[:, column], self.recent[:, variable]
        segment, parts = accepted_segments(context, event, self.spec.name, firing, self.reference_rows)
        share = self.charts.latest_shares(segment, column, parts * event.impact.figures.get("lately", 0))
        if event.impact.scope == "all" and kind >= UNSEEN:  # the values become known, so that other new ones stand out
            alerted = np.flatnonzero(self.charts.firing[:, variable * KINDS : (variable + 1) * KINDS].any(axis=0))
            is_normal = ~np.isin(self.profile.kinds(self.recent, self.watched)[:, variable], alerted[alerted != kind])
            self.profile.include(variable, recent[is_normal], len(recent))
            if kind == UNSEEN:  # as many are still to come as have come only once (Good-Turing)
                share = np.minimum(share, (np.unique(recent, return_counts=True)[1] == 1).sum() / len(recent))
        self.charts.set_usual(segment, column, np.fmax(share, self.charts.usual_shares(segment, column)))
        if kind >= REPEATED:
            self.expected[segment, column] = np.maximum(self.expected[segment, column], share)
            if event.impact.scope != "all" and column not in self.accepted:
                self.accepted.append(column)

    def forget(self, segment: Ints) -> None:
        self.charts.clear(segment)

    def learn(self, context: EvaluationContext, fewest_rows: int) -> bool:
        """Profile the rows that are held, if they are enough, and replay them. Returns whether they were."""
        if sum(len(look.values) for look in self.held) < min(fewest_rows, context.settings.min_reference):
            return False
        values = np.concatenate([look.values for look in self.held])
        self.profile = ValueProfile.of(values, np.concatenate([look.weights for look in self.held]))
        recorded = (values != UNRECORDED).sum(axis=0)
        too_few = recorded < min(context.settings.min_reference, len(values) / 2)
        self.late = {variable: np.zeros(0) for variable in np.flatnonzero(too_few).tolist()}
        variables, segments = len(self.profile.ranges), len(context.segments)
        self.watched, self.recent = np.full((variables, WATCHED), np.nan), np.zeros((0, variables))
        self.expected, self.reference_rows = np.zeros((0, variables * KINDS)), np.zeros(segments)
        for look in self.held:
            members = SegmentMembership(look.loan, look.segment, segments)
            kinds = self.profile.kinds(look.values, self.watched, own_rows=True)
            counts = _counts(kinds, look.values[:, 0], members, look.weights)
            counts[0][:, self.unjudged(look.values).repeat(KINDS)] = np.nan
            self.charts.update(look_of(context), counts, None, _SENSITIVITY)
            self.reference_rows += counts[1]
        self.held = []
        return True

    def unjudged(self, values: Floats) -> Bools:
        """Return the variables that these loans, or the reference, did not record."""
        idle: Bools = (values == UNRECORDED).sum(axis=0) > _MOST_UNRECORDED * len(values)
        idle[list(self.late)] = True
        return idle

    def _profile_late(self, context: EvaluationContext, values: Floats) -> None:
        for variable in list(self.late):
            self.late[variable] = np.append(self.late[variable], values[values[:, variable] != UNRECORDED, variable])
            if len(self.late[variable]) >= context.settings.min_reference:
                self.profile.put(variable, self.late.pop(variable))

    def _watch_repeats(self, context: EvaluationContext, values: Floats) -> None:
        """Begin to watch each variable's most surprising value, in place of the one with least evidence."""
        if len(self.expected) < (segments := len(context.segments)):
            unwatched = np.tile(np.where(np.arange(KINDS) < REPEATED, np.nan, 1), values.shape[1])
            self.expected = padded(self.expected, segments, unwatched)
            self.reference_rows = padded(self.reference_rows, segments)
            self.charts.grow(*self.expected.shape)
        if len(values) < _RECENT_LOANS:
            values = np.concatenate([self.recent[len(values) - _RECENT_LOANS :], values])
        self.recent = values[-_RECENT_LOANS:].copy()
        candidates, surprise = self.profile.most_repeated(values, self.watched)
        for variable in surprise.nonzero()[0].tolist():
            slots = slice(variable * KINDS + REPEATED, (variable + 1) * KINDS)
            evidence = np.where(self.charts.firing[:, slots, None], np.inf, self.charts.charts[:, slots]).max(
                axis=(0, 2)
            )
            evidence += 2 * np.isin(np.arange(slots.start, slots.stop), self.accepted)  # more than a quiet chart has
            if evidence[slot := int(evidence.argmin())] < np.inf:
                column, value = slots.start + slot, candidates[variable]
                self.watched[variable, slot] = value
                self.accepted = [other for other in self.accepted if other != column]
                self.expected[:, column] = self.profile.highest_share(variable, value, self.reference_rows)
                self.charts.clear(slice(None), column)

    def _subject(self, context: EvaluationContext, column: int) -> tuple[str, str]:
        variable, kind = divmod(column, KINDS)
        aspect = _ASPECTS[kind] if kind < REPEATED else f"value {self.watched[variable, kind - REPEATED]}"
        return context.settings.variables[variable], aspect

    def _judge(
        self,
        context: EvaluationContext,
        look: tuple[PeriodClosed, Floats, Ints],
        segment: int,
        column: int,
        found: Excursion,
        rise: Impact,
    ) -> tuple[Severity, Cause, Impact]:
        event, values, kinds = look
        variable, kind = divmod(column, KINDS)
        suspect = values[kinds[:, variable] == kind, variable]
        if kind >= REPEATED:  # its chart expects far more than is usual
            suspect = np.full(max(len(suspect), 1), self.watched[variable, kind - REPEATED])
            rise = structs.replace(rise, before=self.profile.count(variable, suspect[0]) / self.profile.rows)
        impact = structs.replace(self.named(rise, variable, kind, suspect, event.loans.texts), loans=round(found.hits))
        if kind >= UNSEEN and len(suspect) and rise.estimate:
            samples = self.recent[:, variable], values[event.members.loan[event.members.segment == segment], variable]
            if kind == UNSEEN and len(values) < len(self.recent):  # a few new values can be alike by chance
                suspect = self.recent[self.profile.kinds(self.recent, self.watched)[:, variable] == kind, variable]
            if harmless := harmless_kind(self.profile, variable, suspect, rise.estimate.low, *samples):
                return "info", "population", structs.replace(impact, kind=harmless)
        if kind == OUT_OF_RANGE and len(suspect) and continues_the_tail(self.profile, variable, suspect, rise.now or 0):
            return "warning", "population", impact
        # The mean hides most of the harm, since broken values move PDs both ways and only their own.
        # The usual PD is a sample's mean too, which doubles the variance.
        moves_pds = (
            variable == 0 or abs(pd_move(rise.usual_pd or 0, rise.mean_pd or 0, found.loans / 2)) >= MATERIAL / 4
        )
        return "critical" if moves_pds else "warning", "data", impact

    def named(self, impact: Impact, variable: int, kind: int, suspect: Floats, texts: dict[float, str]) -> Impact:
        """Return an impact with the kind of its break and an example, from the latest look's `suspect` values."""
        if kind == MISSING or not len(suspect):
            return structs.replace(impact, kind="missing" if kind == MISSING else "suspect")
        distinct, counts = np.unique(suspect, return_counts=True)
        name, example = "unseen", distinct[counts.argmax()]
        if kind >= REPEATED or (len(distinct) == 1 and counts[0] > 1):
            name = "one_unseen" if kind == UNSEEN else "repeated"
        elif kind == OUT_OF_RANGE:
            example = rounded(float(np.sort(suspect)[len(suspect) // 2]), 2)
            name = "too_high" if example > self.profile.ranges[variable, 1] else "too_low"
        return structs.replace(impact, kind=name, label=_shown(example, texts))

    def _readings(self, context: EvaluationContext, hits: Floats, loans: Floats) -> Readings:
        """Return each variable's share of suspect values. A watched value counts only while its alert is open."""
        segment = shown_segments(self.charts, loans)
        counted = np.isnan(self.expected[segment]) | self.charts.firing[segment]
        suspect = (hits[segment] * counted).reshape(len(segment), -1, KINDS).sum(axis=2).T
        return Readings(segment, loans[segment], suspect / loans[segment], variables=context.settings.variables)


def _counts(
    kinds: Ints, pd: Floats, members: SegmentMembership, worth: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    return count_kinds(kinds, members, worth), members.total(worth), members.total(pd if worth is None else pd * worth)


def _shown(value: float, texts: dict[float, str]) -> str:
    if value >= TEXT_FLOOR:
        return f"'{texts[value][:60]}'" if value in texts else ""
    return describe_number(value)

"""Proving a fix: the loans that were scored since an adjustment or a new version, against their new PDs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, empty, padded, ratio
from coverwatch_monitor.data.adjustment import Adjustment, Recalibration, adjusted_pds
from coverwatch_monitor.data.cohort import Cohort
from coverwatch_monitor.data.impact import Estimate
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.default_timing import oldest_age
from coverwatch_monitor.stats.detection.onset_scan import Scan, Series
from coverwatch_monitor.stats.equivalence import actual_over_expected, is_small, vintages_needed
from coverwatch_monitor.stats.variation import months_from_each, variance_over
from coverwatch_monitor.times import DAY, MONTH, NEVER, YEAR
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.book import Book, Members
from coverwatch_monitor.tracks.expected.chances import Chances
from coverwatch_monitor.tracks.expected.tally import ACTUAL, EXPECTED, Tally, vintage_width

Verdict = Literal["pending", "fixed", "falls_short", "too_high"]
# A vintage's sums. Each of the last three is its defaults, then those due by the new PDs and by the model's own.
_LOANS, _CHANCES, _PDS, _REPORTED, _MATURED = 0, 1, slice(2, 4), slice(4, 7), slice(7, 10)
_KINDS = 10
_BETWEEN_LOOKS = 7 * DAY  # for shorter periods
# PDs that are right are said to be too low, or too high, at most once in this many years.
_YEARS_PER_FALSE_VERDICT = 20
_LONGEST_WAIT = 10 * YEAR


@dataclass(frozen=True)
class Reading:
    """How one segment's new PDs stand. With the verdict that they are off, it is of the loans that show that."""

    segment: str
    since: int
    loans: int
    defaults: int
    expected: float
    unadjusted: float  # the defaults that the model's own PDs expect
    ratio: Estimate
    verdict: Verdict


class Proof(SavedState):
    """One segment's loans since its PDs last changed, by vintage."""

    lines: list[tuple[str, Recalibration]] = []  # the adjustments in force, so that a renewal is no change
    version: str | None = None
    has_new_version: bool = False
    began_at: int = 0
    enough_at: int = NEVER
    first: int = 0  # the vintage of the first row
    sums: Floats = empty(np.float64, _KINDS)

    @property
    def has_fix(self) -> bool:
        return bool(self.lines) or self.has_new_version

    def add(self, vintages: Ints, kinds: slice, values: Floats) -> None:
        kept = (vintages >= self.first) & (vintages < self.first + len(self.sums))
        self.sums[vintages[kept] - self.first, kinds] += values[kept]


class Proofs(SavedState):
    """Follows each segment that has an adjustment, or an alert that a change of its PDs could fix."""

    segments: dict[str, Proof] = {}
    is_behind: bool = False  # whether the feed is overdue, so that its defaults are too few
    next_look: int = 0

    @property
    def awaited(self) -> frozenset[str]:
        """The segments whose new version should be proved within a year. Their alerts wait for that."""
        return frozenset(
            name for name, one in self.segments.items() if one.has_new_version and one.enough_at <= one.began_at + YEAR
        )

    def add_scored(
        self,
        context: EvaluationContext,
        accepted: Members,
        chances: Chances,
        version_of: Callable[[str], str | None],
        alerted: Mapping[str, int],
    ) -> None:
        """Take in a period's loans. A proof begins afresh whenever its segment's adjustments or its version change."""
        segments, width = context.segments, vintage_width(context.settings)
        in_force = [one for one in context.adjustments if one.valid_from <= context.start < one.until]
        in_force = [one for one in in_force if segments.find(one.segment) >= 0]
        wanted = sorted({*alerted, *(segments.names[segments.find(one.segment)] for one in in_force)})
        # A young cause can move to another segment, and takes along that a new version has come since it was found.
        moved = any(one.has_new_version for name, one in self.segments.items() if name not in wanted)
        known = {name: self.segments.get(name) or Proof(version="" if moved else None) for name in wanted}
        self.segments = {name: _in_force(context, name, known[name], in_force, version_of(name)) for name in wanted}
        if not (followed := self._followed(context)):
            return
        sums, vintage = _sums_of(context, accepted, chances), context.period // width
        # A proof is of how the PDs do now, so old vintages leave it.
        oldest = (
            vintage - max(2 * oldest_age(context.settings), context.settings.calendar.periods_in(2 * YEAR)) // width
        )
        for segment, proof in followed:
            proof.sums = padded(proof.sums, vintage + 1 - proof.first)[max(0, oldest - proof.first) :]
            proof.first = max(proof.first, oldest)
            proof.add(np.array([vintage]), slice(_PDS.stop), sums[[segment]])

    def add_reported(self, context: EvaluationContext, tally: Tally | None) -> None:
        """Take in the open loans' defaults. An account's are not those of one score, so those wait for maturity."""
        if tally is None or "vintage" not in tally.axes:
            return
        self.is_behind, vintages = not tally.is_current, tally.vintages // vintage_width(context.settings)
        for segment, proof in self._followed(context):
            if len(proof.sums):
                scored = proof.sums[np.clip(vintages - proof.first, 0, len(proof.sums) - 1)]
                proof.add(vintages, _REPORTED, _due(tally, segment, scored))

    def add_matured(self, context: EvaluationContext, cohort: Cohort, tally: Tally | None, chances: Chances) -> None:
        if tally is not None and (followed := self._followed(context)):
            sums = _sums_of(context, (cohort.loans, cohort.usable), chances)
            for segment, proof in followed:
                due = _due(tally, segment, sums[[segment]]) * context.overlap
                proof.add(tally.vintages // vintage_width(context.settings), _MATURED, due)

    def look(
        self, context: EvaluationContext, book: Book, chances: Chances, alerted: Mapping[str, int]
    ) -> list[Reading]:
        """Judge each fix, and write that to `proofs`. An alert counts only the loans from its onset on."""
        followed = [(segment, proof) for segment, proof in self._followed(context) if len(proof.sums)]
        if not followed or self.is_behind or context.out.at < self.next_look:
            return []
        if context.out.at != context.start and "vintage" in book.axes and not book.why_unusable(context):
            return []  # the open loans are counted only as a period closes
        self.next_look = context.out.at + _BETWEEN_LOOKS * (context.settings.calendar.length < _BETWEEN_LOOKS)
        timing, readings = _Timing.of(context, book, chances), []
        for segment, proof in followed:
            name = context.segments.names[segment]
            readings.append(found := _judge(context, name, proof, timing, alerted.get(name, 0)))
            proof.enough_at = _enough_at(context, proof, timing)
            fix = "adjustment" if not proof.has_new_version else "version" if not proof.lines else "both"
            figures = {"expected_defaults": found.expected, "unadjusted_defaults": found.unadjusted}
            figures |= {"low": found.ratio.low, "high": found.ratio.high}
            counts = {"since": found.since, "n": found.loans, "defaults": found.defaults, "enough_at": proof.enough_at}
            context.out.add("proofs", [name], fix=fix, verdict=found.verdict, **counts, **figures)
        return readings

    def _followed(self, context: EvaluationContext) -> list[tuple[int, Proof]]:
        return [(context.segments.find(name), proof) for name, proof in self.segments.items() if proof.has_fix]


@dataclass(frozen=True)
class _Timing:
    """For each age in vintages: the share of the defaults that is known, and the doubt about all up to that age."""

    known: Floats
    doubt: Floats
    months: float  # in a vintage
    monthly: float  # the relative variance between months

    @classmethod
    def of(cls, context: EvaluationContext, book: Book, chances: Chances) -> "_Timing":
        settings, width = context.settings, vintage_width(context.settings)
        age = np.arange(0, settings.calendar.periods_in(_LONGEST_WAIT), width)
        known, doubt = (age >= oldest_age(settings)) / context.overlap, np.zeros(len(age))
        if "vintage" in book.axes and (by_age := book.doubts(context, chances).by_age) is not None:
            known, doubt = book.known_share(settings, age.astype(np.float64)), by_age[np.minimum(age, len(by_age) - 1)]
        return cls(known, doubt, width * settings.calendar.length / MONTH, book.monthly(context))


def _in_force(
    context: EvaluationContext, name: str, known: Proof, adjustments: Sequence[Adjustment], version: str | None
) -> Proof:
    """Return a segment's proof as it was, or a fresh one if its PDs have changed."""
    segments, width = context.segments, vintage_width(context.settings)
    apart = segments.relation(segments.find(name), context.settings.families).apart if adjustments else ()
    lines = [(one.segment, one.line) for one in adjustments if not apart[segments.find(one.segment)]]
    lines.sort(key=lambda line: line[0])
    is_new = known.version not in (None, version)
    if lines == known.lines and not is_new:
        known.version = version
        return known
    first = -(-context.period // width)
    began_at = context.settings.calendar.start(first * width)
    return Proof(lines, version, known.has_new_version or is_new, began_at, first=first)


def _sums_of(context: EvaluationContext, accepted: Members, chances: Chances) -> Floats:
    """Return each segment's loans, and the sums of their chances, their new PDs and their own."""
    loans, members = accepted
    new = adjusted_pds(context.adjustments, loans, members, context.segments)[members.loan]
    own = loans.pd[members.loan]
    return np.column_stack([members.counts, *map(members.sum, (chances.of(own, members.segment), new, own))])


def _due(tally: Tally, segment: int, scored: Floats) -> Floats:
    """Return each row's defaults, and those due by the new PDs and by the model's own. A tally expects by chances."""
    shares = np.nan_to_num(ratio(scored[:, _PDS], scored[:, [_CHANCES]]))
    return np.column_stack([tally.sums[ACTUAL, :, segment], tally.sums[EXPECTED, :, segment, None] * shares])


def _judge(context: EvaluationContext, name: str, proof: Proof, timing: _Timing, onset: int) -> Reading:
    settings, width = context.settings, vintage_width(context.settings)
    skipped = int(np.clip(settings.calendar.index(onset) // width - proof.first, 0, len(proof.sums) - 1))
    sums = proof.sums[skipped:]
    vintage = proof.first + skipped + np.arange(len(sums))
    is_judged = (vintage + 1) * width <= settings.first_unjudged(context.out.at)
    is_final = (is_judged | ~sums[:, _REPORTED].any(axis=1)) & sums[:, _MATURED].any(axis=1)
    counts = np.where(is_final[:, None], sums[:, _MATURED], sums[:, _REPORTED])
    actual, expected = (counts[:, :2] / context.overlap).T
    years = np.full(len(sums), timing.months / 12)
    variance = variance_over(months_from_each(expected, years), timing.monthly)
    variance += timing.doubt[np.clip(context.period // width - vintage, 0, len(timing.doubt) - 1)]

    def reading(first: int, verdict: Verdict) -> Reading:
        found = actual_over_expected(actual[first:].sum(), expected[first:].sum(), variance[first])
        since, (defaults, new, own) = settings.calendar.start(int(vintage[first]) * width), counts[first:].sum(axis=0)
        loans = round(sums[first:, _LOANS].sum())
        return Reading(name, since, loans, round(defaults), new, own, found, "fixed" if is_small(found) else verdict)

    series = Series((actual - expected)[:, None], expected[:, None], True, years, variance, np.zeros(1))
    scans: dict[Verdict, Scan] = {"falls_short": series.rise, "too_high": series.fall}
    for verdict, scan in scans.items():
        is_sure = scan.evidence[0] >= _YEARS_PER_FALSE_VERDICT
        if is_sure and (found := reading(int(scan.fit[:, 0].argmax()), verdict)).verdict == verdict:
            return found
    return reading(0, "pending")


def _enough_at(context: EvaluationContext, proof: Proof, timing: _Timing) -> int:
    """Return when there should be enough to tell, if lending goes on as it has."""
    settings, width = context.settings, vintage_width(context.settings)
    periods = max(context.period - proof.first * width, 1)
    expected = proof.sums[:, _PDS.start].sum() / periods * width
    needed = vintages_needed(expected, timing.known, timing.months, timing.monthly, timing.doubt)
    return NEVER if needed is None else proof.began_at + needed * width * settings.calendar.length

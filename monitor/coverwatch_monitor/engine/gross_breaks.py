"""Judging the latest applicants for a gross break in a variable, without waiting for their period to close."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy.special import bdtr, bdtrc

from coverwatch_monitor.arrays import Bools, Floats, padded
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.data.segments import ALL, SegmentMembership, Segments
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.base import AlertDetails
from coverwatch_monitor.signals.data_quality import DataQualitySignal
from coverwatch_monitor.stats.detection.harmless_values import harmless_kind
from coverwatch_monitor.stats.detection.share_charts import HITS, LOANS
from coverwatch_monitor.stats.detection.value_profile import KINDS, REPEATED, UNSEEN
from coverwatch_monitor.stats.estimates import share_estimate
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.stability import FEWEST_DECLARED_ROWS, variable_values
from coverwatch_monitor.wording.sentences import early_warning

# The sample's size. Fifty broken scores are then enough, as long as most of the scores since the onset are broken.
LATEST_APPLICANTS = 100
# A suspect sample is set against this many applicants before it, to find its onset and to recognise a sorted batch.
EARLIER_APPLICANTS = 100_000
_FEWEST_BROKEN = 40
# The sample is judged again every few seconds, so chance must be out of the question.
_CHANCE = 1e-12
_IN_ORDER_WITHIN = 0.1
# Sorting can bring together only values that occur anyway: at least this often in the healthy past.
_FEWEST_TO_SORT = 10
_GAP_CHANCE = 1e-4


@dataclass(frozen=True)
class Expectation:
    """What the `data_quality` signal has learned by the start of the open period."""

    settings: ModelSettings
    signal: DataQualitySignal
    segments: Segments
    period: int
    ongoing: set[str] = field(default_factory=set)  # the breaks that the signal reported, and that have not paused

    @property
    def context(self) -> EvaluationContext:
        return EvaluationContext(self.settings, self.segments, self.period, ResultRows())


def expectation_of(engine: Engine, period: int) -> Expectation | None:
    """Return what to expect in the open period, or None while the reference is incomplete. The engine is spent."""
    state, settings = engine.state, engine.settings
    if not state.references_opened:
        engine.begin(settings.calendar.start(period), ResultRows())
    signal = state.signals.current.get(DataQualitySignal.spec.name)
    if not isinstance(signal, DataQualitySignal) or state.population is None:
        return None
    expectation = Expectation(settings, signal, state.segments, period)
    learn_until = state.population.learn_until
    if not signal.profile.rows and (learn_until is None or learn_until <= period):
        signal.learn(expectation.context, settings.min_reference)
    return expectation if signal.profile.rows else None


def gross_breaks(
    expected: Expectation, loans: Loans, with_earlier: Callable[[], Loans], known: Collection[str] = ()
) -> dict[str, AlertDetails | None]:
    """Return details for each variable that is grossly broken in `loans`, and None for each that is clearly in order.

    A variable that is neither is left out, and so is a break that is `known` or that the signal has reported
    and that has gone on since. `with_earlier` gives the loans together with those before them.
    """
    if len(loans) < _FEWEST_BROKEN:
        return {}
    settings, profile, with_earlier = expected.settings, expected.signal.profile, cache(with_earlier)
    members = expected.segments.assign(loans, settings.families, len(expected.segments))
    values = variable_values(settings, loans)
    watched = _repeated_values(expected.signal, values)
    kinds = profile.kinds(values, watched)
    earlier_kinds = cache(lambda: profile.kinds(variable_values(settings, with_earlier()), watched))
    found: dict[str, AlertDetails | None] = {}
    unjudged = expected.signal.unjudged(values) | (expected.signal.charts.past[ALL, ::KINDS, LOANS] == 0)
    for variable, name in enumerate(settings.variables):
        if unjudged[variable]:
            continue
        hits = [kinds[:, variable] == kind for kind in range(REPEATED + 1)]
        usual = [_usual_share(expected, variable, kind, watched[variable, 0], members) for kind in range(REPEATED + 1)]
        kind = int(np.argmax(np.mean(hits, axis=1) - usual))
        broken = hits[kind]
        if broken.sum() < _FEWEST_BROKEN or not _is_beyond_chance(broken, usual[kind]):
            if broken.mean() <= usual[kind] + _IN_ORDER_WITHIN and len(loans) >= LATEST_APPLICANTS:
                found[name] = None
                expected.ongoing.discard(name)
            continue
        suspect, sample = values[broken, variable], values[-LATEST_APPLICANTS // 2 :, variable]
        is_harmless = kind >= UNSEEN and harmless_kind(profile, variable, suspect, broken.mean(), sample, sample)
        if is_harmless or name in known or name in expected.ongoing:
            continue
        history = earlier_kinds()[:, variable] == kind
        run = _run_length(history, (usual[kind] + broken.mean()) / 2)
        onset = int(with_earlier().scored_at[-run])
        if onset < expected.context.start and _is_reported(expected.signal, variable, values, broken):
            expected.ongoing.add(name)
        elif not _is_sorted(history, run, *_past(expected.signal, variable, kind, watched[variable, 0])):
            share = share_estimate(history[-run:].sum(), run)
            facts = Impact(
                scope="all", onset=onset, earliest=onset, now=share.centre, before=usual[kind], estimate=share
            )
            found[name] = _details(
                expected, name, expected.signal.named(facts, variable, kind, suspect, loans.texts), run
            )
    return found


def _run_length(history: Bools, halfway: float) -> int:
    """Return how far back from the newest loan the excess of broken values is greatest, short of a mended stretch."""
    excess = np.cumsum(history[::-1] - halfway)
    is_past_a_repair = np.logical_or.accumulate(np.maximum.accumulate(excess) - excess > LATEST_APPLICANTS * halfway)
    return int(excess[~is_past_a_repair].argmax()) + 1


def _repeated_values(signal: DataQualitySignal, values: Floats) -> Floats:
    """Return the value to watch in each variable."""
    watched = np.full_like(signal.watched, np.nan)
    watched[:, 0] = signal.profile.most_repeated(values, watched)[0]
    if signal.profile.discrete[0]:  # every PD of a master scale repeats, so watch the commonest
        distinct, counts = np.unique(values[-LATEST_APPLICANTS // 2 :, 0], return_counts=True)
        watched[0, 0] = distinct[counts.argmax()]
    return watched


def _past(signal: DataQualitySignal, variable: int, kind: int, value: float) -> tuple[float, float]:
    """Return how many loans of the healthy past had such a value, and out of how many."""
    if kind == REPEATED:
        return signal.profile.count(variable, value), signal.profile.rows
    past = signal.charts.past[ALL, variable * KINDS + kind]
    return past[HITS], past[LOANS]


def _usual_share(expected: Expectation, variable: int, kind: int, value: float, members: SegmentMembership) -> float:
    """Return the share to expect among these loans, allowing for a batch from one segment."""
    signal, settings = expected.signal, expected.settings
    rows = padded(signal.reference_rows, members.segment_count)
    if kind == REPEATED and variable == 0 and signal.profile.discrete[0]:
        # All of a value's loans may lie in one segment. Grades are left out, since they stick when the PD does.
        without_grade = np.array([settings.grade_field not in fields for fields in settings.families])
        counted = without_grade[expected.segments.families] & (rows >= FEWEST_DECLARED_ROWS)
        share = np.minimum((signal.profile.count(0, value) + 1) / np.maximum(rows, 1), 1)
        return float((share * members.counts / members.counts[ALL])[counted].max(initial=share[ALL]))
    if kind == REPEATED:
        share = signal.profile.highest_share(variable, value, rows)
    else:
        past = padded(signal.charts.past, members.segment_count)[:, variable * KINDS + kind]
        share, rows = (past[:, HITS] + 1) / (past[:, LOANS] + 2), past[:, LOANS]
    worst = np.zeros(members.counts[ALL])
    np.maximum.at(worst, members.loan, np.where(rows >= FEWEST_DECLARED_ROWS, share, share[ALL])[members.segment])
    return float(worst.mean())


def _is_beyond_chance(broken: Bools, usual: float) -> bool:
    """Return whether the whole sample, or its newer half, has far more broken values than usual."""
    parts = broken, broken[-LATEST_APPLICANTS // 2 :]
    return any(part.mean() > usual + 0.3 and bdtrc(part.sum() - 1, len(part), usual) < _CHANCE for part in parts)


def _is_reported(signal: DataQualitySignal, variable: int, values: Floats, broken: Bools) -> bool:
    """Return whether the signal has an alert open on these values in the whole book, at half their share or more."""
    kind = int(np.median(signal.profile.kinds(values, signal.watched)[broken, variable]))
    if kind < 0 or not signal.charts.firing[ALL, column := variable * KINDS + kind]:
        return False
    return bool(signal.charts.excursion(ALL, column).latest_share >= broken.mean() / 2)


def _is_sorted(history: Bools, run: int, past_hits: float, past_loans: float) -> bool:
    """Return whether the run is the end of a sorted batch: the loans just before it then lack its values."""
    if past_hits < _FEWEST_TO_SORT:
        return False
    share = past_hits / past_loans
    batch = int(history[-run:].sum() / share) - run
    gaps = (history[:-run][-length:] for length in (batch // 2, batch) if length > 0)
    return any(gap.sum() < share * len(gap) / 2 and bdtr(gap.sum(), len(gap), share) < _GAP_CHANCE for gap in gaps)


def _details(expected: Expectation, variable: str, facts: Impact, run: int) -> AlertDetails:
    """Return an alert that is worded at once, as all operational ones are. It is critical: the PDs may be moving."""
    share, usual, onset = facts.now or 0, facts.before or 0, facts.onset
    title, normal, message = early_warning(facts, variable, expected.settings, run)
    # The impact is on the open period: the earlier ones have been judged.
    start = max(onset, expected.context.start)
    impact = Impact(title=title, scope="all", onset=start, earliest=onset, usual=normal, loans=round(share * run))
    return AlertDetails("critical", "data", share, usual, onset, run, message, impact)

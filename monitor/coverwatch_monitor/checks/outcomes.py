"""Which of a sample's loans have an outcome, and how well their PDs rank those."""

import math
from collections import Counter
from datetime import datetime, time, timedelta

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.checks.sample import Sample, SampledLoan
from coverwatch_monitor.settings.model import LedgerReference, ModelSettings
from coverwatch_monitor.times import Span, to_micros


def labelled_outcomes(sample: Sample, settings: ModelSettings) -> tuple[Floats, Bools]:
    """Return the PD of each accepted loan that has a label, mature or not, and whether it defaulted."""
    silence = False if settings.label_feed == "defaults_only" else None
    known = [
        (loan.pd, silence if loan.last_word is None else loan.last_word)
        for loan in sample.loans
        if loan.accepted and (loan.labels or (silence is False and is_mature(loan, sample, settings, settings.wait)))
    ]
    return np.array([pd for pd, _ in known]), np.array([bad for _, bad in known], bool)


def reference_outcomes(sample: Sample, settings: ModelSettings) -> list[tuple[SampledLoan, bool]]:
    """Return the sample's loans that serve as the reference, with their outcomes.

    Without a declared one, those are the earliest periods that hold `min_reference` outcomes.
    """
    known, declared = known_outcomes(sample, settings), settings.reference
    if not sample.is_reference and known:
        calendar, times = settings.calendar, sorted(loan.scored_at or 0 for loan, _ in known)
        if isinstance(declared, LedgerReference):
            after = datetime.combine(declared.until + timedelta(days=1), time(), calendar.zone)
            end = calendar.boundary_from(to_micros(after))
        else:
            end = 0 if declared else calendar.end(calendar.index(times[: settings.min_reference][-1]))
        known = [(loan, bad) for loan, bad in known if (loan.scored_at or 0) < end]
    return known


def known_outcomes(sample: Sample, settings: ModelSettings) -> list[tuple[SampledLoan, bool]]:
    """Return the accepted loans whose outcome is settled, with whether each defaulted within the horizon.

    Defaults are known before repayments, so a period that is not mature counts only if nearly all its loans are
    labelled.
    """
    loans = [loan for loan in sample.loans if loan.accepted]
    if sample.is_reference:
        return [(loan, loan.last_word) for loan in loans if loan.last_word is not None]
    feed, periods = settings.label_feed, [settings.calendar.index(loan.scored_at or 0) for loan in loans]
    sizes, labelled = Counter(periods), Counter(at for at, loan in zip(periods, loans, strict=True) if loan.labels)
    known = []
    for period, loan in zip(periods, loans, strict=True):
        end = settings.horizon_span.after(loan.scored_at or 0, settings.calendar.zone)
        is_complete = feed == "outcomes" and labelled[period] >= settings.min_labelled * sizes[period]
        if (is_complete or end <= (sample.as_of or 0)) and (loan.labels or feed == "defaults_only"):
            known.append((loan, _defaulted_by(end, loan, settings)))
    return known


def rank_gap(pd: Floats, chosen: Bools) -> float:
    """Return by how many standard errors the chosen loans rank above the others: the Mann-Whitney statistic."""
    ordered, n, m = np.sort(pd), int(chosen.sum()), int((~chosen).sum())
    if not n or not m:
        return 0
    ranks = (np.searchsorted(ordered, pd[chosen], "left") + np.searchsorted(ordered, pd[chosen], "right") + 1) / 2
    return float((ranks.sum() - n * (n + m + 1) / 2) / math.sqrt(n * m * (n + m + 1) / 12))


def is_mature(loan: SampledLoan, sample: Sample, settings: ModelSettings, wait: Span) -> bool:
    zone = settings.calendar.zone
    return loan.scored_at is None or sample.as_of is None or wait.after(loan.scored_at, zone) <= sample.as_of


def _defaulted_by(end: int, loan: SampledLoan, settings: ModelSettings) -> bool:
    if settings.is_repeated:  # an account's score has only the labels that bear on its outcome
        return bool(loan.last_word)
    feed, reports = settings.label_feed, [at or 0 for at, bad in loan.labels if bad]
    dated = loan.defaulted_at or (0 if feed == "outcomes" else min(reports, default=0))
    return bool(reports if feed == "tape" else loan.last_word) and dated <= end

"""Telling a wrong `pd_scale` from drift: the reference itself contradicts it."""

from collections import Counter
from dataclasses import replace
from datetime import datetime, time, timedelta

import numpy as np

from coverwatch_monitor.data.samples import Sample, SampledLoan
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import LedgerReference, ModelSettings
from coverwatch_monitor.times import to_micros

# Percentages are the model's own PDs, so only an error of about a hundredfold points to the setting.
_FACTOR_OF_UNITS = 20


def wrong_scale(sample: Sample, settings: ModelSettings, leeway: float = 1) -> str | None:
    """Describe how the reference contradicts the scale. The sample is of the reference file, or else of the ledger."""
    feed: Feed = "reference" if sample.is_reference else "scores"
    reading = settings.reading(feed)
    if not settings.has_pd or reading.pd_scale in (None, "probability"):
        return None
    from coverwatch_monitor.stats.scales.contradiction import contradiction  # loads scipy

    if settings.is_repeated and not sample.is_reference:  # an account's scores share their defaults: take its first
        sample = replace(sample, loans=list({loan.id: loan for loan in reversed(sample.loans)}.values()))
    known = reference_outcomes(sample, settings)
    pd, outcome = np.array([loan.pd for loan, _ in known]), np.array([bad for _, bad in known], np.float64)
    factor = {} if reading.scale else {"factor": _FACTOR_OF_UNITS}
    found = contradiction(pd, outcome, leeway, **factor, weight=np.array([loan.weight for loan, _ in known]))
    if found is None or (reading.scale is None and found.kind != "level"):
        return None
    grades = [repr(grade) for grade, given in reading.grades.items() if given == found.mean_pd]
    loans = "loans of the reference" if settings.reference or sample.is_reference else "of the earliest loans"
    counted = f"{found.defaults:,} of {found.loans:,} {loans} defaulted ({found.defaults / found.loans:.1%})"
    gives = f"where the scale gives {100 * found.mean_pd:.3g}%"
    among = f"among {found.loans:,} {loans}"
    turn = "" if reading.grades else " If more points mean more risk, points_to_double is negative."
    problem = {
        "backwards": f"it runs backwards: {among}, those with the lower PDs defaulted more.{turn}",
        "level": f"{counted}, {gives}.",
        "slope": f"{among}, risk rises {max(found.slope, 0):.2g} times as steeply as the scale says.",
        "grade": f"{f'in the grade {grades[0]}' if grades else 'at one score'}, {counted}, {gives}.",
    }[found.kind]
    if (
        sample.is_reference
        and settings.weight is None
        and found.kind == "level"
        and found.defaults > found.loans * found.mean_pd
    ):
        problem += " If the reference keeps only some of the good loans, name its column of weights in `weight`."
    return (
        f"The PD scale looks wrong: {problem} This is not drift. Correct input.pd_scale, or let `coverwatch init` fit "
        "one; check `horizon` too. `coverwatch reset --feed scores` clears the PDs that were loaded."
    )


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


def _defaulted_by(end: int, loan: SampledLoan, settings: ModelSettings) -> bool:
    if settings.is_repeated:  # an account's score has only the labels that bear on its outcome
        return bool(loan.last_word)
    feed, reports = settings.label_feed, [at or 0 for at, bad in loan.labels if bad]
    dated = loan.defaulted_at or (0 if feed == "outcomes" else min(reports, default=0))
    return bool(reports if feed == "tape" else loan.last_word) and dated <= end

"""Checks on labels, whose mistakes show only once they stand beside their scores."""

from itertools import pairwise

import numpy as np

from coverwatch_monitor.checks.outcomes import is_mature, labelled_outcomes, rank_gap
from coverwatch_monitor.checks.sample import CLEAR, FEWEST_LOANS, Sample, SampledLoan
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY

_MONTH_DAYS = 27, 32


def inverted_labels(sample: Sample, settings: ModelSettings) -> str | None:
    pd, bad = labelled_outcomes(sample, settings)
    if rank_gap(pd, bad) >= -CLEAR * sample.leeway or pd.mean() > 0.5 or bad.mean() < 0.5 * sample.leeway:
        return None
    remedy = "If 1 means repaid, set input.inverted_labels = true."
    if settings.reading("reference" if sample.is_reference else "labels").inverted_labels:
        remedy = (
            "input.inverted_labels is set: remove it if 1 means a default. If 1 does mean repaid, the PDs may be "
            'probabilities of repayment: set input.pd_scale = "repayment".'
        )
    return (
        f"The labels look inverted: {bad.mean():.0%} of the labelled loans count as defaults against a mean PD of "
        f"{pd.mean():.1%}, and they have the lower PDs. {remedy}"
    )


def repayment_probabilities(sample: Sample, settings: ModelSettings) -> str | None:
    pd, bad = labelled_outcomes(sample, settings)
    if settings.has_scale or rank_gap(pd, bad) >= -CLEAR or inverted_labels(sample, settings):
        return None
    if abs(1 - pd.mean() - bad.mean()) > abs(pd.mean() - bad.mean()) + 0.1:
        return None  # turned round they would fit far worse, so the model has merely failed
    scale = settings.reading(sample.feed).pd_scale
    remedy = f'For probabilities of repayment, set input.pd_scale = "repayment{"_percent" * (scale == "percent")}".'
    if str(scale).startswith("repayment"):
        remedy = f'input.pd_scale is "{scale}": change it if they are probabilities of default.'
    return (
        f"The PDs look inverted: their mean is {pd.mean():.0%}, {bad.mean():.1%} of the labelled loans defaulted, and "
        f"those have the lower PDs. {remedy}"
    )


def tape_as_outcomes(sample: Sample, settings: ModelSettings) -> str | None:
    labelled = [loan for loan in sample.loans if loan.labels]
    # A default that is merely reported again each month does no harm.
    monthly = sum(_monthly_steps(loan) >= 2 for loan in labelled if not all(bad for _, bad in loan.labels))
    if settings.label_feed == "tape" or monthly < sample.leeway * max(FEWEST_LOANS, 0.3 * len(labelled)):
        return None
    return (
        f"The labels look like a monthly loan tape: {monthly / len(labelled):.0%} of the labelled loans have a row a "
        f'month. Read as outcomes, a default that later cures counts as good: set label_feed = "tape".'
    )


def defaults_before_scores(sample: Sample, settings: ModelSettings) -> str | None:
    """Describe defaults from before their scores, unless they are too few to move a figure."""
    found = [(loan.id, loan.scored_at, loan.earlier_default) for loan in sample.loans if loan.earlier_default]
    if len(found) <= sample.leeway * 0.01 * sum(loan.last_word is True for loan in sample.loans):
        return None
    (loan, scored_at, defaulted_at), date = min(found), settings.calendar.describe
    return (
        f"Defaults are dated over a month before their scores, for {len(found):,} of {len(sample.loans):,} sampled "
        f"loans: {loan!r} defaulted on {date(defaulted_at)} and was scored on {date(scored_at or 0)}. Such a default "
        "is not counted as the score's outcome. Check both dates, and that an id names one loan."
    )


def immature_labels(sample: Sample, settings: ModelSettings) -> str | None:
    young = [
        loan for loan in sample.loans if loan.accepted and not is_mature(loan, sample, settings, settings.horizon_span)
    ]
    good = sum(loan.last_word is False for loan in young)
    if settings.label_feed == "tape" or good < max(FEWEST_LOANS, 0.7 * len(young)) or sample.as_of is None:
        return None
    return (
        f"Loans that are not yet mature are labelled good: {good / len(young):.0%} of those scored less than the "
        f"horizon of {settings.horizon} before {settings.calendar.describe(sample.as_of)}. If they are merely still "
        "open, defaults will look too few: leave those labels out, or list their status in input.open_values. If the "
        "outcomes are final, check `horizon`, and have them judged with a later `replay --as-of`."
    )


def unlabelled_loans(sample: Sample, settings: ModelSettings) -> str | None:
    mature = [loan for loan in sample.loans if is_mature(loan, sample, settings, settings.wait)]
    pd, silent = np.array([loan.pd for loan in mature]), np.array([not loan.labels for loan in mature], bool)
    if settings.label_feed == "defaults_only" or not all(loan.accepted for loan in sample.loans):
        return None
    if silent.sum() < FEWEST_LOANS or silent.all() or len(sample.orphans) > 0.2 * sample.labelled_ids:
        return None
    if settings.label_feed == "outcomes" and not any(loan.last_word is False for loan in sample.loans):
        return 'Every label is a default. If repayments are not reported, set label_feed = "defaults_only".'
    riskier = rank_gap(pd, silent) > CLEAR
    if not riskier and silent.mean() <= 1 - settings.min_labelled:
        return None
    return (
        f"{silent.mean():.0%} of the mature loans have no label{', and they have the higher PDs' if riskier else ''}. "
        "If they are declined applicants, give the scores an `accepted` field, or map the decision under `fields`. "
        "If they are offers that were not taken up, set input.not_booked_values or booking_window."
    )


def silent_risky_loans(sample: Sample, settings: ModelSettings) -> str | None:
    """Find declined applicants that count as repaid: the riskiest loans then have no default at all."""
    if settings.label_feed != "defaults_only" or not all(loan.accepted for loan in sample.loans):
        return None
    mature = [loan for loan in sample.loans if is_mature(loan, sample, settings, settings.wait)]
    pd, bad = np.array([loan.pd for loan in mature]), np.array([loan.last_word is True for loan in mature], bool)
    if not bad.any():
        return None
    above = pd > pd[bad].max()
    expected = pd[above].sum() * min(1, bad.sum() / max(pd[~above].sum(), 1))
    if expected < CLEAR**2:
        return None
    return (
        f"No loan with a PD above {pd[bad].max():.3g} has defaulted, where {expected:.0f} defaults were expected in "
        "the sample. If those are declined applicants, give the scores an `accepted` field, or they count as repaid."
    )


def outcomes_without_bookings(sample: Sample, settings: ModelSettings) -> str | None:
    unbooked = [loan.id for loan in sample.loans if loan.labels and not loan.is_booked]
    if not unbooked:
        return None
    return (
        f"Loans that have an outcome count as never booked, for {len(unbooked):,} of {len(sample.loans):,} sampled "
        f"applicants: {min(unbooked)!r} has no `booked_at` within the booking_window of {settings.booking_window}. "
        "Their outcomes are in no figure. Send each loan's `booked_at`, or lengthen or remove booking_window."
    )


def _monthly_steps(loan: SampledLoan) -> int:
    times = sorted({at for at, _ in loan.labels if at is not None})
    return sum(_MONTH_DAYS[0] * DAY <= later - earlier <= _MONTH_DAYS[1] * DAY for earlier, later in pairwise(times))

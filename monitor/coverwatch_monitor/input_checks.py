"""Likely mistakes in what a model is given. They show only once scores and labels stand side by side."""

import math
from collections.abc import Callable, Collection, Mapping
from itertools import pairwise

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.data.samples import Sample, SampledLoan
from coverwatch_monitor.scale_checks import wrong_scale
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, Span

_FEWEST_LOANS = 10
# In standard errors. A message that is sometimes wrong would soon be ignored.
_CLEAR = 4
# A reference looks down-sampled from this factor on its odds, if their slope on the PDs' stays within these.
_SAMPLED_FACTOR, _STEADY_SLOPES = 2.5, (0.6, 1.6)
_MONTH_DAYS = 27, 32
# The shares of ids that must come back, once or more often, and the fewest later scores, to make a panel.
_RETURN_ONCE, _RETURN_OFTEN, _FEWEST_RETURNS = 0.4, 0.1, 5
_UNDO = "`coverwatch reset` clears what was loaded."


def likely_mistakes(sample: Sample, settings: ModelSettings) -> list[str]:
    finders: tuple[Callable[[Sample, ModelSettings], str | None], ...] = (
        *(repeated_ids, _ids_that_do_not_join, inverted_labels, _repayment_probabilities, suspect_scale),
        tape_as_outcomes,
        *(
            _defaults_before_scores,
            _immature_labels,
            _unlabelled_loans,
            _silent_risky_loans,
            _outcomes_without_bookings,
        ),
    )
    finders = finders if settings.has_pd else finders[:2]
    return [message for find in finders if (message := find(sample, settings))] + sample.account_mistakes


def joining_mistakes(sample: Sample, settings: ModelSettings) -> list[str]:
    """Return messages on labels that do not meet their scores, for input that is not yet loaded."""
    finders = repeated_ids, _ids_that_do_not_join, tape_as_outcomes, _defaults_before_scores
    found = [find(sample, settings) for find in finders]
    return [message.removesuffix(_UNDO).strip() for message in found if message] + sample.account_mistakes


def reference_mistakes(sample: Sample, labelled: int, settings: ModelSettings) -> list[str]:
    """Return messages on likely mistakes in a reference that has `labelled` accepted loans with a label."""
    found = [inverted_labels(sample, settings), _repayment_probabilities(sample, settings)]
    messages = [f"In the reference: {message.removesuffix(_UNDO).strip()}" for message in found if message]
    messages += filter(None, [suspect_scale(sample, settings), missing_weights(sample, settings)])
    if labelled < (needed := max(settings.min_reference, fewest := math.ceil(round(1 / settings.alpha - 1, 9)))):
        rule = f"alpha = {settings.alpha:g} needs {fewest:,}" if labelled < fewest else f"min_reference is {needed:,}"
        messages.append(
            f"The reference has {labelled:,} labelled loans, and {rule}. Until enough loans have matured, every "
            "applicant gets the full set, which rules nothing out. Give a larger reference."
        )
    return messages


def inverted_labels(sample: Sample, settings: ModelSettings, leeway: float = 1) -> str | None:
    pd, bad = labelled_outcomes(sample, settings)
    if not _ranks_backwards(pd, bad, leeway) or pd.mean() > 0.5 or bad.mean() < 0.5 * leeway:
        return None
    remedy = "If 1 means repaid, set input.inverted_labels = true."
    if settings.reading("reference" if sample.is_reference else "labels").inverted_labels:
        remedy = (
            "input.inverted_labels is set: remove it if 1 means a default. If 1 does mean repaid, the PDs may be "
            'probabilities of repayment: set input.pd_scale = "repayment".'
        )
    return (
        f"The labels look inverted: {bad.mean():.0%} of the labelled loans count as defaults against a mean PD of "
        f"{pd.mean():.1%}, and they have the lower PDs. {remedy} {_UNDO}"
    )


def suspect_scale(sample: Sample, settings: ModelSettings, leeway: float = 1) -> str | None:
    """Describe a wrong scale, unless inverted labels or PDs explain it."""
    message = wrong_scale(sample, settings, leeway)
    return (
        None
        if not message or inverted_labels(sample, settings) or _repayment_probabilities(sample, settings)
        else message
    )


def missing_weights(sample: Sample, settings: ModelSettings) -> str | None:
    """Describe a reference with far more defaults than its PDs say, by the steady factor that sampling gives."""
    pd, bad = labelled_outcomes(sample, settings)
    if not sample.is_reference or settings.weight is not None or not pd.sum() < bad.sum() < len(bad) or not pd.any():
        return None
    from coverwatch_monitor.stats.calibration_offset import CENTRE, calibration_offsets  # these load scipy
    from coverwatch_monitor.stats.scales.contradiction import contradiction

    found = contradiction(pd, bad.astype(np.float64), factor=_SAMPLED_FACTOR)
    if found is None or found.kind != "level" or not _STEADY_SLOPES[0] < found.slope < _STEADY_SLOPES[1]:
        return None
    if wrong_scale(sample, settings):  # which names this cause too
        return None
    factor = calibration_offsets(pd, bad.astype(np.float64), 0, 1, np.ones(3))[CENTRE]
    return (
        f"The reference looks down-sampled, and has no weights: {bad.mean():.1%} of its loans defaulted, against a "
        f"mean PD of {pd.mean():.1%}, as if only one good loan in {factor:,.1f} was kept. If so, the thresholds and "
        "the estimates are wrong, and a rise in defaults will be missed. Name its column of sample weights in the "
        "setting `weight`, or give the whole sample. If it is whole, the PDs are far too low."
    )


def repeated_ids(sample: Sample, settings: ModelSettings, leeway: float = 1) -> str | None:
    """Describe ids that keep coming back in a model that keeps only the first score of each."""
    times = {loan.id: (loan.scored_at or 0, *loan.rescored_at) for loan in sample.loans}
    if settings.is_repeated or not (returning := returning_ids(times, leeway)):
        return None
    example, date = max(sorted(returning), key=lambda loan: len(times[loan])), settings.calendar.describe
    remedy = (
        'set scoring = "repeated"' if settings.has_pd else "map `id` to a list of the account's field and the date's"
    )
    return (
        f"The ids keep coming back: {len(returning) / len(times):.0%} of them were scored again later, such as "
        f"{example!r}, {len(times[example]):,} times from {date(min(times[example]))} to {date(max(times[example]))}. "
        "Only each id's first score counts, and it takes all the id's labels, so the figures are wrong. "
        f"If these are accounts that are scored again and again, {remedy}. If they are different loans, map `id` to "
        "the loan's own field, and `coverwatch reset` what was loaded."
    )


def returning_ids(times: Mapping[str, Collection[int]], leeway: float = 1) -> list[str]:
    """Return the ids that are scored again and again, if they are too many for corrections and second applications."""
    days = {loan: {at // DAY for at in scored} for loan, scored in times.items() if len(scored) > 1}
    # A correction follows within days, and seldom comes thrice.
    again = {loan: len(on) for loan, on in days.items() if max(on) - min(on) >= _MONTH_DAYS[0] or len(on) > 3}
    often = sum(count > 2 for count in again.values())
    is_pattern = len(again) >= leeway * _RETURN_ONCE * len(times) or often >= leeway * _RETURN_OFTEN * len(times)
    return list(again) if is_pattern and len(again) > 1 and sum(again.values()) - len(again) >= _FEWEST_RETURNS else []


def tape_as_outcomes(sample: Sample, settings: ModelSettings, leeway: float = 1) -> str | None:
    labelled = [loan for loan in sample.loans if loan.labels]
    # A default that is merely reported again each month does no harm.
    monthly = sum(_monthly_steps(loan) >= 2 for loan in labelled if not all(bad for _, bad in loan.labels))
    if (
        settings.label_feed == "tape"
        or not settings.has_pd
        or monthly < leeway * max(_FEWEST_LOANS, 0.3 * len(labelled))
    ):
        return None
    return (
        f"The labels look like a monthly loan tape: {monthly / len(labelled):.0%} of the labelled loans have a row a "
        f'month. Read as outcomes, a default that later cures counts as good: set label_feed = "tape". {_UNDO}'
    )


def _repayment_probabilities(sample: Sample, settings: ModelSettings) -> str | None:
    pd, bad = labelled_outcomes(sample, settings)
    if settings.has_scale or not _ranks_backwards(pd, bad, 1) or inverted_labels(sample, settings):
        return None
    scale = settings.reading("reference" if sample.is_reference else "scores").pd_scale
    remedy = f'For probabilities of repayment, set input.pd_scale = "repayment{"_percent" * (scale == "percent")}".'
    if str(scale).startswith("repayment"):
        remedy = f'input.pd_scale is "{scale}": change it if they are probabilities of default.'
    return (
        f"The PDs look inverted: their mean is {pd.mean():.0%}, {bad.mean():.1%} of the labelled loans defaulted, and "
        f"those have the lower PDs. {remedy} {_UNDO}"
    )


def _ids_that_do_not_join(sample: Sample, settings: ModelSettings) -> str | None:
    share = len(sample.orphans) / max(1, sample.labelled_ids)
    is_pattern = share == 1 or (share > 0.2 and len(sample.orphans) >= _FEWEST_LOANS)
    if not sample.loans or not is_pattern or (settings.expect_orphans and share < 1):
        return None
    if not settings.is_repeated and settings.has_pd and (part := _part_of_an_id(sample)):
        return (
            f"The ids do not join: a label has {part[0]!r}, and a score {part[1]!r}. If the labels are of accounts "
            'that are scored again and again, set scoring = "repeated", and map `id` to the account alone. '
            f"{_UNDO}"
        )
    unlabelled = {_bare(loan.id): loan.id for loan in sample.loans if not loan.labels}
    label, score = next(
        ((orphan, unlabelled[_bare(orphan)]) for orphan in sample.orphans if _bare(orphan) in unlabelled),
        (sample.orphans[0], sample.loans[0].id),
    )
    return (
        f"The ids do not join: {share:.0%} of the labelled ids match no score. A label has {label!r}, and a score "
        f"{score!r}. Export both alike, or name each feed's own id in input.scores.fields and input.labels.fields. "
        "If the labels also cover other loans, set expect_orphans = true."
    )


def _part_of_an_id(sample: Sample) -> tuple[str, str] | None:
    """Return a label's id that is one part of a score's composite id, and that id."""
    whole = {part: loan.id for loan in sample.loans if "|" in loan.id for part in loan.id.split("|")}
    return next(((orphan, whole[orphan]) for orphan in sample.orphans if orphan in whole), None)


def doubtful_dates(sample: Sample, settings: ModelSettings, leeway: float = 1) -> str | None:
    """Describe defaults and scores whose dates do not fit together, unless they are too few to move a figure."""
    early = sum(loan.earlier_default is not None for loan in sample.loans)
    if early > leeway * 0.01 * sum(loan.last_word is True for loan in sample.loans):
        return _defaults_before_scores(sample, settings)
    return " ".join(sample.account_mistakes) or None


def _defaults_before_scores(sample: Sample, settings: ModelSettings) -> str | None:
    found = [(loan.id, loan.scored_at, loan.earlier_default) for loan in sample.loans if loan.earlier_default]
    if not found:
        return None
    (loan, scored_at, defaulted_at), date = min(found), settings.calendar.describe
    return (
        f"Defaults are dated over a month before their scores, for {len(found):,} of {len(sample.loans):,} sampled "
        f"loans: {loan!r} defaulted on {date(defaulted_at)} and was scored on {date(scored_at or 0)}. Such a default "
        "is not counted as the score's outcome. Check both dates, and that an id names one loan."
    )


def _immature_labels(sample: Sample, settings: ModelSettings) -> str | None:
    young = [
        loan for loan in sample.loans if loan.accepted and not _is_mature(loan, sample, settings, settings.horizon_span)
    ]
    good = sum(loan.last_word is False for loan in young)
    if settings.label_feed == "tape" or good < max(_FEWEST_LOANS, 0.7 * len(young)) or sample.as_of is None:
        return None
    return (
        f"Loans that are not yet mature are labelled good: {good / len(young):.0%} of those scored less than the "
        f"horizon of {settings.horizon} before {settings.calendar.describe(sample.as_of)}. If they are merely still "
        "open, defaults will look too few: leave those labels out, or list their status in input.open_values. If the "
        "outcomes are final, check `horizon`, and have them judged with a later `replay --as-of`."
    )


def _unlabelled_loans(sample: Sample, settings: ModelSettings) -> str | None:
    mature = [loan for loan in sample.loans if _is_mature(loan, sample, settings, settings.wait)]
    pd, silent = np.array([loan.pd for loan in mature]), np.array([not loan.labels for loan in mature], bool)
    if settings.label_feed == "defaults_only" or not all(loan.accepted for loan in sample.loans):
        return None
    if silent.sum() < _FEWEST_LOANS or silent.all() or len(sample.orphans) > 0.2 * sample.labelled_ids:
        return None
    if settings.label_feed == "outcomes" and not any(loan.last_word is False for loan in sample.loans):
        return 'Every label is a default. If repayments are not reported, set label_feed = "defaults_only".'
    riskier = rank_gap(pd, silent) > _CLEAR
    if not riskier and silent.mean() <= 1 - settings.min_labelled:
        return None
    return (
        f"{silent.mean():.0%} of the mature loans have no label{', and they have the higher PDs' if riskier else ''}. "
        "If they are declined applicants, give the scores an `accepted` field, or map the decision under `fields`. "
        "If they are offers that were not taken up, set input.not_booked_values or booking_window."
    )


def _outcomes_without_bookings(sample: Sample, settings: ModelSettings) -> str | None:
    unbooked = [loan.id for loan in sample.loans if loan.labels and not loan.is_booked]
    if not unbooked:
        return None
    return (
        f"Loans that have an outcome count as never booked, for {len(unbooked):,} of {len(sample.loans):,} sampled "
        f"applicants: {min(unbooked)!r} has no `booked_at` within the booking_window of {settings.booking_window}. "
        "Their outcomes are in no figure. Send each loan's `booked_at`, or lengthen or remove booking_window."
    )


def _silent_risky_loans(sample: Sample, settings: ModelSettings) -> str | None:
    """Find declined applicants that count as repaid: the riskiest loans then have no default at all."""
    if settings.label_feed != "defaults_only" or not all(loan.accepted for loan in sample.loans):
        return None
    mature = [loan for loan in sample.loans if _is_mature(loan, sample, settings, settings.wait)]
    pd, bad = np.array([loan.pd for loan in mature]), np.array([loan.last_word is True for loan in mature], bool)
    if not bad.any():
        return None
    above = pd > pd[bad].max()
    expected = pd[above].sum() * min(1, bad.sum() / max(pd[~above].sum(), 1))
    if expected < _CLEAR**2:
        return None
    return (
        f"No loan with a PD above {pd[bad].max():.3g} has defaulted, where {expected:.0f} defaults were expected in "
        "the sample. If those are declined applicants, give the scores an `accepted` field, or they count as repaid."
    )


def _monthly_steps(loan: SampledLoan) -> int:
    times = sorted({at for at, _ in loan.labels if at is not None})
    return sum(_MONTH_DAYS[0] * DAY <= later - earlier <= _MONTH_DAYS[1] * DAY for earlier, later in pairwise(times))


def labelled_outcomes(sample: Sample, settings: ModelSettings) -> tuple[Floats, Bools]:
    """Return the PD of each accepted loan that has a label, mature or not, and whether it defaulted."""
    silence = False if settings.label_feed == "defaults_only" else None
    known = [
        (loan.pd, silence if loan.last_word is None else loan.last_word)
        for loan in sample.loans
        if loan.accepted and (loan.labels or (silence is False and _is_mature(loan, sample, settings, settings.wait)))
    ]
    return np.array([pd for pd, _ in known]), np.array([bad for _, bad in known], bool)


def _is_mature(loan: SampledLoan, sample: Sample, settings: ModelSettings, wait: Span) -> bool:
    zone = settings.calendar.zone
    return loan.scored_at is None or sample.as_of is None or wait.after(loan.scored_at, zone) <= sample.as_of


def _ranks_backwards(pd: Floats, bad: Bools, leeway: float) -> bool:
    return rank_gap(pd, bad) < -_CLEAR * leeway


def rank_gap(pd: Floats, chosen: Bools) -> float:
    """Return by how many standard errors the chosen loans rank above the others: the Mann-Whitney statistic."""
    ordered, n, m = np.sort(pd), int(chosen.sum()), int((~chosen).sum())
    if not n or not m:
        return 0
    ranks = (np.searchsorted(ordered, pd[chosen], "left") + np.searchsorted(ordered, pd[chosen], "right") + 1) / 2
    return float((ranks.sum() - n * (n + m + 1) / 2) / math.sqrt(n * m * (n + m + 1) / 12))


def _bare(loan: str) -> str:
    """Return an id without what exports add or drop: case, punctuation, a prefix and leading zeros."""
    return "".join(filter(str.isalnum, loan.casefold())).lstrip("abcdefghijklmnopqrstuvwxyz0") or loan.casefold()

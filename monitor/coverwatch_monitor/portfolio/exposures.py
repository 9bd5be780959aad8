"""Summing each segment's exposure: as scored, as defaults are reported, and as matured."""

from typing import TYPE_CHECKING

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.cohort import Cohort
from coverwatch_monitor.data.loans import Loans, describe_value
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.tracks.context import EvaluationContext

if TYPE_CHECKING:  # it loads scipy, which reading a file does not need
    from coverwatch_monitor.tracks.expected.chances import Chances

# No loan is this large in any currency. The codes of texts lie above it too.
LARGEST_AMOUNT = 1e18


def amounts(values: Floats) -> Floats:
    """Return the weights that exposures give: zero for one that is missing, negative or no amount."""
    return np.where((values > 0) & (values < LARGEST_AMOUNT), values, 0.0)


def converted(values: Floats, currencies: Floats, texts: dict[float, str], rates: dict[str, float]) -> Floats:
    """Return amounts in one currency. One whose currency has no rate is missing, so that it is added to nothing."""
    codes, places = np.unique(currencies, return_inverse=True)
    rate = np.array([rates.get(describe_value(code, texts).upper(), np.nan) for code in codes.tolist()])
    return np.where(values < LARGEST_AMOUNT, values * rate[places], values)


def losses_in_default(settings: ModelSettings, loans: Loans) -> Floats:
    """Return what each loan would lose in a default, or NaN. One without a usable share has the mean of the others."""
    if settings.exposure is None or (given := settings.loss_given_default) is None:
        return np.full(len(loans), np.nan)
    share = loans.fields[given] if isinstance(given, str) else np.full(len(loans), given)
    usable = (share >= 0) & (share <= 1)
    mean_share = share[usable].mean() if usable.any() else np.nan
    return amounts(loans.fields[settings.exposure]) * np.where(usable, share, mean_share)


def write_scored_exposure(
    context: EvaluationContext, loans: Loans, members: SegmentMembership, chances: "Chances"
) -> None:
    """Write a period's exposure, and how many accepted loans have none that can be used."""
    if context.settings.exposure is None:
        return
    values, accepted = loans.fields[context.settings.exposure], members.where(loans.accepted[members.loan])
    amount, present = amounts(values), members.present
    pd, loss = loans.pd[accepted.loan], losses_in_default(context.settings, loans)[accepted.loan]
    # Without a share, every loss is NaN, and the curves need not be looked up.
    chance = pd if context.settings.loss_given_default is None else chances.of(pd, accepted.segment)
    flaws = {"missing": np.isnan(values), "negative": values < 0, "unreadable": values >= LARGEST_AMOUNT}
    columns = {
        "applicants": members.counts,
        "accepted": accepted.counts,
        **{name: accepted.where(flawed[accepted.loan]).counts for name, flawed in flaws.items()},
        "applied": members.sum(amount[members.loan]),
        "exposure": accepted.sum(amount[accepted.loan]),
        "expected_defaults": accepted.sum(pd),
        "expected_exposure": accepted.sum(amount[accepted.loan] * pd),
        "expected_loss": accepted.sum(loss * pd),
        "usual_loss": accepted.sum(loss * chance),
    }
    rows = {name: column[present] for name, column in columns.items()}
    context.out.add("exposures", context.segments.named(present), period_start=context.start, **rows)


def write_reported_exposure(context: EvaluationContext, defaults: Loans, members: SegmentMembership) -> None:
    """Write the exposure of a period's reported defaults, by the cohort of their loans."""
    if context.settings.exposure is None or not len(defaults):
        return
    calendar, amount = context.settings.calendar, amounts(defaults.fields[context.settings.exposure])
    times, of_loan = np.unique(defaults.scored_at, return_inverse=True)
    starts, of_time = np.unique([calendar.start(calendar.index(at)) for at in times.tolist()], return_inverse=True)
    cells, cell, counts = np.unique(
        members.segment * len(starts) + of_time[of_loan][members.loan], return_inverse=True, return_counts=True
    )
    context.out.add(
        "reported_exposures",
        context.segments.named(cells // len(starts)),
        period_start=context.start,
        cohort_start=starts[cells % len(starts)],
        defaults=counts,
        defaulted_exposure=np.bincount(cell, amount[members.loan]),
    )


def write_matured_exposure(context: EvaluationContext, cohort: Cohort) -> None:
    """Write the exposure of a cohort's labelled loans, in the segments that have enough labels."""
    if context.settings.exposure is None:
        return
    loans, usable = cohort.loans, cohort.usable
    amount = amounts(loans.fields[context.settings.exposure])[usable.loan]
    pd, bad = loans.pd[usable.loan], loans.outcome[usable.loan] == 1
    columns = {
        "n": usable.counts,
        "defaults": usable.where(bad).counts,
        "expected_defaults": usable.sum(pd),
        "exposure": usable.sum(amount),
        "defaulted_exposure": usable.sum(amount * bad),
        "expected_exposure": usable.sum(amount * pd),
    }
    rows = {name: column[usable.present] for name, column in columns.items()}
    context.out.add("matured_exposures", context.segments.named(usable.present), cohort_start=context.start, **rows)

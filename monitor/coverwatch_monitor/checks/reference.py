"""Checks on a reference file."""

import math

import numpy as np

from coverwatch_monitor.checks.outcomes import labelled_outcomes
from coverwatch_monitor.checks.sample import FEWEST_LOANS, Sample
from coverwatch_monitor.checks.scales import wrong_scale
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.values import id_hash

# A reference looks down-sampled from this factor on its odds, if their slope on the PDs' stays within these.
_SAMPLED_FACTOR, _STEADY_SLOPES = 2.5, (0.6, 1.6)
# The share of loans that may look like one of the reference's, and not be it.
_BY_CHANCE = 0.02


def missing_weights(sample: Sample, settings: ModelSettings) -> str | None:
    """Describe a reference with far more defaults than its PDs say, by the steady factor that sampling gives."""
    pd, bad = labelled_outcomes(sample, settings)
    if settings.weight is not None or not pd.sum() < bad.sum() < len(bad) or not pd.any():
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


def too_small(sample: Sample, settings: ModelSettings) -> str | None:
    labelled, fewest = sample.labelled_ids, math.ceil(round(1 / settings.alpha - 1, 9))
    if labelled >= (needed := max(settings.min_reference, fewest)):
        return None
    rule = f"alpha = {settings.alpha:g} needs {fewest:,}" if labelled < fewest else f"min_reference is {needed:,}"
    return (
        f"The reference has {labelled:,} labelled loans, and {rule}. Until enough loans have matured, every "
        "applicant gets the full set, which rules nothing out. Give a larger reference."
    )


def overlaps_the_book(sample: Sample, settings: ModelSettings) -> str | None:
    """Describe a reference file that holds some of the monitored loans, known by their PD and their id or time."""
    if sample.reference is None or not (rows := sample.reference.loans):
        return None
    has_ids = bool(rows[0].id)
    if not has_ids and len({row.pd for row in rows}) < len(rows) / 2:
        return None  # many loans have the same grade on the same day
    # An account's earlier scores are other loans.
    is_dated = rows[0].scored_at is not None and (settings.is_repeated or not has_ids)
    known = {(row.id, is_dated and row.scored_at, np.float32(row.pd)) for row in rows}
    shared = [
        loan
        for loan in sample.loans
        if (id_hash(loan.id).hex() * has_ids, is_dated and loan.scored_at, np.float32(loan.pd)) in known
    ]
    if not (has_ids or is_dated) or len(shared) < max(FEWEST_LOANS, _BY_CHANCE * min(len(rows), len(sample.loans))):
        return None
    last = settings.calendar.describe(max(loan.scored_at or 0 for loan in shared))
    return (
        f"The reference overlaps the monitored loans: {len(shared):,} of {len(sample.loans):,} sampled loans are in "
        f"both, such as {shared[0].id!r}, up to {last}. Those are compared with themselves, which hides drift and "
        "flatters coverage. Take them out of one, or in place of the file set reference = { until = DATE }."
    )

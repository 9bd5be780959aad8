"""Checks on what the PD's column holds: its unit, its horizon, and values that stand for no score."""

import math

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.checks.headers import LIFETIME, fits_horizon, months_of, unit_of
from coverwatch_monitor.checks.outcomes import known_outcomes
from coverwatch_monitor.checks.sample import CLEAR, FEWEST_LOANS, Sample
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import MONTH

_FEWEST_DEFAULTS = 3
# No scale gives an ordinary score a PD this close to 0 or 1.
_ABSURD_PD = 1e-7
# The share without a score has risen if it is this many times the usual one, and this much above it.
_RISE_FACTOR, _SMALLEST_RISE = 1.5, 0.02


def undeclared_units(sample: Sample, settings: ModelSettings) -> str | None:
    """Describe PDs that are read as fractions, where their header or their outcomes say that they are not."""
    if settings.reading(sample.feed).pd_scale is not None or not sample.loans:
        return None
    name, off = _pd_name(sample, settings), hundreds_too_high(sample, settings)
    if off == 0 or (unit := unit_of(name) or ("percent" if off == 1 else None)) is None:
        return None
    sign = f"the name {name!r} says {unit.replace('_', ' ')}" if unit_of(name) else "a hundredth of that defaulted"
    return (
        f"The PDs are read as fractions, with a mean of {np.mean([loan.pd for loan in sample.loans]):.1%}, but {sign}. "
        f'Set input.pd_scale = "{unit}", or "probability" if they are read rightly.'
    )


def hundreds_too_high(sample: Sample, settings: ModelSettings) -> int | None:
    """Return by how many factors of 100 the PDs exceed the default rate, or None if the outcomes do not tell."""
    known = [(loan, bad) for loan, bad in known_outcomes(sample, settings) if loan.pd < 1]
    defaults = len({loan.id or place for place, (loan, bad) in enumerate(known) if bad})
    expected, seen = sum(loan.pd * loan.weight for loan, _ in known), sum(loan.weight for loan, bad in known if bad)
    if defaults < _FEWEST_DEFAULTS or not expected:
        return None
    off = round(math.log(expected / seen, 100))
    # A model can be several times out, so the other unit must fit well.
    return off if off == 0 or 1 / CLEAR < expected / seen / 100**off < CLEAR else None


def other_horizon(sample: Sample, settings: ModelSettings) -> str | None:
    months = months_of(name := _pd_name(sample, settings))
    if months is None or not sample.loans or fits_horizon(months, settings.horizon_micros / MONTH):
        return None
    if months == LIFETIME and settings.horizon_micros > 24 * MONTH:
        return None
    span = "a loan's whole life" if months == LIFETIME else f"{months:g} months"
    return (
        f"By its name, {name!r} is a PD for {span}, and the horizon is {settings.horizon}. Defaults would be judged "
        "against the wrong PD: map `pd` to the column for that horizon, or change `horizon`."
    )


def scores_that_mean_nothing(sample: Sample, settings: ModelSettings) -> str | None:
    """Describe a lowest or highest score that many loans share, and that is no measure of their risk."""
    reading, pd = settings.reading(sample.feed), np.array([loan.pd for loan in sample.loans])
    if reading.grades or len(pd) < FEWEST_LOANS or not np.ptp(pd):
        return None
    is_absurd = np.minimum(pd, 1 - pd) < _ABSURD_PD
    if reading.scale is not None and 1 < is_absurd.sum() < len(pd):
        found = f"{is_absurd.sum():,} of {len(pd):,} sampled scores lie far outside the scale, as 9999 would"
    elif zero_means_no_score(sample, settings):
        found = f"{(pd == 0).sum():,} of {len(pd):,} sampled loans have a PD of 0, and they default as the others do"
    else:
        return None
    return f"{found}. If such a value means that there is no score, list it in input.no_score_values."


def zero_means_no_score(sample: Sample, settings: ModelSettings) -> bool:
    """Return whether the loans with a PD of 0 default about as often as all others, which no rounded PD would."""
    known = known_outcomes(sample, settings)
    pd: Floats = np.array([loan.pd for loan, _ in known])
    bad: Bools = np.array([bad for _, bad in known], bool)
    zero = pd == 0
    return bool(bad[zero].sum() >= _FEWEST_DEFAULTS and not zero.all() and bad[zero].mean() > bad[~zero].mean() / 2)


def more_without_a_score(sample: Sample, settings: ModelSettings) -> str | None:
    """Describe a rise in the share of applicants who get no score, over the latest stability window."""
    first = max(sample.unscored, default=0) - settings.window_periods(settings.stability_window) + 1
    before, lately = np.zeros((2, 2))
    for period, (without, scored) in sample.unscored.items():
        (lately if period >= first else before)[:] += without, without + scored
    if not before[1] or lately[0] < FEWEST_LOANS:
        return None
    usual, share, pooled = (
        before[0] / before[1],
        lately[0] / lately[1],
        (before[0] + lately[0]) / (before[1] + lately[1]),
    )
    error = math.sqrt(pooled * (1 - pooled) * (1 / before[1] + 1 / lately[1]))
    if share - usual <= sample.leeway * max(CLEAR * error, (_RISE_FACTOR - 1) * usual, _SMALLEST_RISE):
        return None
    return (
        f"{share:.1%} of the applicants since {settings.calendar.describe(settings.calendar.start(first))} got no "
        f"score, against {usual:.1%} before. They are in no figure. Check the scoring service and the bureau's feed."
    )


def _pd_name(sample: Sample, settings: ModelSettings) -> str:
    return str(settings.reading(sample.feed).fields.get("pd", "pd"))

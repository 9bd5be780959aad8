"""The steady factor by which a segment's PDs are off in its reference. It is no drift, so signals start from it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.stats.weights import effective_for_defaults

# Odds ratios of defaults to PDs: a fall is watched for from LOW, a rise from HIGH.
LOW, CENTRE, HIGH = range(3)
_CONTRADICTION_CHANCE = 0.005
_INTERVAL_Z = 1.96
# A reference is taken to average the variation between months over about a year.
_REFERENCE_MONTHS = 12
# Only a reference whose outcomes are all alike reaches this. At it, every loan is expected to have that outcome.
_WIDEST_LOG_ODDS = 30.0


def shift_odds(pd: Floats, odds_ratio: ArrayLike) -> Floats:
    scaled: Floats = np.multiply(pd, odds_ratio)
    return scaled / (1 - pd + scaled)


def is_unbounded(levels: Floats) -> Bools:
    """Return where the reference sets no upper limit on an odds ratio, as when all its loans defaulted."""
    return levels >= np.exp(_WIDEST_LOG_ODDS - 1)  # type: ignore[no-any-return]


def as_measured(levels: Floats) -> Floats:
    """Return odds ratios as they may be shown: NaN where one is unbounded, and 0 where no loan defaulted."""
    return np.where(is_unbounded(levels), np.nan, np.where(levels <= np.exp(1 - _WIDEST_LOG_ODDS), 0, levels))


def calibration_offsets(
    pd: Floats,
    outcome: Floats,
    monthly_variation: float,
    segment_count: int,
    book: Floats,
    overlap: float = 1,
    weight: Floats | None = None,
) -> Floats:
    """Return the odds ratios LOW, CENTRE and HIGH of a reference. They are 1 unless it contradicts its PDs.

    `book` is the whole book's levels. A segment too small to show a gap is allowed the book's. `overlap` rows
    share each default.
    """
    from scipy.optimize import brentq  # slow to import, and needed only when a reference takes effect

    loans = np.ones(len(pd)) if weight is None else effective_for_defaults(weight, pd, outcome)
    defaults = float((loans * outcome).sum())

    def surprise(log_odds: float) -> float:
        """Return the standard errors by which the defaults exceed those expected at this level."""
        expected = shift_odds(pd, np.exp(log_odds))
        information = float((loans * expected * (1 - expected)).sum())
        variance = information * overlap + (information * monthly_variation) ** 2 / _REFERENCE_MONTHS
        return (defaults - float((loans * expected).sum())) / np.sqrt(variance + 1e-9)  # type: ignore[no-any-return]

    def level_at(z: float) -> float:
        if (not defaults and z >= 0) or surprise(-_WIDEST_LOG_ODDS) <= z:
            return float(np.exp(-_WIDEST_LOG_ODDS))
        if (outcome.all() and z <= 0) or surprise(_WIDEST_LOG_ODDS) >= z:
            return float(np.exp(_WIDEST_LOG_ODDS))
        return float(np.exp(brentq(lambda x: surprise(x) - z, -_WIDEST_LOG_ODDS, _WIDEST_LOG_ODDS, xtol=1e-12)))

    # A level lowered by chance would cause false alerts, so that side allows for the number of segments.
    as_given = surprise(0)
    if ndtri(_CONTRADICTION_CHANCE / segment_count) < as_given and not _clearly_above(as_given, defaults / overlap):
        high = book[HIGH] if book[HIGH] <= 1 else min(book[HIGH], level_at(-_INTERVAL_Z))
        return np.array([min(1, book[LOW]), 1, max(1, high)])
    return np.array([level_at(_INTERVAL_Z), level_at(0), level_at(-_INTERVAL_Z)])


def _clearly_above(surprise: float, defaults: float) -> bool:
    # With a handful of defaults the normal tail overstates the surprise.
    return bool(defaults >= 5 and surprise > -ndtri(_CONTRADICTION_CHANCE))

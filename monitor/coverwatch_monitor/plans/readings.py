"""Each measure's value and interval, from a row of stored figures."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from coverwatch_monitor.data.impact import Estimate
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.estimates import share_estimate
from coverwatch_monitor.stats.normal import Z_95
from coverwatch_monitor.stats.variation import relative_variance
from coverwatch_monitor.times import MONTH

Row = Mapping[str, Any]
_FEWEST_LOANS, _FEWEST_DEFAULTS, _FEWEST_TO_RANK = 100, 10, 20
_USUAL_BINS = 10


class Unknown(Exception):
    """A measure has no value that a limit could be applied to. The message says why."""


def reading_of(measure: str, row: Row, z: float, settings: ModelSettings) -> Estimate:
    """Return a measure with an interval of `z` standard errors to either side, or raise `Unknown`."""
    if row["n"] < _FEWEST_LOANS:
        raise Unknown(f"under {_FEWEST_LOANS} loans")
    return _READERS[measure](row, z, settings)


def _gini_fall(row: Row, z: float, _: ModelSettings) -> Estimate:
    if min(row["defaults"], row["n"] - row["defaults"]) < _FEWEST_TO_RANK:
        raise Unknown(f"under {_FEWEST_TO_RANK} defaults")
    now, then = row["auc"] - 0.5, row["reference_auc"] - 0.5
    # Figures that were frozen before the reference's error was stored take the reference as exact.
    error_then = 0 if math.isnan(row["reference_auc_error"]) else row["reference_auc_error"]
    if not then > 0:
        raise Unknown("the reference has no Gini above zero")
    error_now = max(row["auc_high"] - row["auc"], row["auc"] - row["auc_low"]) / Z_95
    margin = z * math.hypot(error_now, error_then * max(1, abs(now / then))) / then
    return Estimate(1 - now / then - margin, 1 - now / then, 1 - now / then + margin)


def _actual_over_expected(row: Row, z: float, settings: ModelSettings) -> Estimate:
    expected = row["n"] * row["mean_pd"]
    if max(row["defaults"], expected) < _FEWEST_DEFAULTS or not expected > 0:
        raise Unknown(f"under {_FEWEST_DEFAULTS} defaults, actual or expected")
    variance = relative_variance(settings, 1 if settings.is_repeated else 12)
    return Estimate(*(count / expected for count in _count(row["defaults"], variance, z)))


def _coverage(row: Row, z: float, settings: ModelSettings) -> Estimate:
    # One default of an account is the outcome of each month's score before it.
    shared = max(1, min(12, settings.horizon_micros / MONTH)) if settings.is_repeated else 1
    fewest, missed, most = _count(max(row["n"] - row["covered"], 0) / shared, relative_variance(settings, 12), z)
    return Estimate(*(max(0, 1 - count * shared / row["n"]) for count in (most, missed, fewest)))


def _count(count: float, variance: float, z: float) -> Estimate:
    """Return the interval of a count that varies by chance, and by a relative `variance` between good and bad times."""
    margin = z / 2 * math.sqrt(1 + count * variance)
    return Estimate(max(0, math.sqrt(count) - margin) ** 2, count, (math.sqrt(count + 1) + margin) ** 2)


def _psi(row: Row, z: float, _: ModelSettings) -> Estimate:
    """PSI is about a scaled chi-square, whose root has the same error at any size of shift."""
    if row["reference_n"] < _FEWEST_LOANS:
        raise Unknown(f"the reference has under {_FEWEST_LOANS} loans")
    scale = 1 / row["n"] + 1 / row["reference_n"]
    by_chance, margin = ((row["bins"] or _USUAL_BINS) - 1) * scale, z * math.sqrt(scale)
    low, high = (max(0, math.sqrt(row["psi"]) + side * margin) ** 2 for side in (-1, 1))
    return Estimate(max(0, low - by_chance), row["psi"], max(row["psi"], high - by_chance))


def _share(row: Row, z: float, _: ModelSettings) -> Estimate:
    return share_estimate(row["hits"], row["n"], z)


def _impact_ratio(row: Row, z: float, _: ModelSettings) -> Estimate:
    if row["compared_n"] < _FEWEST_LOANS or not row["compared_rate"] > 0:
        raise Unknown(f"the group that it is compared with has under {_FEWEST_LOANS} applicants, or no approvals")
    own, other = (
        share_estimate(row[f"{side}rate"] * row[f"{side}n"], row[f"{side}n"], z) for side in ("", "compared_")
    )
    ratio = own.centre / other.centre
    below = math.hypot(own.centre - own.low, ratio * (other.high - other.centre)) / other.centre
    above = math.hypot(own.high - own.centre, ratio * (other.centre - other.low)) / other.centre
    return Estimate(max(0, ratio - below), ratio, ratio + above)


_READERS: dict[str, Callable[[Row, float, ModelSettings], Estimate]] = {
    "gini_fall": _gini_fall,
    "actual_over_expected": _actual_over_expected,
    "psi": _psi,
    "feature_psi": _psi,
    "coverage": _coverage,
    "override_rate": _share,
    "missing_share": _share,
    "impact_ratio": _impact_ratio,
}

"""Telling new or piled-up values that business explains from those of a broken field."""

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.impact import MATERIAL
from coverwatch_monitor.data.loans import TEXT_FLOOR
from coverwatch_monitor.stats.detection.value_profile import ValueProfile

# A product's limit has no more than this share of the other applicants beyond it.
_TAIL = 0.05


def harmless_kind(
    profile: ValueProfile, variable: int, suspect: Floats, share: float, latest: Floats, in_segment: Floats
) -> str | None:
    """Return the kind of impact that explains a variable's `suspect` values, or None if it is broken.

    `share` is the least that they make up of their segment. `latest` are the variable's values for the whole book's
    latest applicants, and `in_segment` for the segment's.
    """
    distinct, counts = np.unique(suspect, return_counts=True)
    value, latest = distinct[counts.argmax()], latest[np.isfinite(latest)]
    if value >= TEXT_FLOOR or _is_code(value) or not profile.is_plausible(variable, value) or not len(latest):
        return None
    if 2 * counts.max() <= len(suspect):  # a repricing brings many new values, and a fallback only one
        return "new_numbers"
    others = latest[latest != value]
    is_at_the_edge = len(others) and min((others > value).mean(), (others < value).mean()) <= _TAIL
    if variable and share < 1 / 2 and is_at_the_edge:
        return "new_numbers" if profile.discrete[variable] else "pile_at_limit"
    commonest = max(_commonest_other(sample, value) for sample in (latest, in_segment))
    # Every PD of a master scale is common, so there a fallback would pass for one of many.
    is_one_of_many = share <= 2 * commonest and not (variable == 0 and profile.discrete[0])
    if is_one_of_many or _replaces_another(profile, variable, value, share, latest):
        return "new_numbers" if profile.discrete[variable] else "common_number"
    return None


def continues_the_tail(profile: ValueProfile, variable: int, suspect: Floats, share: float) -> bool:
    """Return whether values that are out of range are a few that lie just above it. Another unit gives far more."""
    typical, high = float(np.median(suspect)), profile.ranges[variable, 1]
    return bool(share < MATERIAL and high < typical < 2 * high and not _is_code(typical))


def _is_code(value: float) -> bool:
    """Return whether it is zero, 99, 999 or the like, which systems write for a value that they lack."""
    return value == 0 or (abs(value) >= 99 and set(f"{abs(value):.0f}") == {"9"})


def _replaces_another(profile: ValueProfile, variable: int, value: float, share: float, latest: Floats) -> bool:
    """Return whether a neighbour in the reference, large enough to account for the value, has all but gone."""
    known, counts = profile.values_of(variable)
    near = slice(max(np.searchsorted(known, value) - 1, 0), np.searchsorted(known, value) + 1)
    before, others = counts[near] / profile.rows, (latest != value).mean()
    now = (latest[:, None] == known[near]).mean(axis=0)
    return bool(((before >= share / 2) & (now < before * others / 2)).any())


def _commonest_other(sample: Floats, value: float) -> float:
    """Return the share of the commonest other value. Its first occurrence is left out, as every value has one."""
    _, counts = np.unique(sample[np.isfinite(sample) & (sample != value)], return_counts=True)
    return float((counts.max(initial=1) - 1) / max(len(sample), 1))

"""Concentration in rating grades, as the ECB's instructions for reporting validation results test it."""

import math
from collections.abc import Collection, Mapping

from coverwatch_monitor.stats.normal import normal_cdf

UNGRADED = "(missing)"


def concentration(
    current: Mapping[str, float], initial: Mapping[str, float], scale: Collection[str] = ()
) -> dict[str, float | None]:
    """Return both Herfindahl indexes, and the p-value of a rise in the coefficient of variation.

    They are over all the grades of `scale`, empty ones too, and any others that have loans.
    """
    grades = sorted({*current, *initial, *scale} - {UNGRADED})
    now, then = (_variation([counts.get(grade, 0) for grade in grades]) for counts in (current, initial))
    index, initial_index = (
        None if each is None else 1 + math.log((each**2 + 1) / len(grades)) / math.log(len(grades))
        for each in (now, then)
    )
    p_value = None
    if now and then is not None:
        p_value = normal_cdf(-math.sqrt(len(grades) - 1) * (now - then) / math.sqrt(now**2 * (0.5 + now**2)))
    return {"herfindahl_index": index, "initial_herfindahl_index": initial_index, "concentration_p": p_value}


def _variation(counts: list[float]) -> float | None:
    if len(counts) < 2 or not (total := sum(counts)):
        return None
    return math.sqrt(max(0, len(counts) * sum(count**2 for count in counts) - total**2) / total**2)

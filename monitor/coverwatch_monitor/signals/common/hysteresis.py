"""Firing and resolving for a figure that is compared with a limit at each look."""

from collections.abc import Callable

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty
from coverwatch_monitor.saved import Cells
from coverwatch_monitor.signals.base import AlertDetails, Evidence
from coverwatch_monitor.tracks.context import EvaluationContext

# An excursion, whose start an alert quotes, begins when the figure passes this share of its limit.
EXCURSION = 0.5


class Hysteresis(Cells):
    """Fires at once, and resolves only when the figure has on average been well inside its limit again.

    So a figure that hovers at its limit gives one alert. Rows are segments, columns are variables.
    """

    firing: Bools = empty(bool, 0)
    average: Floats = empty(np.float64, 0)
    since: Ints = empty(np.int64, 0)
    in_excursion: Bools = empty(bool, 0)

    def update(
        self,
        context: EvaluationContext,
        segment: Ints,
        ratio_to_limit: Floats,
        resolve_below: Floats | float,
        weight: Floats | float,
        may_resolve: Bools | bool = True,
    ) -> tuple[Bools, Bools]:
        """Take in one look, and return which alerts fire and which resolve.

        `ratio_to_limit` is the figure over its limit, or NaN without evidence. `weight` is the share of the
        average's memory that this look makes up.
        """
        self.grow(int(segment.max(initial=-1)) + 1, ratio_to_limit.shape[1])
        known = ~np.isnan(ratio_to_limit)
        was_firing, average = self.firing[segment], self.average[segment]

        moved = average + (np.minimum(ratio_to_limit, 1) - average) * -np.expm1(-np.asarray(weight))
        average = np.where(known, moved, average)
        fired = ~was_firing & (ratio_to_limit > 1)
        resolved = was_firing & (ratio_to_limit <= 1) & (average < resolve_below) & may_resolve
        self.firing[segment] = firing = (was_firing | fired) & ~resolved
        self.average[segment] = np.where(fired, 1, np.where(firing, average, 0))

        was_in_excursion = self.in_excursion[segment]
        self.in_excursion[segment] = np.where(known, ratio_to_limit > EXCURSION, was_in_excursion)
        self.since[segment] = np.where(was_in_excursion, self.since[segment], context.start)
        return fired, resolved

    def clear(self, segment: Ints) -> None:
        """Drop all that is known of these segments."""
        known = segment[segment < len(self.firing)]
        self.firing[known] = self.average[known] = self.in_excursion[known] = 0


def evidence_of(
    context: EvaluationContext,
    segment: Ints,
    variable: str,
    verdicts: tuple[Bools, Bools, Bools],
    explain: Callable[[int, int], AlertDetails],
) -> Evidence:
    """Return the evidence on one subject, from which alerts begin, which are past their limit and which end."""
    began, past_limit, ended = verdicts
    oldest_first = -segment[:, None].astype(np.float64)  # so the whole book is always kept up to date
    names = context.segments.named(segment)
    return Evidence(names, lambda _: (variable, ""), began, past_limit & ~began, ended, oldest_first, explain)

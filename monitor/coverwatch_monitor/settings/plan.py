"""A monitoring plan: the lender's own green, amber and red limits. docs/reference/plans.md explains it."""

import math
from datetime import date
from typing import NamedTuple

from msgspec import Struct

from coverwatch_monitor.times import SECOND, parse_duration

# The signal of a red that noise cannot explain.
PLAN_LIMIT = "plan_limit"
_LONGEST_QUERY_SECONDS = 60


class Measure(NamedTuple):
    """What a plan can set a limit on."""

    title: str
    is_share: bool = True  # and so shown in percent
    is_floor: bool = False  # whether a lower value is worse
    highest: float = 1  # that a limit can be
    on_outcomes: bool = False
    signals: tuple[str, ...] = ()  # those that see what moves it

    def show(self, value: float) -> str:
        return f"{value:.1%}" if self.is_share else f"{value:,.2f}" if abs(value) < 1000 else f"{value:,.0f}"


_ON_LEVEL = ("early_defaults", "calibration", "early_arrears", "weak_spot", "reference_gap")
MEASURES = {
    "gini_fall": Measure("Fall in Gini", on_outcomes=True, signals=("ranking", "weak_spot", "data_quality")),
    "actual_over_expected": Measure(
        "Actual over expected", is_share=False, highest=math.inf, on_outcomes=True, signals=_ON_LEVEL
    ),
    "psi": Measure("PSI of the score", is_share=False, highest=math.inf, signals=("psi", "data_quality", "volume")),
    "feature_psi": Measure("PSI of a feature", is_share=False, highest=math.inf, signals=("psi", "data_quality")),
    "coverage": Measure("Coverage", is_floor=True, on_outcomes=True, signals=("alpha_t", *_ON_LEVEL)),
    "override_rate": Measure("Override rate", signals=("approvals",)),
    "missing_share": Measure("Share missing", signals=("data_quality", "psi")),
    "impact_ratio": Measure("Impact ratio", is_share=False, is_floor=True, signals=("fairness", "approvals")),
}


def measure_of(name: str) -> Measure:
    """Return a built-in measure, or else one for the user's own query of that name."""
    return MEASURES.get(name) or Measure(name, is_share=False)


class Limit(Struct, frozen=True, omit_defaults=True):
    """A measure is amber or red once it lies beyond these. With a `query`, the measure is that query's result."""

    amber: float
    red: float
    query: str | None = None
    time_limit: str = "10s"

    @property
    def is_floor(self) -> bool:
        return self.red < self.amber

    def is_beyond(self, value: float, limit: float) -> bool:
        return value < limit if self.is_floor else value > limit

    def check(self, name: str) -> None:
        """Raise ValueError if it cannot be the limit of the measure with this name."""
        if not (math.isfinite(self.amber) and math.isfinite(self.red)) or self.amber == self.red:
            raise ValueError("amber and red must be two different numbers")
        if self.query is not None:
            self._check_query(name)
            return
        measure = MEASURES[name]
        if self.is_floor != measure.is_floor:
            worse, side = ("lower", "below") if measure.is_floor else ("higher", "above")
            raise ValueError(f"a {worse} value is worse, so red must be {side} amber: swap them")
        if min(self.amber, self.red) < 0:
            raise ValueError("a limit cannot be negative: give amber and red as numbers from 0 up")
        if max(self.amber, self.red) > measure.highest:
            raise ValueError("its limits are shares between 0 and 1: write 10% as 0.10")

    def _check_query(self, name: str) -> None:
        if name in MEASURES:
            raise ValueError("that is the name of a built-in measure: give the query another name")
        if not 0 < parse_duration(self.time_limit) <= _LONGEST_QUERY_SECONDS * SECOND:
            raise ValueError(f"time_limit must be from 1s to {_LONGEST_QUERY_SECONDS}s")


class Plan(Struct, frozen=True, omit_defaults=True):
    """One table under `plans` in the settings file."""

    name: str
    limits: dict[str, Limit] = {}
    alert_on_segments: bool = True  # whether a segment's red needs a person, as the whole book's does
    valid_from: date | None = None  # to judge earlier months again, from this day's month on
    # The limits that the file has, but that cannot be read. Each keeps what it was. An unknown plan has only "".
    unreadable: tuple[str, ...] = ()

"""Compiles the kernels ahead of the first figures: python -m coverwatch.simulation.warm_up

numba compiles a kernel for each combination of types that it is called with, and keeps it in its cache. So this runs
the engine on a few small books, which between them make the calls that real ones make.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from coverwatch.simulation.memory_source import MemoryLoanSource
from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book, simulate_reference
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import BEGINNING
from coverwatch_storage.ledger.attribute_parser import read_columns

_BOOK = Scenario(
    days=150,
    reference_rows=5000,
    regions=3,
    default_rate=0.08,
    declined_share=0.2,
    horizon_days=30,
    first_default_day=3,
    drifts=(Drift(40, 4, region=0, until_day=100, utilisation_shift=1),),
)


def warm_up() -> None:
    """Call every kernel, which compiles it or loads it from the cache."""
    read_columns(b"[1]", 1, [0], {})
    _run(period="day", segments=("region",), features=_BOOK.features, protected=("gender",))
    _run(period="week", segments=("region",), features=_BOOK.features, is_weighted=True)
    _run(period="week", features=_BOOK.features[:1], thresholds_follow="applicants")
    _run(period="month", per_label=True)


def _run(*, is_weighted: bool = False, **settings: Any) -> None:
    reference = simulate_reference(_BOOK)
    if is_weighted:
        reference = replace(reference, weight=np.linspace(1, 2, len(reference)))
    engine = Engine(ModelSettings(horizon=f"{_BOOK.horizon_days}d", **settings), [Reference(BEGINNING, reference)])
    engine.advance(MemoryLoanSource(simulate_book(_BOOK)), _BOOK.at(2 * _BOOK.days), ResultRows())


if __name__ == "__main__":
    warm_up()

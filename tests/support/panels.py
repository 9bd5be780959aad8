"""Running the engine on simulated panels, without a database."""

from dataclasses import replace

import numpy as np

from coverwatch.simulation.memory_source import MemoryLoanSource, Timeline
from coverwatch.simulation.panel import Panel, first_after, simulate_panel
from coverwatch.simulation.portfolio import Scenario
from tests.support.simulations import Run

SETTINGS = {"scoring": "repeated", "period": "month", "segments": ("region", "grade"), "features": ("utilisation",)}


class PanelLoanSource(MemoryLoanSource):
    """A `LoanSource` over a panel. Each default and each fall into arrears comes once, with the latest score."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(loans := panel.loans)
        times = np.array([panel.scenario.at(month) for month in range(panel.scenario.months + 1)])
        next_month = first_after(times, loans.scored_at)
        assert loans.arrears_at is not None
        self._defaults = Timeline(loans, loans.accepted & (loans.reported_at <= next_month), loans.reported_at)
        self._behind = Timeline(loans, loans.arrears_at == next_month, loans.arrears_at)


def panel_run(scenario, source=PanelLoanSource, reference_months=12, **settings):
    """Return a run on a panel, with an earlier one of at most 20,000 accounts as its reference."""
    panel = simulate_panel(scenario)
    earlier = replace(
        scenario,
        seed=scenario.seed + 10**6,
        months=reference_months,
        accounts=min(scenario.accounts, 20_000),
        recession=None,
    )
    dates = Scenario(start=scenario.start, days=round(scenario.months * 365.25 / 12))
    return Run(dates, panel.loans, simulate_panel(earlier).loans, source=source(panel), **SETTINGS | settings)


class DefaultsOnly(PanelLoanSource):
    """A panel whose arrears, which come two months before its defaults, are not reported."""

    def fell_behind(self, start, end):
        return super().fell_behind(start, start)

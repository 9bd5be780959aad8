"""The simulated panel is what it says."""

import numpy as np

from coverwatch.simulation.panel import PanelScenario, Recession, simulate_panel
from coverwatch_monitor.times import NEVER
from tests.support.panels import PanelLoanSource


def test_the_pds_are_true_until_a_recession():
    scenario = PanelScenario(accounts=60_000, months=13, monthly_variation=0, recession=Recession(12, 2))
    panel = simulate_panel(scenario)
    before, during = (panel.scores(month).take(~panel.in_default[month]) for month in (0, 12))
    for risky in (before.pd < 0.03, before.pd >= 0.03):
        expected = before.pd[risky].sum()
        assert abs(before.outcome[risky].sum() - expected) < 3.5 * np.sqrt(expected)
    assert 1.65 < during.outcome.sum() / during.pd.sum() < 2.05


def test_its_source_gives_each_default_and_each_fall_into_arrears_once():
    panel = simulate_panel(PanelScenario(accounts=3000))
    source = PanelLoanSource(panel)
    assert len(source.reported(0, NEVER)) == (panel.defaults_on[:24] > 0).sum() > 100
    assert len(source.fell_behind(0, NEVER)) == sum(panel.falls_behind(month).sum() for month in range(24)) > 200
    assert source.matured(0, NEVER).outcome.sum() > 8 * len(source.reported(0, NEVER))

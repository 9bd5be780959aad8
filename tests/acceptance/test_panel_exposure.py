"""An incident in a panel counts each account's exposure, and each default's, once."""

import pytest

from coverwatch.simulation.panel import PanelScenario, Recession, simulate_panel
from coverwatch.simulation.panel_events import panel_defaults, panel_scores

AMOUNT = 1000


@pytest.mark.slow
def test_an_account_counts_once(project):
    scenario = PanelScenario(months=26, accounts=600, default_rate=0.08, regions=1, recession=Recession(14, 3))
    panel = simulate_panel(scenario)
    scores = [one | {"balance": AMOUNT} for one in panel_scores(panel)]
    project.configure(
        horizon="12mo", period="month", scoring="repeated", label_feed="defaults_only", exposure="balance"
    )
    project.replay(scores, list(panel_defaults(panel, 25)))
    incidents = project.rows("SELECT * FROM incidents WHERE excess_defaults > 0")
    assert incidents
    for incident in incidents:
        assert 0.7 < incident["exposure"] / (scenario.accounts * AMOUNT) <= 1
        assert incident["excess_exposure"] == pytest.approx(incident["excess_defaults"] * AMOUNT, rel=0.01)
    project.run("verify")

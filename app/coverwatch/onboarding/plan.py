"""Proposing the ordinary monitoring plan."""

from collections.abc import Container

from coverwatch.config.toml_draft import Draft

_NAME = "ordinary"
_LIMITS = {
    "gini_fall": (0.1, 0.2, "As a share of the reference's Gini."),
    "actual_over_expected": (1.2, 1.5, "The defaults of a year's matured loans, over the sum of their PDs."),
    "psi": (0.1, 0.25, "The shift of the score."),
    "coverage": (0.88, 0.85, "Of the prediction sets, whose target is 0.9."),
}
# Each needs a setting, or depends too much on the book for any limit to be ordinary.
_SUGGESTED = {
    "missing_share": (0.05, 0.1, "Of the feature that is missing most. Use it if your features are usually filled."),
    "override_rate": (0.05, 0.1, "It needs the setting `override`."),
    "impact_ratio": (0.9, 0.8, "It needs the setting `protected`."),
}


def propose_plan(model: Draft, plans: Container[str]) -> str:
    """Give a model the ordinary plan, and return that plan's table unless the file's `plans` have it."""
    model.set("plan", _NAME, "Your own green, amber and red limits, for the monitoring pack.")
    model.set("owner", "Retail risk", "Who answers for the model.", active=False)
    plan = Draft()
    for name, (amber, red, comment) in (_LIMITS | _SUGGESTED).items():
        plan.set(name, {"amber": amber, "red": red}, comment, active=name in _LIMITS)
    plan.set("alert_on_segments", False, "The pack shows each segment's reds. With true, they also need a person.")
    return "" if _NAME in plans else plan.render("plans", _NAME)

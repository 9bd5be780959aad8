"""The sentences on a measure that is past the red limit of its plan."""

from coverwatch_monitor.settings.plan import PLAN_LIMIT, measure_of
from coverwatch_monitor.text import printable
from coverwatch_monitor.times import HOUR, to_datetime
from coverwatch_monitor.wording.story import Measured, Story

_WORDS = {
    "gini_fall": "Gini was {value} below the reference's",
    "actual_over_expected": "matured loans' defaults were {value} times those expected",
    "psi": "the score's PSI was {value}",
    "feature_psi": "the PSI of {subject} was {value}",
    "coverage": "coverage was {value}",
    "override_rate": "{value} of decisions were overrides",
    "missing_share": "{subject} was missing for {value} of applicants",
    "impact_ratio": "the impact ratio of {subject} was {value}",
}


class _Breach(Story):
    """Tells of the latest month in which the measure was red."""

    def clause(self) -> str:
        subject, value = printable(self.impact.label or self.variable), self._show(self.impact.now)
        return _WORDS.get(self.variable, "{subject} was {value}").format(subject=subject, value=value)

    def title(self) -> str:
        month = to_datetime(int(self.impact.figures["hour"] - 1) * HOUR, self.settings.months.zone)
        limit = self._show(self.impact.before)
        return f"{self.clause()}{self.where()} at the end of {month:%B %Y}, past the plan's red limit of {limit}"

    def summary(self) -> str:
        impact = self.impact
        if impact.estimate is None:
            return "That is the result of the plan's own query."
        first, end = map(self.settings.calendar.in_words, (impact.onset, impact.scored_until or 0))
        low, high, amber = map(self._show, (impact.estimate.low, impact.estimate.high, impact.figures["amber"]))
        return (
            f"That is among those scored from {first} until {end}. Allowing for noise, it lies between {low} and "
            f"{high}. Green ends at {amber}."
        )

    def message(self, alert: Measured) -> str:
        return f"By the monitoring plan, {self.title()}. {self.summary()}"

    def _show(self, value: float | None) -> str:
        return measure_of(self.variable).show(value or 0)


STORIES: dict[str, type[Story]] = {PLAN_LIMIT: _Breach}

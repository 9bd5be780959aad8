"""The base of every kind of impact's sentences, and the phrases that they share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from coverwatch_monitor.data.impact import MATERIAL, Cause, Estimate, Impact
from coverwatch_monitor.settings.model import ModelSettings


class Measured(NamedTuple):
    """What an alert measured in its own segment when it fired. These are columns of the view `alerts`."""

    segment: str
    cause: Cause
    value: float
    limit: float
    since: int
    loans: int


@dataclass(frozen=True)
class Story:
    """Tells of an impact. Each kind has a subclass, which gives at least its `clause`."""

    impact: Impact
    variable: str
    settings: ModelSettings
    past: bool = False  # whether the change is over

    def clause(self) -> str:
        """Say what has changed and by how much, such as "income has been missing for 10% of applicants"."""
        raise NotImplementedError

    def title(self) -> str:
        return f"{self.clause()}{self.where()} {self.since()}"

    def summary(self) -> str:
        """Set the size beside what is normal, in whole sentences."""
        return ""

    def message(self, alert: Measured) -> str:
        """Say why an alert fired. The impact is then that of the alert's own segment."""
        sentences = (
            f"In {place(alert.segment)}, {self.clause()} since {self.date(alert.since)}, "
            f"among {alert.loans:,} applicants.",
            self.summary(),
            f"This concerns the {alert.cause}, and says nothing yet about the outcomes.",
        )
        return " ".join(filter(None, sentences))

    def tense(self, going_on: str, over: str) -> str:
        return over if self.past else going_on

    def where(self) -> str:
        """Return words such as " in region=south", or none for the whole book."""
        return "" if self.impact.scope == "all" else f" in {self.impact.scope}"

    def since(self) -> str:
        """Return words such as "since 3 March 2024"."""
        in_words, ended_at = self.settings.calendar.in_words, self.impact.ended_at
        if ended_at is not None:
            return f"from {in_words(self.impact.onset)} until {in_words(ended_at)}"
        return f"{self.tense('since', 'from')} {in_words(self.impact.onset)}"

    def lately(self, share: float | None) -> str:
        """Return words such as ", and lately for 80%", if the latest share is materially off the whole stretch's."""
        latest = self.impact.figures.get("lately", share)
        if self.past or not share or latest is None or 1 / (1 + MATERIAL) < latest / share < 1 + MATERIAL:
            return ""
        return f", and lately for {percent(latest)}"

    def interval(self, shown: Callable[[float], str]) -> str:
        """Return words such as " (90% interval 8% to 12%)", or none if the ends would read alike."""
        estimate = self.impact.estimate
        if estimate is None or shown(estimate.low) == shown(estimate.high):
            return ""
        return f" (90% interval {shown(estimate.low)} to {shown(estimate.high)})"

    def date(self, at: int) -> str:
        return self.settings.calendar.describe(at)


def place(segment: str) -> str:
    """Name a segment for a message."""
    return "the whole book" if segment == "all" else f"segment {segment}"


def percent(share: float) -> str:
    """Write a share with the digits that it needs, and never round it to none or all."""
    return f"{share:.0%}" if 0.095 <= share < 0.995 or share in (0, 1) else f"{min(share, 0.999):.1%}"


def rate_with_interval(rate: Estimate, places: int) -> str:
    """Write a projected rate with its interval. Among few loans, the mean can lie above a likely range of none."""
    places += places < 2 and rate.centre < 0.005
    low, centre, high = (f"{end:.{places}%}" for end in rate)
    return f"{centre} (90% interval {low} to {high})" if rate.centre <= rate.high and low != high else f"about {centre}"

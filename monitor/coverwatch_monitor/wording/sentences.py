"""An impact's title and summary, and its alert's message, by the impact's kind."""

from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.wording import adjustments, applicants, coverage, fields, outcomes, plans
from coverwatch_monitor.wording.story import Measured, Story


class _Text(Story):
    """An impact that came with its own words: from the daemon, an earlier release or a simple signal."""

    def title(self) -> str:
        return as_ended(self.impact.title) if self.past else self.impact.title

    def summary(self) -> str:
        return self.impact.usual


# Each module of this package adds its own `STORIES`.
_STORIES: dict[str, type[Story]] = {
    "text": _Text,
    **adjustments.STORIES,
    **applicants.STORIES,
    **coverage.STORIES,
    **fields.STORIES,
    **outcomes.STORIES,
    **plans.STORIES,
}


def title(impact: Impact, variable: str, settings: ModelSettings, past: bool = False) -> str:
    """Return one clause that says what has changed, by how much, where and since when."""
    return _STORIES[impact.kind](impact, variable, settings, past).title()


def summary(impact: Impact, variable: str, settings: ModelSettings, past: bool = False) -> str:
    """Return the sentences that set its size beside what is normal."""
    return _STORIES[impact.kind](impact, variable, settings, past).summary()


def message(impact: Impact, variable: str, settings: ModelSettings, alert: Measured) -> str:
    """Say why an alert fired, from the facts of its own segment. One of the kind "text" has a message already."""
    own = impact.own or impact
    return _STORIES[own.kind](own, variable, settings).message(alert)


def as_ended(title: str) -> str:
    """Mark a title as over, where the facts behind it are not at hand."""
    return f"{title} (ended)"


def early_warning(impact: Impact, variable: str, settings: ModelSettings, latest: int) -> tuple[str, str, str]:
    """Return the title, the summary and the message of a field that is broken in the `latest` applicants."""
    return fields.STORIES[impact.kind](impact, variable, settings).early_warning(latest)

"""What an alert means for the business. Incidents are grouped, titled and sized from it."""

from typing import Any, Literal, NamedTuple

import msgspec
from msgspec import Struct

from coverwatch_monitor.text import rounded

Cause = Literal["data", "population", "policy", "outcomes"]
# `info` is a note: true, but no work for anyone.
Severity = Literal["info", "warning", "critical"]
SEVERITIES: tuple[Severity, ...] = ("info", "warning", "critical")
# A change of this share matters, whether in the defaults, the Gini, the mean PD or the mix of applicants.
MATERIAL = 0.2
AlertKey = tuple[str, str, str, str]  # signal, segment, variable and aspect


class Estimate(NamedTuple):
    """A size with its 90% interval."""

    low: float
    centre: float
    high: float


class Outlook(NamedTuple):
    """The default rate that one month's open loans are heading for."""

    month_start: int
    predicted: float
    projected: Estimate


class Split(NamedTuple):
    """The shares of a rise in defaults that are due to the loans' vintages and to the calendar. The rest is by age."""

    vintage: Estimate
    calendar: Estimate


class Condition(Struct, frozen=True, omit_defaults=True):
    """One variable's part in a group of loans: a range of numbers, one value, or with neither, that it is missing."""

    variable: str
    above: float | None = None
    up_to: float | None = None
    equals: str | None = None
    is_numeric: bool = False
    apart_from: tuple[float, ...] = ()  # the special values, which lie in no range


class Impact(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The facts of a change, as of the step that wrote them. They describe `scope`, not the alert's own segment."""

    kind: str = "text"  # which sentences tell of it; see the package `wording`
    scope: str  # the narrowest segment that explains the alert
    onset: int  # when the change began, in the time of scoring unless it is `by_report`
    earliest: int  # the first time of scoring that it may concern, allowing for the signal's lag
    ended_at: int | None = None  # when it ended, in the same time as `onset`, if the signal can tell
    by_report: bool = False  # whether it concerns all loans that were open, whenever they were scored
    finding: int = 0  # the same in all alerts of one signal that it knows to have one cause; 0 if it cannot tell
    group: tuple[Condition, ...] = ()  # the loans that it concerns, where those are no declared segment
    scored_until: int | None = None  # for a group: the end of the time of scoring that its counts cover
    direction: int = 1  # 1 for a rise, -1 for a fall; for outcomes, 1 is worse than predicted
    size: float | None = None  # the departure from normal, on a scale on which twice as large is twice as bad
    now: float | None = None  # what was measured from the onset on, in the unit that `kind` implies
    before: float | None = None  # and what is usual
    lately: float | None = None  # its latest level, where that clearly differs
    estimate: Estimate | None = None  # of the true value behind `now`
    label: str = ""  # the user's own word for the value or group concerned
    figures: dict[str, float] = {}  # whatever else the sentences of its kind quote
    loans: int | None = None  # the applicants or loans that it has affected so far
    usual_pd: float | None = None  # the mean PD before the onset
    mean_pd: float | None = None  # and since
    defaults: int | None = None
    expected_defaults: float | None = None
    outlook: Outlook | None = None
    split: Split | None = None
    own: "Impact | None" = None  # the facts of the alert's own segment, for its message, where `scope` is another
    title: str = ""  # for the kind "text": one clause that says what has changed, how much, where and since when
    usual: str = ""  # for the kind "text": a sentence that sets the size beside what is normal
    excess_defaults: float | None = None

    @property
    def book_rise(self) -> float:
        """For a group: the share by which it raises the whole book's defaults."""
        return max(self.excess_defaults or 0, 0) / max(self.figures["all_expected"], 1)

    def encoded(self) -> str:
        """Return it as JSON. Numbers are rounded, so that every processor writes the same text."""
        facts = msgspec.to_builtins(self, enc_hook=lambda number: number.item())
        exact = {"group": facts["group"]} if self.group else {}  # its edges are the loans' own values, and no results
        return msgspec.json.encode(_rounded(facts) | exact).decode()


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return rounded(value, 7) if isinstance(value, float) else value

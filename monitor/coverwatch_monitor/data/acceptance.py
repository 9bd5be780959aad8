"""Taking a change as the new normal: a person's decision, a note that has settled, or a fix that is proved."""

from typing import Literal

from msgspec import Struct

from coverwatch_monitor.data.impact import AlertKey, Impact


class Accepted(Struct, frozen=True):
    """One alert's change is the new normal. Every signal is told, so that it can measure news from there."""

    key: AlertKey
    impact: Impact  # the alert's newest
    resolution: Literal["accepted", "settled", "fixed"] = "accepted"


class Acceptance(Struct, frozen=True):
    """A person has accepted an incident, at the instant `at` of the model's clock."""

    at: int
    alerts: tuple[Accepted, ...]  # those that were open in it

"""Naming and ranking alerts, from what their signals declare."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from coverwatch_monitor.signals.base import SignalSpec

# These are raised by the daemon in wall time, and not by a signal of the engine.
_FEED_HEADLINES = {
    "silent_feed": "No {variable} are arriving",
    "lag": "Reading of {variable} has fallen behind",
    "feed_unreachable": "The source of {variable} cannot be reached",
    "orphan_labels": "Labels match no score",
    "suspect_labels": "The labels are probably misread",
    "wrong_scale": "The scale that gives the PDs is probably wrong",
    "repeated_ids": "Ids are scored again and again, and only their first scores count",
    "no_score": "More applicants get no score",
    "rejected_events": "Many events are unusable",
    "stalled": "Monitoring has stalled: the figures no longer advance",
    "events_lost": "Events were lost before they were read",
}


def spec_of(signal: str) -> "SignalSpec":
    """Return what a signal declares. One that the engine does not have gets a headline and nothing else."""
    # Imported here: the signals load scipy, which most commands do not need.
    from coverwatch_monitor.signals.base import SignalSpec
    from coverwatch_monitor.signals.registry import PLAN_SPEC, SPECS

    if signal == PLAN_SPEC.name:
        return PLAN_SPEC
    return SPECS.get(signal) or SignalSpec(signal, _FEED_HEADLINES.get(signal, "{subject}"), advice="")


def subject_of(signal: str, variable: str | None) -> str:
    return f"{signal} on {variable}" if variable else signal


def headline(signal: str, variable: str | None, segment: str) -> str:
    """Say what an alert is about, for someone who has not learnt the signals' names."""
    place = "the whole book" if segment == "all" else segment
    return spec_of(signal).headline.format(subject=subject_of(signal, variable), variable=variable, place=place)


def importance(severity: str, signal: str, weight: float) -> tuple[bool, bool, int, float]:
    """Return a key that sorts the most important alert first."""
    return severity != "critical", severity == "info", spec_of(signal).priority, -weight


def weight_of(signal: str, value: float | None, limit: float | None, loans: int | None) -> float:
    """Return an alert's loans, times how far it passed its limit if its signal is ranked by that."""
    if value and limit and math.isfinite(value / limit) and spec_of(signal).ranked_by_excess:
        return (loans or 0) * value / limit
    return loans or 0

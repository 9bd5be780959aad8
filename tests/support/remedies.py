"""Proposing and proving fixes on simulated books, without a database."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from coverwatch.remedies.recalibrating import level_at
from coverwatch_monitor.data.adjustment import Adjustment, Recalibration
from coverwatch_monitor.stats.recalibration import recalibration


def to_incident(run, onset, last_day):
    """Run until an incident on outcomes that has opened since the onset needs a person, and return it."""
    for day in range(onset + 7 - onset % 7, last_day, 7):
        found = [one for one in run.to_day(day).incidents() if one.cause == "outcomes" and one.severity != "info"]
        if found := [one for one in found if run.day(one.opened_at) > onset and one.resolution is None]:
            return found[0]
    return None


def on_outcomes_since(run, incident):
    """Return an incident as it now stands, and those on outcomes after it. The first may have been chance."""
    found = [one for one in run.incidents() if one.cause == "outcomes" and one.opened_at >= incident.opened_at]
    return [one for one in found if one.episodes[0].key[0] != "adjustment"]


def proposed_ratio(run, incident):
    """Return the low end, the centre and the high end of the odds ratio that `remedy` would propose, or None."""
    engine, lead = run.engine, incident.episodes[0]
    loans = run.loans.take(slice(*np.searchsorted(run.loans.scored_at, [incident.onset_at, engine.position])))
    members, segment = engine.members(loans), engine.state.segments.find(incident.segment)
    pd = loans.pd[members.loan[members.segment == segment]][-10_000:]
    chance = engine.state.outcomes[-1].baseline.chances.of(pd, np.full(len(pd), segment))
    if incident.condition or lead.key[0] == "ranking":
        return None
    level = level_at(engine, lead.key[0], lead.reports[-1].impact, pd, chance)
    return level and [recalibration(pd, chance, end).odds_ratio for end in level]


def adjust(run, odds_ratio, segment="all", days=730, start=None):
    """Add an adjustment that begins at the run's clock, or on a later day."""
    now, known = run.engine.position, run.engine.adjustments
    first = run.day(now) if start is None else start
    times = run.scenario.at(first), run.scenario.at(first + days), now
    run.engine.adjustments = [
        *known,
        Adjustment(len(known) + 1, segment, Recalibration(odds_ratio), *times, owner="Risk"),
    ]
    return run


def with_new_version(loans, at, odds_ratio):
    """Return the loans with a field `version`. From an instant on that is 2, which multiplies the PDs' odds."""
    is_new = loans.scored_at >= at
    pd = expit(logit(loans.pd) + math.log(odds_ratio) * is_new)
    return replace(loans, pd=pd, fields=loans.fields | {"version": 1.0 + is_new})

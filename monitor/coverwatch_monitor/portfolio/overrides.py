"""Counting the decisions in which a person overruled the model, by side of the cut-off and reason."""

import numpy as np

from coverwatch_monitor.arrays import Bools, Ints
from coverwatch_monitor.data.loans import Loans, describe_value
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.settings.model import NO_CUTOFF, ModelSettings
from coverwatch_monitor.tracks.context import EvaluationContext

_NO_OVERRIDE = {"(missing)", "", "-", "0", "n", "no", "none", "false", "no override", "not overridden"}
# A field of free text would otherwise give a row for each loan.
_MOST_REASONS, _LONGEST_REASON = 20, 100
_OTHER = "(other)"


def write_overrides(context: EvaluationContext, loans: Loans, members: SegmentMembership, *, matured: bool) -> None:
    """Write a period's decisions, or if it has `matured`, how its labelled loans did."""
    if (name := context.settings.override) is None:
        return
    counted = loans.decided & ~loans.unrecorded.get(name, np.zeros(len(loans), bool))
    members = members.where(counted[members.loan])
    reasons, reason = _reasons(loans, name)
    group = 2 * reason + _is_above_cutoff(context.settings, loans, reason > 0)
    keys, entry = np.unique(members.segment * 2 * len(reasons) + group[members.loan], return_inverse=True)
    count, approved, defaults, expected = (
        np.bincount(entry, part[members.loan], len(keys))
        for part in (np.ones(len(loans)), loans.approved, loans.outcome == 1, loans.pd)
    )
    context.out.add(
        "overrides",
        context.segments.named(keys // (2 * len(reasons))),
        period_start=context.start,
        side=["above" if key % 2 else "below" for key in keys.tolist()],
        reason=[reasons[key // 2 % len(reasons)] for key in keys.tolist()],
        applicants=count.astype(np.int64) * (not matured),
        approved=approved.astype(np.int64) * (not matured),
        n=count.astype(np.int64) * matured,
        defaults=defaults.astype(np.int64) * matured,
        expected_defaults=expected * matured,
    )


def _reasons(loans: Loans, name: str) -> tuple[list[str], Ints]:
    """Return the reasons, of which the first is "" for no override, and each loan's position among them."""
    codes, place, counts = np.unique(np.fmin(loans.fields[name], np.inf), return_inverse=True, return_counts=True)
    words = [describe_value(code, loans.texts)[:_LONGEST_REASON] for code in codes.tolist()]
    words = ["" if word.casefold() in _NO_OVERRIDE else word for word in words]
    by_frequency = [word for _, word in sorted(zip((-counts).tolist(), words, strict=True)) if word]
    reasons = list(dict.fromkeys(["", *by_frequency[:_MOST_REASONS], _OTHER]))
    return reasons, np.array([reasons.index(word if word in reasons else _OTHER) for word in words], np.int64)[place]


def _is_above_cutoff(settings: ModelSettings, loans: Loans, is_override: Bools) -> Bools:
    """Return where the model says to decline. Without a cut-off, an override is taken to reverse what it said."""
    return loans.approved == is_override if settings.cutoff == NO_CUTOFF else loans.pd >= settings.cutoff

"""Checks on the mistakes peculiar to accounts that are scored again and again."""

from collections.abc import Mapping

from coverwatch_monitor.checks.sample import FEWEST_LOANS, History, Sample, began_at
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DATING_SLACK, to_datetime


def labels_of_no_score(sample: Sample, settings: ModelSettings) -> str | None:
    named, unmatched = 0, []
    for name, (scores, labels) in _accounts(sample, settings).items():
        times = {score.scored_at for score in scores}
        # The scores of other labels may be still to come, or gone through retention.
        first, last = min(times) - (0 if settings.retention else DATING_SLACK), max(times) + DATING_SLACK
        wanted = [label.scored_at for label in labels if label.scored_at and first <= label.scored_at <= last]
        named += len(wanted)
        unmatched += [(name, at, times) for at in wanted if at not in times]
    if len(unmatched) <= 0.2 * named or (settings.expect_orphans and len(unmatched) < named):
        return None
    name, at, times = unmatched[0]
    nearest = min(sorted(times), key=lambda time: abs(time - at))
    given, found = (to_datetime(time, settings.calendar.zone).isoformat() for time in (at, nearest))
    return (
        f"{len(unmatched) / named:.0%} of the labels that name a score match none: one of {name!r} has the scored_at "
        f"{given}, and the nearest score has {found}. The two must be equal to the instant: export both alike."
    )


def defaults_before_their_scores(sample: Sample, settings: ModelSettings) -> str | None:
    found = [
        (name, label.defaulted_at, score.scored_at)
        for name, (scores, labels) in _accounts(sample, settings).items()
        for label in labels
        if label.is_default
        and label.defaulted_at
        and label.defaulted_at < (label.scored_at or 0)
        and not label.cured_at
        for score in scores
        if score.scored_at == label.scored_at and score.pd < 1
    ]
    if not found:
        return None
    (name, defaulted_at, scored_at), date = found[0], settings.calendar.describe
    return (
        f"Defaults are dated before the scores that they label, for {len(found):,} sampled scores: {name!r} defaulted "
        f"on {date(defaulted_at)} and was scored on {date(scored_at)}. Such a default is not counted as the "
        "score's outcome. If the account was still in default, give the label its `cured_at`, or the score a PD of 1."
    )


def scores_in_default(sample: Sample, settings: ModelSettings) -> str | None:
    """Find accounts that keep an ordinary PD in default, in a feed that never says when a default ends."""
    if settings.label_feed == "tape" or any(
        label.cured_at for _, labels in sample.histories.values() for label in labels
    ):
        return None
    defaulted, carried_on = 0, []
    for name, (scores, labels) in _accounts(sample, settings).items():
        if began := min(filter(None, map(began_at, labels)), default=None):
            defaulted += 1
            soon = [score for score in scores if began < score.scored_at <= began + DATING_SLACK]
            carried_on += [name] if soon and soon[-1].pd < 1 else []
    if len(carried_on) < max(FEWEST_LOANS, defaulted / 2):
        return None
    return (
        f"Accounts in default seem to keep an ordinary PD: {len(carried_on):,} of the {defaulted:,} sampled accounts "
        f"with a default, such as {carried_on[0]!r}, have one within a month after it, and no label has a cure. Those "
        "scores count as performing. Give them a PD of 1, give the labels a `cured_at`, or use a tape."
    )


def _accounts(sample: Sample, settings: ModelSettings) -> Mapping[str, History]:
    return sample.histories if settings.is_repeated else {}

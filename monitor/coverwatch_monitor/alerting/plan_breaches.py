"""The alerts of the signal `plan_limit`. They are a pure function of a plan's statuses and of what people accepted."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from coverwatch_monitor.alerting.episodes import AlertChange
from coverwatch_monitor.data.acceptance import Acceptance
from coverwatch_monitor.data.impact import Cause, Estimate, Impact
from coverwatch_monitor.plans.statuses import Status
from coverwatch_monitor.settings.plan import MEASURES, PLAN_LIMIT
from coverwatch_monitor.times import HOUR

# A value that hovers at its red limit would otherwise raise a new alert every few months.
_MONTHS_TO_RECOVER = 12
_CAUSES: dict[str, Cause] = {"psi": "population", "feature_psi": "population", "missing_share": "data"}


class Judged(NamedTuple):
    """A status with the limits that it was judged by."""

    status: Status
    amber: float
    red: float

    @property
    def is_clearly_green(self) -> bool:
        return self.status.status == "green" and not self.status.could_be_noise

    @property
    def excess(self) -> float:
        return abs((self.status.value or 0) - self.amber)


Months = Mapping[int, Judged]  # by the month's end


def breach_changes(
    series: Mapping[tuple[str, str], Months], ends: Sequence[int], acceptances: Sequence[Acceptance]
) -> list[AlertChange]:
    """Return the changes of every alert. `series` is by measure and segment, and `ends` are those of all months."""
    changes: list[AlertChange] = []
    for (measure, segment), months in series.items():
        key = PLAN_LIMIT, segment, measure, ""
        accepted = [one.at for one in acceptances if any(alert.key == key for alert in one.alerts)]
        whole_book = {} if segment == "all" else series.get((measure, "all"), {})
        changes += _changes(measure, segment, months, whole_book, ends, accepted)
    return changes


def _changes(
    measure: str, segment: str, months: Months, whole_book: Months, ends: Sequence[int], accepted: list[int]
) -> Iterator[AlertChange]:
    """Follow one measure in one segment. An accepted breach is held back until it has ended, or has doubled."""
    firing: Judged | None = None
    held: Judged | None = None
    months_not_red = 0
    for at, is_acceptance in sorted([*((end, False) for end in ends), *((at, True) for at in accepted)]):
        if is_acceptance:
            if firing:
                yield _ending(at, measure, segment, "accepted")
                firing, held = None, firing
            continue
        now = months.get(at)
        if now is None or now.status.status != "red":
            months_not_red += 1
            is_known = now is not None and now.status.value is not None
            if now is None or now.is_clearly_green or months_not_red >= _MONTHS_TO_RECOVER:
                if firing:
                    yield _ending(at, measure, segment, "recovered" if is_known else "expired")
                firing = held = None
            continue
        months_not_red = 0
        is_everywhere = at in whole_book and whole_book[at].status.is_breach
        is_news = held is None or now.excess >= 2 * held.excess or now.status.subject != held.status.subject
        if firing or (now.status.is_breach and is_news and not is_everywhere):
            yield _report(at, measure, now, "updated" if firing else "fired")
            firing, held = now, None


def _report(at: int, measure: str, judged: Judged, change: str) -> AlertChange:
    status = judged.status
    assert status.value is not None
    since, is_built_in = status.scored_from or at, measure in MEASURES
    impact = Impact(
        kind=PLAN_LIMIT,
        scope=status.segment,
        onset=since,
        earliest=since,
        scored_until=status.scored_until or at,
        size=judged.excess,
        now=status.value,
        before=judged.red,
        estimate=Estimate(status.low or 0, status.value, status.high or 0) if is_built_in else None,
        label=status.subject or "",
        figures={"amber": judged.amber, "hour": at // HOUR},  # the month's end, in a unit that outlasts the rounding
        loans=status.n,
    )
    cause: Cause = "outcomes" if is_built_in and MEASURES[measure].on_outcomes else _CAUSES.get(measure, "policy")
    details = "warning", cause, since, status.n or 0, status.value, judged.red, "", impact.encoded()
    return AlertChange(at, PLAN_LIMIT, status.segment, measure, "", change, *details)


def _ending(at: int, measure: str, segment: str, resolution: str) -> AlertChange:
    return AlertChange(at, PLAN_LIMIT, segment, measure, "", resolution, "warning", "data", 0, 0, None, None, "", "")

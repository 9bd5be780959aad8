"""The status of one measure in one month: green, amber, red or unknown, and whether noise could explain it."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Literal, NamedTuple

from coverwatch_monitor.data.impact import Estimate
from coverwatch_monitor.plans.readings import Row, Unknown, reading_of
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.settings.plan import MEASURES, Limit

# The chance that the whole book's interval lies above the true value. All the segments together have as much.
_ONE_SIDED = 0.025


class Status(NamedTuple):
    """The judgement of a measure in one segment. These are columns of the view `plan_status`."""

    segment: str
    status: Literal["green", "amber", "red", "unknown"]
    reason: str | None = None  # why it is unknown
    value: float | None = None
    low: float | None = None
    high: float | None = None
    could_be_noise: bool | None = None
    subject: str | None = None  # the feature or the group that the value is of
    n: int | None = None
    scored_from: int | None = None
    scored_until: int | None = None

    @property
    def is_breach(self) -> bool:
        return self.status == "red" and not self.could_be_noise


def judge(measure: str, limit: Limit, rows: Sequence[Row], settings: ModelSettings) -> list[Status]:
    """Return a status for the whole book, and for each segment that has rows.

    A segment has several rows if the measure is of each feature or group. Its status is then that of the worst.
    """
    by_segment: dict[str, list[Row]] = {"all": []}
    for row in rows:
        by_segment.setdefault(row["segment"], []).append(row)
    statuses = []
    for segment, own in by_segment.items():
        if not own:
            statuses.append(Status(segment, "unknown", _why_no_rows(measure, settings)))
            continue
        z = NormalDist().inv_cdf(1 - _ONE_SIDED / (len(own) if segment == "all" else len(own) * (len(by_segment) - 1)))
        each = [_of_row(measure, limit, row, z, settings) for row in own]
        statuses.append(max(each, key=lambda one: _badness(one, limit)))
    return statuses


def status_of(segment: str, reading: Estimate, limit: Limit) -> Status:
    """Judge a value. Noise could explain its status if its interval holds both green values and others."""
    low, value, high = reading
    is_red, is_amber = (limit.is_beyond(value, bound) for bound in (limit.red, limit.amber))
    could_be_noise = limit.is_beyond(low, limit.amber) != limit.is_beyond(high, limit.amber)
    return Status(
        segment, "red" if is_red else "amber" if is_amber else "green", None, value, low, high, could_be_noise
    )


def _of_row(measure: str, limit: Limit, row: Row, z: float, settings: ModelSettings) -> Status:
    try:
        status = status_of(row["segment"], reading_of(measure, row, z, settings), limit)
    except Unknown as why:
        status = Status(row["segment"], "unknown", str(why))
    return status._replace(**{key: row[key] for key in ("subject", "n", "scored_from", "scored_until")})


def _badness(status: Status, limit: Limit) -> tuple[bool, bool, float, str]:
    """Return a key by which a small group's noisy value cannot hide another's breach."""
    value = (status.value or 0) * (-1 if limit.is_floor else 1)
    return status.value is not None, status.is_breach, value, status.subject or ""


def _why_no_rows(measure: str, settings: ModelSettings) -> str:
    needs = {
        "gini_fall": ("PDs", settings.has_pd),
        "actual_over_expected": ("PDs", settings.has_pd),
        "feature_psi": ("`features`", settings.features),
        "missing_share": ("`features`", settings.features),
        "override_rate": ("`override` field", settings.override),
        "impact_ratio": ("`protected` field", settings.protected),
    }
    what, is_there = needs.get(measure, ("", True))
    if not is_there:
        return f"the model has no {what}"
    if MEASURES[measure].on_outcomes:
        return "no labelled loans have matured in the last year"
    return "no recent applicants could be measured"

"""The rules for when one alert explains another, so that both belong to one incident."""

import math

from scipy.special import kl_div

from coverwatch_monitor.alerting.episodes import Episode, Report
from coverwatch_monitor.alerting.wording import spec_of
from coverwatch_monitor.data.segments import conditions_of, overlap
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, parse_duration

# How well an alert is explained. It joins the incident that explains it best.
UNRELATED, COINCIDES, SAME_SUBJECT = range(3)
# Causes come before their consequences. The first role in an incident gives it its title.
_PRECEDENCE = ("break", "volume", "shift", "decision", "labels", "outcome", "coverage", "consequence", "alone")
_ON_APPLICANTS = ("break", "volume", "shift", "decision")
# Signals on defaults date an onset only to within months.
_OUTCOME_SLACK = 120 * DAY
# An input that lowers the mean PD by this share makes the defaults look high.
_DISTORTING_FALL = 0.15
# A segment that has lost this share of its applicants has stopped.
_STOPPED = 0.97
# A break in this share of a variable is enough to explain its PSI.
_MOVING_SHARE = 0.015
# An input that has moved the mean PD by this much, on the log scale, explains up to twice as large a shift of the PDs.
_MOVING_PD = 0.08
# In log likelihood. It is high, as the part and its stretch were picked for being the worst.
_STANDS_OUT = 9.0
# In log likelihood, and as a multiple of a limit. A false alert on defaults seldom gets this far.
_BEYOND_CHANCE, _FAR_PAST_LIMIT = 15.0, 2.0


class Finding:
    """One report of one alert, with all that the rules ask about it."""

    def __init__(self, episode: Episode, report: Report, settings: ModelSettings) -> None:
        self.episode, self.report, self.impact, self.settings = episode, report, report.impact, settings
        self.signal, self.segment, self.variable, self.aspect = episode.key
        self.subject = self.signal, self.variable, self.aspect
        self.spec = spec_of(self.signal)
        self.role = self.spec.role
        self.conditions = conditions_of(self.impact.scope, settings.families)
        self.names_a_variable = self.role in ("break", "shift")
        self.is_sharp = self.role in ("break", "decision")  # such an alert shows that its own segment is affected
        self.is_stop = self.role == "volume" and self.impact.direction < 0 and (self.impact.size or 0) >= _STOPPED
        self.on_ranking = self.signal == "ranking"
        self.is_input = self.names_a_variable and self.variable != settings.variables[0]
        # What it says has happened, where and since when. Several alerts can tell of one change.
        self.change = (self.subject, self.impact.scope, self.impact.onset) if self.role in _ON_APPLICANTS else None
        self.earliest = self.impact.earliest

    def rank(self) -> float:
        """Return how far from the cause its kind of alert lies."""
        shift = _PRECEDENCE.index("shift")
        if self.role == "shift" and any(self.variable in fields for fields in self.settings.families):
            return shift + 0.4  # it only repeats the segments' volumes
        # A segment that has merely grown or shrunk is more often the effect of a shift than its cause.
        if self.role == "volume" and self.report.cause != "data":
            return _PRECEDENCE.index("decision") + 0.5
        if self.role == "volume" and self.conditions and (self.impact.size or 1) < _STOPPED:
            return shift + 0.2
        return _PRECEDENCE.index(self.role) + 0.6 * (self.role == "shift" and not self.is_input)

    def precedence(self) -> tuple[float, ...]:
        """Return a key that sorts first the alert that comes nearest to the cause."""
        rank = self.rank()
        weight = (self.impact.loans or 0) * (self.impact.size or 1 if self.role == "shift" else 1)
        # Of the signals on defaults, that one can tell new lending from the whole book.
        return (
            rank,
            self.names_a_variable and not self.is_input,
            0 if self.signal == "early_defaults" else self.spec.priority,
            -weight,
        )

    def order(self) -> tuple[object, ...]:
        """Return a key that sorts by time, and within a step puts causes and the whole book first."""
        return self.report.at, self.precedence()[:3], len(self.conditions), self.episode.key

    def recency(self) -> tuple[object, ...]:
        """Return a key that sorts last the newest report, and among those the one on most loans."""
        return self.report.at, self.impact.loans or 0, self.segment == self.impact.scope

    def is_established(self) -> bool:
        """Return whether its evidence has grown beyond what a false alert on defaults reaches."""
        excess, size = self.impact.excess_defaults, self.impact.size
        if self.impact.evidence >= _FAR_PAST_LIMIT or not self.impact.evidence:  # some signals do not say
            return True
        return bool(excess and size and excess > 0 and kl_div(excess / size + excess, excess / size) >= _BEYOND_CHANCE)

    def began_after(self, opened_at: int) -> bool:
        """Return whether it began too late to have caused an incident. Defaults do follow their cause's arrears."""
        return self.role != "outcome" and self.impact.onset > opened_at

    def may_come_late(self, ended_at: int) -> bool:
        """Return whether it is about loans that were scored before an incident ended, and that matured after."""
        return self.role == "coverage" and self.report.cause == "population" and self.earliest < ended_at


def explains(known: Finding, new: Finding, scope: str) -> int:
    """Return how well an alert of an incident explains a new one. `scope` is that incident's segment."""
    touches = overlap(conditions_of(scope, new.settings.families), new.conditions)
    if new.role in _ON_APPLICANTS:
        return _explains_applicants(known, new, touches) if known.role in _ON_APPLICANTS else UNRELATED
    if new.role in ("outcome", "coverage"):
        return _explains_outcomes(known, new, touches)
    if known.subject == new.subject or known.role == new.role == "labels":
        return SAME_SUBJECT
    if new.role == "consequence" and known.role in _ON_APPLICANTS:
        return COINCIDES * _same_onset(known, new, parse_duration(new.settings.fairness_window))
    return UNRELATED


def comes_late(part: Finding, whole: Finding) -> bool:
    """Return whether an alert lies inside the scope of another that began months before it."""
    inside = whole.conditions.items() < part.conditions.items()
    return inside and part.impact.onset > whole.impact.onset + _OUTCOME_SLACK


def accounts_for(whole: Finding, part: Finding) -> bool:
    """Return whether an open rise in defaults is enough to explain a new alert on one part of its scope."""
    if not (whole.role == part.role == "outcome" and whole.conditions.items() <= part.conditions.items()):
        return False
    if whole.segment == part.segment or whole.episode.resolved_at <= part.report.at or whole.impact.fading:
        return False
    if whole.impact.excess_defaults is None or part.impact.excess_defaults is None or not part.impact.size:
        return False
    expected = part.impact.excess_defaults / part.impact.size
    at_its_level = expected * (1 + (whole.impact.size or 0))
    return bool(kl_div(expected + part.impact.excess_defaults, at_its_level) < _STANDS_OUT)


def moves(known: Finding, new: Finding) -> bool:
    """Return whether a break is still open, and large enough to move the distribution that a new alert is about."""
    same_variable = (known.role, new.role) == ("break", "shift") and known.variable == new.variable
    return same_variable and known.episode.resolved_at > new.report.at and (known.impact.size or 0) >= _MOVING_SHARE


def _explains_applicants(known: Finding, new: Finding, touches: bool) -> int:
    together = _same_onset(known, new)
    if known.subject == new.subject:
        # A small segment shows a wide cause late. But once the first alert has ended, a later onset is a new cause.
        goes_on = known.impact.direction == new.impact.direction and known.episode.resolved_at > new.report.at
        # A stop dates itself, so a later one is a cause of its own, unless the segment lies in one that has stopped.
        if new.is_stop and not (known.is_stop and known.conditions.items() <= new.conditions.items()):
            goes_on = goes_on and known.conditions == new.conditions
        # A broken field or a new policy that reaches another segment has spread.
        return SAME_SUBJECT * (together or (goes_on and (touches or new.is_sharp)))
    if known.names_a_variable and known.variable == new.variable:
        return SAME_SUBJECT * (together or (touches and moves(known, new)))
    if touches and moves_pds(known, new):
        return COINCIDES
    if new.role == "decision" and known.role == "break" and not known.is_input and touches:
        # Broken PDs upset the approval rate that is expected, by no more than their own share.
        together = together or (known.impact.size or 1) >= (new.impact.size or 0)
    if new.role == "shift" and new.is_input and new.impact.usual:
        # A shift that soon went from its first trace to its alert cannot have begun long before that trace.
        together = (
            together and known.impact.onset >= new.impact.onset - 2 * (new.report.at - new.impact.onset) - 2 * DAY
        )
    # A segment that stops or surges moves the shares of the others.
    return COINCIDES * (together and (touches or "volume" in (known.role, new.role)))


def _explains_outcomes(known: Finding, new: Finding, touches: bool) -> int:
    if known.role in _ON_APPLICANTS:
        if not touches or new.impact.onset < known.earliest - _OUTCOME_SLACK:
            return UNRELATED
        return SAME_SUBJECT if new.report.cause == "population" else COINCIDES * _distorts_pds(known)
    if known.role == "labels":  # defaults that are missing make the sets cover too much
        return COINCIDES * (touches and new.role == "coverage" and new.impact.direction < 0)
    if known.role not in ("outcome", "coverage") or known.impact.direction != new.impact.direction:
        return UNRELATED
    if known.report.cause == "population" != new.report.cause or known.episode.resolved_at < new.report.at:
        return UNRELATED
    if known.role == new.role and known.on_ranking != new.on_ranking:  # one cause can do both, but then at one time
        credible = new.on_ranking or known.is_established() or _near_onsets(known, new)
        return COINCIDES * (touches and credible and _same_onset(known, new, _OUTCOME_SLACK // 2))
    if not (touches and known.is_established()):
        return COINCIDES * _clearly_one_cause(known, new, touches)
    if new.earliest <= known.impact.onset + _OUTCOME_SLACK:
        return SAME_SUBJECT
    # It began clearly later. It is the same cause, seen late, only if that goes on and is about as large.
    comparable = known.role == new.role and known.impact.size and new.impact.size
    much_larger = (
        comparable
        and (new.impact.size or 0) >= 2 * (known.impact.size or 0)
        and len(new.conditions) <= len(known.conditions)
    )
    return COINCIDES * (not known.impact.fading and not much_larger)


def _clearly_one_cause(known: Finding, new: Finding, touches: bool) -> bool:
    """Return whether two alerts on defaults agree on their onset, where the first may be false or lies elsewhere.

    The test is strict, since a false incident that took in a real cause would hide it under an old acknowledgement.
    """
    dwarfs_it = (new.impact.size or 0) >= 2 * (known.impact.size or math.inf)
    if dwarfs_it and new.impact.onset > known.impact.onset and new.is_established() and not known.is_established():
        return False
    if known.conditions.items() <= new.conditions.items():
        return _near_onsets(known, new) or new.earliest <= known.impact.onset
    # A real cause soon gathers evidence, so only a young alert has the benefit of the doubt.
    is_young = new.report.at - known.episode.fired_at < _OUTCOME_SLACK // 2
    may_be_as_old = new.earliest <= known.impact.onset + _OUTCOME_SLACK // 4
    return may_be_as_old and (_near_onsets(known, new) or (touches and is_young))


def _near_onsets(known: Finding, new: Finding) -> bool:
    return abs(new.impact.onset - known.impact.onset) <= _OUTCOME_SLACK


def _same_onset(known: Finding, new: Finding, slack: int = 0) -> bool:
    length = new.settings.calendar.length
    slack += 2 * length if length <= DAY else 0
    return new.earliest - slack <= known.impact.onset and known.earliest - slack <= new.impact.onset


def moves_pds(known: Finding, new: Finding) -> bool:
    """Return whether a change in an input goes on, and accounts for a shift of the PDs that a segment shows late."""
    if new.role != "shift" or new.is_input or not known.is_input:
        return False
    cause, effect = (
        math.log(one.mean_pd / one.usual_pd) if one.mean_pd and one.usual_pd else 0
        for one in (known.impact, new.impact)
    )
    return known.episode.resolved_at > new.report.at and abs(cause) >= _MOVING_PD and 0 < effect / cause <= 2


def _distorts_pds(known: Finding) -> bool:
    """Return whether a broken input has lowered the PDs enough for the defaults to look high."""
    usual, mean = known.impact.usual_pd, known.impact.mean_pd
    return known.role == "break" and bool(usual and mean is not None and mean < (1 - _DISTORTING_FALL) * usual)

"""The one question that groups alerts: do an incident's scope, onset and size account for a new alert?"""

import math

from coverwatch_monitor.alerting.episodes import Episode, Report
from coverwatch_monitor.alerting.wording import spec_of
from coverwatch_monitor.data.impact import MATERIAL, SEVERITIES
from coverwatch_monitor.data.segments import conditions_of, overlap
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.settings.plan import measure_of
from coverwatch_monitor.times import DAY, QUARTER

# Causes come before their effects. The first role in an incident gives it its title.
_ROLES = ("break", "volume", "shift", "decision", "labels", "outcome", "coverage", "consequence", "alone", "limit")
_ON_APPLICANTS = ("break", "volume", "shift", "decision")
# Daily counts date a change to within this. Defaults date one only to within a quarter.
_SLACK = 2 * DAY
# In log likelihood: defaults this far above an incident's level are beyond chance, at about one in a hundred.
_STANDS_OUT = 3.0
# Once this share of the slope is lost, every group with low PDs defaults far above them.
_RANKING_IS_GONE = 0.5
# A feature is behind a shift of the score only if the mean PD has moved with it, by this much in logarithms.
_MOVES_THE_SCORE = MATERIAL / 2


def longest_lag(settings: ModelSettings) -> int:
    """Return how long matured loans may take to show a change. No alert joins an incident that ended longer ago."""
    return settings.wait_micros + 2 * QUARTER


class Observation:
    """What one alert said at one step, with all that grouping asks about it."""

    def __init__(self, episode: Episode, report: Report, settings: ModelSettings) -> None:
        self.episode, self.report, self.impact, self.settings = episode, report, report.impact, settings
        self.signal, self.segment, self.variable, self.aspect = episode.key
        self.subject = self.signal, self.variable, self.aspect
        self.spec = spec_of(self.signal)
        self.role = self.spec.role
        self.conditions = conditions_of(self.impact.scope, settings.families)
        self.names_a_variable = self.role in ("break", "shift")
        self.is_input = self.names_a_variable and self.variable != settings.variables[0]
        self.is_matured = self.spec.rests_on == "matured" or self.role == "coverage"
        self.lateness = self.is_matured + (self.role == "coverage")  # coverage also takes long to recover
        self.is_breach = self.role == "limit"
        if self.is_breach and measure_of(self.variable).on_outcomes:
            self.is_matured, self.lateness = True, 3  # it looks back over a year of matured loans
        self.lag = longest_lag(settings)
        # Its signal knows only the loans that are open now, so `exposure` counts those of its whole time.
        is_open_book = self.impact.by_report or (settings.is_repeated and not self.impact.group)
        self.needs_recount = report.cause == "outcomes" and is_open_book and not self.is_breach

    def precedence(self, severity: int) -> tuple[float, ...]:
        """Return a key that sorts first what comes nearest to the cause. A note never titles what needs a person."""
        is_score = self.names_a_variable and not self.is_input
        weight = (self.impact.loans or 0) * abs(self.impact.size or 1) if self.role in _ON_APPLICANTS else 0
        counts_defaults = self.impact.defaults is not None
        names_the_loans = bool(self.impact.group) and self.episode.resolution != "superseded"
        nearness = _ROLES.index(self.role), is_score, self.is_matured, not names_the_loans, -severity
        return severity == 0, *nearness, not counts_defaults, self.spec.priority, -weight

    def order(self) -> tuple[object, ...]:
        """Return a key that sorts by time, and within a step puts causes and the whole book first."""
        severity = SEVERITIES.index(self.report.severity)
        return self.report.at, self.precedence(severity)[:4], len(self.conditions), self.episode.key

    def is_one_with(self, other: "Observation") -> bool:
        """Return whether their signal knows them to have one cause."""
        return self.signal == other.signal and self.impact.finding == other.impact.finding != 0

    def is_alike(self, other: "Observation") -> bool:
        """Return whether both are about the same figure, or the same variable."""
        on_variables = self.names_a_variable and other.names_a_variable
        return self.subject == other.subject or (on_variables and self.variable == other.variable)

    def succeeds(self, known: "Observation") -> bool:
        """Return whether it tells better than an earlier report on its subject where the change lies."""
        if known.role == "volume" and known.report.cause == "data" != self.report.cause:
            return False  # a segment that stops also lowers the book's volume
        if known.episode is self.episode or self.is_one_with(known):
            return True
        if known.segment == self.impact.scope and self.episode.fired_at < known.episode.resolved_at:
            return False  # the scope's own alert is the first to know when the change is over
        if overlap(known.conditions, self.conditions):
            return not known.conditions.items() < self.conditions.items()  # a part says nothing new
        return known.episode.resolved_at <= self.report.at

    def thins_out(self, other: "Observation") -> bool:
        """Return whether this is a shift outside a segment that has shrunk, which its shrinking cannot have made."""
        if (self.role, other.role) != ("shift", "volume") or self.report.severity == "info":
            return False
        own = conditions_of(self.segment, self.settings.families)
        return other.impact.direction < 0 and not overlap(own, other.conditions)

    def outgrows(self, other: "Observation") -> bool:
        """Return whether this rise in defaults has lately gone well beyond what a weak spot gives."""
        if not other.impact.group or self.conditions or self.impact.defaults is None:
            return False
        return (self.impact.lately or 0) > (1 + other.impact.book_rise) * (1 + MATERIAL)


def accounts_for(known: Observation, new: Observation) -> bool:
    """Return whether what an incident knows accounts for a new alert.

    It must be able to cause it, and reach its segment. Then either both began together, or the known change goes on and
    is large enough.
    """
    if known.signal == new.signal and known.impact.finding and new.impact.finding:
        return known.is_one_with(new)  # the signal has asked already, with all its evidence at hand
    if known.role == "break" and known.subject == new.subject and _goes_on(known, new):
        return True  # the same fault has spread, which escalates its incident
    if not (_can_cause(known, new) and _reaches(known, new)):
        return False
    if known.role == new.role == "outcome" and (known.impact.group or new.impact.group):
        return _is_one_with_a_group(known, new)
    return _began_together(known, new) or (_goes_on(known, new) and _is_large_enough(known, new))


def shows_in(cause: Observation, breach: Observation) -> bool:
    """Return whether a plan's breach measures the change that another alert tells of, on some of the same loans."""
    signals = measure_of(breach.variable).signals
    if cause.is_breach:
        is_one_month = cause.variable == breach.variable and cause.episode.fired_at == breach.episode.fired_at
        is_alike = cause.variable == breach.variable or bool({*signals[:1]} & {*measure_of(cause.variable).signals})
        return is_one_month or (is_alike and overlap(cause.conditions, breach.conditions))
    if cause.signal not in signals or not (cause.role == "volume" or overlap(cause.conditions, breach.conditions)):
        return False
    if cause.names_a_variable and breach.report.cause != "outcomes":
        is_on_score = breach.variable == "psi"
        if cause.variable != breach.impact.label and not (is_on_score and abs(_log_move(cause)) > _MOVES_THE_SCORE):
            return False
    if cause.report.cause == "outcomes" and cause.impact.direction < 0 and cause.impact.kind != "ranking":
        return False
    return cause.impact.earliest < (breach.impact.scored_until or 0) and cause.episode.resolved_at > breach.impact.onset


def _is_one_with_a_group(known: Observation, new: Observation) -> bool:
    """Return whether a weak spot and another alert on outcomes have one cause.

    A weak spot is found in what any wider rise leaves, so that never accounts for it. But it can be most of that rise.
    """
    spot, other = (known, new) if known.impact.group else (new, known)
    if known.impact.kind == "ranking" and (known.impact.size or 0) >= _RANKING_IS_GONE and _goes_on(known, new):
        return known.conditions.items() <= new.conditions.items()
    together = _began_together(known, new)
    if not other.conditions.items() <= spot.conditions.items() or not (
        together or (spot is known and _goes_on(known, new))
    ):
        return False
    rise = spot.impact.book_rise
    if other.impact.defaults is None:  # it is on ranking or arrears, whose sizes do not compare with defaults
        return together or (other.impact.size or 0) <= MATERIAL + 2 * rise
    if other.conditions and together:  # all the spot's defaults lie in that segment
        rise = (spot.impact.excess_defaults or 0) / max(other.impact.before or 0, 1)
    return not _stands_out(other.impact.now or 0, (other.impact.before or 0) * (1 + 2 * rise))


def _can_cause(known: Observation, new: Observation) -> bool:
    if new.role in (*_ON_APPLICANTS, "consequence") or new.report.cause == "population":
        return known.role in _ON_APPLICANTS or known.subject == new.subject
    if new.role not in ("outcome", "coverage"):
        return known.subject == new.subject or known.role == new.role == "labels"
    if known.role == "break":  # PDs that are too low make the defaults look high
        return _log_move(known) < math.log(1 - MATERIAL) and new.impact.direction > 0
    if known.role == "labels":  # defaults that are missing make the sets cover too much
        return new.impact.direction < 0
    return known.report.cause == "outcomes" and known.role != "alone" and known.impact.direction == new.impact.direction


def _reaches(known: Observation, new: Observation) -> bool:
    """Return whether their segments meet. One that stops moves all shares, and small ones each show a part."""
    if overlap(known.conditions, new.conditions) or new.role == "consequence" or known.role == new.role == "labels":
        return True
    return (known.is_alike(new) or "volume" in (known.role, new.role)) and _began_together(known, new)


def _began_together(known: Observation, new: Observation) -> bool:
    if known.role == new.role == "outcome" and (known.impact.kind == "ranking") != (new.impact.kind == "ranking"):
        return abs(new.impact.onset - known.impact.onset) <= QUARTER
    slack = _SLACK if new.settings.calendar.length <= DAY else 0
    slack = slack if new.role in _ON_APPLICANTS else QUARTER
    # In a small segment, chance can date a shift some days before the change that made it.
    is_its_effect = known.names_a_variable and new.role == "shift" and (known.is_alike(new) or not new.is_input)
    latest = new.report.at if is_its_effect else new.impact.onset
    return new.impact.earliest - slack <= known.impact.onset and known.impact.earliest - slack <= latest


def _goes_on(known: Observation, new: Observation) -> bool:
    """Return whether the known change had begun, and had not ended, when the loans of the new alert were scored."""
    if new.is_matured:
        # An alert on coverage that was accepted keeps its old onset when a further change brings it back.
        latest = new.report.at - new.settings.wait_micros if new.role == "coverage" else 0
        has_begun = known.impact.earliest <= max(new.impact.onset, latest)
        return has_begun and new.impact.earliest < known.episode.resolved_at
    return known.impact.earliest <= new.impact.onset and known.episode.resolved_at > new.report.at


def _is_large_enough(known: Observation, new: Observation) -> bool:
    """Return whether the known change is enough to raise an alert that began later, as a small segment's does."""
    if not known.conditions.items() <= new.conditions.items() and new.role != "coverage":
        return False
    if known.role == "break" and new.report.cause == "outcomes":
        return False  # wrong PDs show in the defaults from their own onset on
    if new.role == "outcome" and known.role == "outcome":
        if known.impact.kind == "ranking" or new.impact.kind == "ranking" or known.impact.estimate is None:
            return False
        actual, at_its_level = new.impact.now or 0, (new.impact.before or 0) * known.impact.estimate.high
        return not _stands_out(actual, at_its_level)
    if new.role == "break" and known.subject != new.subject:  # a field that breaks in another way
        return False
    if new.role == "decision" and known.role == "break" and not known.is_input:
        return (known.impact.size or 0) >= (new.impact.size or 0)  # broken PDs upset the rate by at most their share
    if new.role in _ON_APPLICANTS and not known.is_alike(new):
        # What has moved the PDs accounts for a shift of them, or of the approvals, that is up to twice as large.
        cause, effect = _log_move(known), _log_move(new)
        return not new.is_input and new.role != "volume" and abs(cause) > 0 and 0 < effect / cause <= 2
    is_same_way = known.subject != new.subject or known.impact.direction == new.impact.direction
    is_no_worse = SEVERITIES.index(new.report.severity) <= SEVERITIES.index(known.report.severity)
    return is_same_way and (is_no_worse or new.role not in _ON_APPLICANTS)


def _log_move(one: Observation) -> float:
    """Return the logarithm of the factor by which the mean PD has moved, or 0 if that is not known."""
    return math.log(one.impact.mean_pd / one.impact.usual_pd) if one.impact.mean_pd and one.impact.usual_pd else 0


def _stands_out(actual: float, expected: float) -> bool:
    if actual <= expected:
        return False
    return expected == 0 or actual * math.log(actual / expected) - actual + expected >= _STANDS_OUT

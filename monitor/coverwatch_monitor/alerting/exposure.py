"""Sizing an incident in loans and exposure, by plain sums over the segment and dates that its leading alert names."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from coverwatch_monitor.alerting.incidents import Incident
from coverwatch_monitor.alerting.relations import Observation
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.text import describe_amount, rounded
from coverwatch_monitor.times import BEGINNING, MONTH, NEVER


class Window(NamedTuple):
    """The loans and the defaults that an incident counts. Each range leaves out its end."""

    segment: str
    scored_from: int
    scored_until: int
    reported_from: int  # BEGINNING if it counts all the defaults of those loans
    reported_until: int
    is_matured: bool


class Sums(NamedTuple):
    """The stored figures of a window, added up. Scores of accounts are those of its fullest month."""

    applicants: int
    accepted: int
    # These are None unless every period has them.
    applied: float | None
    exposure: float | None
    unusable: int | None
    mean_by_pd: float | None  # the mean exposure, with each loan weighted by its PD
    mean_defaulted: float | None
    loss_given_default: float | None = None  # the mean, weighted by PD and exposure
    usual_loss: float | None = None  # what the loans would lose in all, if they defaulted as in the reference


def add_sizes(incident: Incident, settings: ModelSettings, read: Callable[[Window], Sums | None]) -> Incident:
    """Return the incident with its loans and their exposure, as of `measured_at`."""
    episode = incident.episodes[0]
    update = next(update for update in reversed(episode.reports) if update.at == incident.measured_at)
    lead, loans, sentences = Observation(episode, update, settings), incident.loans, [incident.summary]
    # The stored sums are of segments, and say nothing of a group's exposure.
    if (
        not loans
        or update.impact.group
        or lead.is_breach
        or not (lead.needs_recount or settings.exposure)
        or not (sums := read(window := _window(lead)))
    ):
        return incident
    if lead.needs_recount:
        loans = sums.accepted
        sentences.append(_concerned(loans, window, lead))
    if sums.applied is None or sums.exposure is None:
        return replace(incident, summary=" ".join(filter(None, sentences)), loans=loans)
    on_loans = lead.is_matured or incident.cause == "outcomes"
    # Where only some of the window's loans are affected, each is taken at the mean.
    count, amount = (sums.accepted, sums.exposure) if on_loans else (sums.applicants, sums.applied)
    exposure, excess = rounded(amount * min(1, loans / max(count, 1)), 9) or None, None
    sentences.append(_exposure_in_words(exposure, (sums.unusable or 0) / max(sums.accepted, 1), settings))
    if incident.defaults is not None and incident.expected_defaults is not None and sums.mean_by_pd:
        defaulted = incident.defaults * (sums.mean_defaulted or 0)
        excess = rounded(defaulted - incident.expected_defaults * sums.mean_by_pd, 9)
        more = "more" if excess >= 0 else "less"
        sentences.append(f"The exposure that has defaulted is {describe_amount(abs(excess))} {more} than expected.")
        incident = _with_losses(incident, lead, window, sums, excess)
        sentences.append(_losses_in_words(incident))
    summary = " ".join(filter(None, sentences))
    return replace(incident, summary=summary, loans=loans, exposure=exposure, excess_exposure=excess)


def _with_losses(incident: Incident, lead: Observation, window: Window, sums: Sums, excess: float) -> Incident:
    """Add what a rise in defaults has cost, and while it goes on, what each further month adds in the end."""
    if sums.loss_given_default is None or sums.usual_loss is None:
        return incident
    impact, settings, monthly = lead.impact, lead.settings, None
    if incident.resolved_at == NEVER and impact.estimate is not None:
        # A month's scores of accounts expect the losses of a whole horizon.
        span = settings.horizon_micros if settings.is_repeated else window.scored_until - window.scored_from
        monthly = rounded(((impact.lately or impact.estimate.centre) - 1) * sums.usual_loss * MONTH / span, 9)
    return replace(incident, excess_loss=rounded(excess * sums.loss_given_default, 9), monthly_excess_loss=monthly)


def _losses_in_words(incident: Incident) -> str:
    if incident.excess_loss is None or incident.excess_loss <= 0:
        return ""
    words = f"That is an extra loss of about {describe_amount(incident.excess_loss)}"
    monthly = incident.monthly_excess_loss
    if monthly is None or monthly <= 0:
        return f"{words}."
    return f"{words} so far, and each further month at this level will add about {describe_amount(monthly)}."


def _window(lead: Observation) -> Window:
    impact, settings, at, calendar = lead.impact, lead.settings, lead.report.at, lead.settings.calendar
    seen_until = calendar.start(settings.first_unjudged(at) if lead.is_matured else calendar.index(at))
    start, end = calendar.start(calendar.index(impact.onset)), min(impact.ended_at or NEVER, seen_until)
    reported = (start, end) if impact.by_report else (BEGINNING, at)
    if settings.is_repeated:
        start = min(start, end - MONTH)
    elif impact.by_report:
        start = calendar.start(calendar.index((-settings.horizon_span).after(start, calendar.zone)))
    return Window(impact.scope, start, end, *reported, lead.is_matured)


def _concerned(loans: int, window: Window, lead: Observation) -> str:
    start = "It concerns" if lead.episode.resolved_at == NEVER else "It concerned"
    if lead.settings.is_repeated:
        return f"{start} {loans:,} accounts, in its fullest month."
    first, end = map(lead.settings.calendar.in_words, (window.scored_from, window.scored_until))
    return f"{start} the {loans:,} loans made from {first} until {end}, which were open meanwhile."


def _exposure_in_words(exposure: float | None, unusable: float, settings: ModelSettings) -> str:
    if exposure is None:
        return f"Its loans have no usable exposure in the field {settings.exposure!r}."
    share = f"{unusable:.0%}" if unusable >= 0.01 else "under 1%"
    gap = f" ({share} of the amounts are missing, negative or not a number, and left out)" if unusable else ""
    return f"The exposure concerned is {describe_amount(exposure)}{gap}."

"""How much exposure an incident concerns, and how much more of it than expected has defaulted."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from coverwatch_monitor.alerting.episodes import Report
from coverwatch_monitor.alerting.incidents import Incident
from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.impact import AlertKey
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.text import describe_amount, rounded
from coverwatch_monitor.times import BEGINNING, MONTH

# Their alerts count matured loans. The others count up to the period in which they report.
_ON_MATURED_LOANS = ("calibration", "alpha_t", "missing_labels")


@dataclass(frozen=True)
class Scored:
    """A segment's periods, the newest first. The names are those of the table `exposures`."""

    period_start: Floats
    applicants: Floats
    accepted: Floats
    unusable: Floats
    applied: Floats
    exposure: Floats
    expected_defaults: Floats
    expected_exposure: Floats


class ExposureFigures(Protocol):
    """A model's stored exposures."""

    def scored(self, segment: str, before: int) -> Scored:
        """Return the periods that begin before an instant."""

    def reported(self, segment: str, scored_from: int, reported_from: int, until: int) -> tuple[float, float]:
        """Return the number of reported defaults and their exposure."""

    def matured(self, segment: str, scored_from: int, until: int) -> tuple[float, float, float]:
        """Return the defaults of matured loans, their exposure, and the share of them that `calibration` expected."""


def add_exposure(incident: Incident, settings: ModelSettings, figures: ExposureFigures) -> Incident:
    """Return the incident with the exposure of the loans and the defaults that its summary counts."""
    reports = [(one.key, report) for one in incident.episodes for report in reversed(one.reports)]
    key, lead = next(found for found in reports if found[1].impact.loans == incident.loans)
    sentences, exposure, excess = [incident.summary], None, None
    if incident.loans and (loans := _Concerned.of(key, lead, settings, figures)):
        exposure = loans.exposure or None
        sentences.append(loans.describe(settings))
    if incident.excess_defaults is not None:
        key, report = next(found for found in reports if found[1].impact.excess_defaults == incident.excess_defaults)
        excess = _excess(key, report, settings, figures)
    if excess is not None:
        more = "more" if excess >= 0 else "less"
        sentences.append(f"The exposure that has defaulted is {describe_amount(abs(excess))} {more} than expected.")
    return replace(incident, summary=" ".join(filter(None, sentences)), exposure=exposure, excess_exposure=excess)


@dataclass(frozen=True)
class _Concerned:
    """The loans that a report counts: the newest that its signal had seen, as many as it says.

    Where accounts are scored again, they are the scores since its onset.
    """

    periods: Scored
    part: Floats  # of each period
    start: int
    exposure: float

    @classmethod
    def of(
        cls, key: AlertKey, report: Report, settings: ModelSettings, figures: ExposureFigures
    ) -> "_Concerned | None":
        matured = key[0] in _ON_MATURED_LOANS or (key[0], key[2]) == ("fairness", "coverage")
        end = settings.first_unjudged(report.at) if matured else settings.calendar.index(report.at)
        periods, wanted = figures.scored(report.impact.scope, settings.calendar.start(end)), report.impact.loans or 0
        counts, amounts = periods.applicants, periods.applied
        if matured or report.cause == "outcomes":
            counts, amounts = periods.accepted, periods.exposure
        if not wanted or not counts.sum():
            return None
        if settings.is_repeated:
            part = np.where(periods.period_start >= min(report.impact.onset, periods.period_start[0] - MONTH), 1.0, 0.0)
            accounts, exposure = _fullest_month(settings, periods.period_start, part * counts, amounts)
            share = 1 if matured else min(1, wanted / max(accounts, 1))
            return cls(periods, part, report.impact.onset, _rounded(exposure * share))
        # The periods that were frozen before `exposure` was set have no figures.
        if counts.sum() < 0.9 * wanted:
            return None
        part = np.clip((wanted - (counts.cumsum() - counts)) / np.maximum(counts, 1), 0, 1)
        return cls(periods, part, int(periods.period_start[part > 0][-1]), _rounded((part * amounts).sum()))

    @property
    def expected_of_a_default(self) -> float:
        """The mean exposure, with each loan weighted by its PD."""
        return self._sum(self.periods.expected_exposure) / max(self._sum(self.periods.expected_defaults), 1e-12)

    def describe(self, settings: ModelSettings) -> str:
        if not self.exposure:
            return f"Its loans have no usable exposure in the field {settings.exposure!r}."
        unusable = self._sum(self.periods.unusable) / max(self._sum(self.periods.accepted), 1)
        share = f"{unusable:.0%}" if unusable >= 0.01 else "under 1%"
        gap = f" ({share} of the amounts are missing, negative or not a number, and left out)" if unusable else ""
        return f"The exposure concerned is {describe_amount(self.exposure)}{gap}."

    def _sum(self, values: Floats) -> float:
        return float((self.part * values).sum())


def _fullest_month(settings: ModelSettings, starts: Floats, counts: Floats, amounts: Floats) -> tuple[float, float]:
    """Return the scores and the exposure of the month with the most scores, the newest among equals."""
    index = settings.months.index
    age = index(int(starts[0])) - np.array([index(int(at)) for at in starts])
    chosen = age == np.bincount(age, counts).argmax()
    return float(counts[chosen].sum()), float(amounts[chosen & (counts > 0)].sum())


def _excess(key: AlertKey, report: Report, settings: ModelSettings, figures: ExposureFigures) -> float | None:
    """Return the exposure that has defaulted, less the expected defaults at the exposure expected of each."""
    impact, loans = report.impact, _Concerned.of(key, report, settings, figures)
    if loans is None or not loans.expected_of_a_default:
        return None
    if key[0] in _ON_MATURED_LOANS:
        defaults, defaulted, share = figures.matured(impact.scope, loans.start, report.at)
        excess = defaulted - defaults * share * loans.expected_of_a_default
        if settings.is_repeated and (in_cohorts := defaults * (1 - share)) > 0:
            # A default lies in many cohorts. The signal's count has it once, so the same scale applies.
            excess *= (impact.excess_defaults or 0) / in_cohorts
        return _rounded(excess)
    # A change in the whole open book is dated by its reports, and one in new lending by its loans.
    by_report = settings.is_repeated or impact.onset - impact.earliest >= settings.horizon_micros
    since = (BEGINNING, impact.onset) if by_report else (loans.start, BEGINNING)
    defaults, defaulted = figures.reported(impact.scope, *since, report.at)
    return _rounded(defaulted - (defaults - (impact.excess_defaults or 0)) * loans.expected_of_a_default)


def _rounded(amount: float) -> float:
    """Round away the last bits, in which processors differ."""
    return rounded(amount, 9)

"""The one list of checks, which `init`, `check`, `replay` and the daemon all run.

A check is a function of a sample and the settings. It returns a message that names the mistake and its remedy, or None.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

from coverwatch_monitor.checks import accounts, ids, labels, reference, scales, units, values
from coverwatch_monitor.checks.sample import Sample
from coverwatch_monitor.settings.model import ModelSettings

_UNDO = "`coverwatch reset` clears what was loaded."


class Alert(NamedTuple):
    """The alert that the daemon raises for a check."""

    signal: str
    variable: str = ""
    severity: Literal["warning", "critical"] = "critical"


class Check(NamedTuple):
    find: Callable[[Sample, ModelSettings], str | None]
    alert: Alert | None = None  # without one, the daemon logs the message
    looks_at: Literal["loans", "reference", "both"] = "loans"
    needs_pd: bool = True
    needs_reset: bool = False  # whether what has been loaded is wrong


class Finding(NamedTuple):
    check: Check
    message: str


_DATES, _SCALE = Alert("suspect_labels", "dates", "warning"), Alert("wrong_scale")
CHECKS = (
    Check(ids.shared_ids, Alert("repeated_ids"), needs_pd=False, needs_reset=True),
    Check(ids.repeated_ids, Alert("repeated_ids"), needs_pd=False),
    Check(ids.ids_that_do_not_join, needs_pd=False),
    Check(labels.inverted_labels, Alert("suspect_labels", "inverted"), "both", needs_reset=True),
    Check(labels.repayment_probabilities, None, "both", needs_reset=True),
    Check(units.undeclared_units, _SCALE, "both", needs_reset=True),
    Check(units.other_horizon, None, "both"),
    Check(units.scores_that_mean_nothing, None, "both", needs_reset=True),
    Check(units.more_without_a_score, Alert("no_score", severity="warning")),
    Check(scales.wrong_scale, _SCALE, "both"),
    Check(reference.missing_weights, None, "reference"),
    Check(reference.too_small, None, "reference", needs_pd=False),
    Check(reference.overlaps_the_book, needs_pd=False),
    Check(labels.tape_as_outcomes, Alert("suspect_labels", "tape"), needs_reset=True),
    Check(labels.defaults_before_scores, _DATES),
    Check(labels.immature_labels),
    Check(labels.unlabelled_loans),
    Check(labels.silent_risky_loans),
    Check(labels.outcomes_without_bookings),
    Check(accounts.labels_of_no_score, _DATES),
    Check(accounts.defaults_before_their_scores, _DATES),
    Check(accounts.scores_in_default, _DATES),
    Check(values.value_mistakes, needs_pd=False),
    Check(values.mixed_currencies),
    Check(values.protected_numbers, needs_pd=False),
)


def findings(sample: Sample, settings: ModelSettings, checks: Iterable[Check] = CHECKS) -> Iterator[Finding]:
    """Yield the likely mistakes in the sample's reference, and then in its loans. Each line of a message is one."""
    checks = [check for check in checks if settings.has_pd or not check.needs_pd]
    of_reference = [] if sample.reference is None else [replace(sample.reference, leeway=sample.leeway)]
    for part in (*of_reference, sample):
        for check in checks:
            if check.looks_at not in ("both", "reference" if part.is_reference else "loans"):
                continue
            for message in (check.find(part, settings) or "").splitlines():
                where = "In the reference: " if part.is_reference and "reference" not in message else ""
                yield Finding(check, where + message + f" {_UNDO}" * (check.needs_reset and part.is_stored))

"""Judging whether a draft's settings give a result that can be right."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from coverwatch.onboarding.choices import MOST_DEFAULTS
from coverwatch.onboarding.outcome_words import is_flag, meanings
from coverwatch.onboarding.proposal import Proposal
from coverwatch.onboarding.questions import Answers
from coverwatch.onboarding.trial.orientation import turn_round
from coverwatch.onboarding.trial.outcomes import CLEAR, Outcomes
from coverwatch.onboarding.trial.reading import CannotTry, DraftReader, Reading
from coverwatch.onboarding.trial.scales import ScaleFitter
from coverwatch.onboarding.trial.units import settle_units
from coverwatch_monitor.checks.ids import ids_that_do_not_join, shared_ids
from coverwatch_monitor.checks.outcomes import known_outcomes
from coverwatch_monitor.checks.registry import CHECKS, findings
from coverwatch_monitor.checks.sample import Sample
from coverwatch_monitor.checks.units import other_horizon, undeclared_units
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.settings.model import ModelSettings

# With so many expected, an outcome does not stay away by chance.
_SURELY_SOME = 5
_ENOUGH_DEFAULTS, _TOO_GOOD_AUC, _WRONG_FACTOR, _ABSURD_FACTOR = 30, 0.99, 5, 20
# A model that has failed in a crisis can rank a little worse than chance.
_BACKWARDS_AUC = 0.4
_WORDS = "Check which column is `default`, and its words in input.default_values and good_values."


@dataclass
class Verdict:
    """What a trial found. The `problems` mean that the settings cannot be right; the `remarks` that they may not be."""

    figures: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def try_proposal(proposal: Proposal, reader: DraftReader, answers: Answers) -> Verdict:
    """Fit the draft's scale, mend what the outcomes show to be misread, and judge the result."""
    verdict = Verdict(problems=list(dict.fromkeys(proposal.missing)))
    if proposal.missing:
        return verdict
    if (column := proposal.outcome_column) and not is_flag(column) and (words := meanings(column, False).unknown):
        verdict.remarks.append(
            f"These values of {column.path} are not understood, and give no outcome: {', '.join(map(repr, words))}. "
            "Move any that is one from input.open_values to default_values or good_values."
        )
    stand_in: dict[str, Any] = {}
    if proposal.pd_column is not None and not answers.gives("pd_scale"):
        fitter = ScaleFitter(reader, proposal.pd_column, proposal.reference_is_alike)
        with suppress(CannotTry, CoverwatchError):  # the trial below reports it
            if proposal.scale_kind is None:
                settle_units(reader, proposal.pd_column)
                settings = reader.settings()
                tried = [Outcomes.of(part, settings) for part in reader.read(settings).parts]
                turn_round(reader.draft, settings, tried, proposal.pd_column, proposal.outcome_column)
        fitter.propose(proposal.scale_kind)
        stand_in = fitter.stand_in
    if stand_in:
        verdict.problems.append("No scale could be fitted, so no score can be read until you give input.pd_scale.")
    try:
        settings = reader.settings(stand_in)
        _judge(verdict, reader.read(settings), settings, not stand_in, answers)
    except CannotTry as error:
        verdict.remarks.append(f"The settings were not tried: {error}.")
    except CoverwatchError as error:
        verdict.problems += dict.fromkeys(str(error).splitlines())
    return verdict


def _judge(verdict: Verdict, reading: Reading, settings: ModelSettings, has_pds: bool, answers: Answers) -> None:
    sample = reading.sample
    verdict.remarks += dict.fromkeys(reading.notes)
    for feed, tally in reading.tallies.items():
        if tally.rejected:
            example = tally.examples[tally.causes.most_common(1)[0][0]]
            rows = tally.rejected + tally.usable + tally.passed_over + tally.unscored
            (verdict.problems if tally.rejected > tally.usable else verdict.remarks).append(
                f"{tally.rejected:,} of {rows:,} rows tried as {feed} would be set aside, such as {example.position}: "
                f"{example.reason}."
            )
    is_unjoined = bool(sample.orphans) and len(sample.orphans) == sample.labelled_ids
    for part in reading.parts:
        if part.is_reference or ("labels" in reading.tallies and part.loans and not is_unjoined):
            _judge_outcomes(verdict, part, settings, has_pds)
    fatal = [shared_ids, undeclared_units, *[ids_that_do_not_join] * is_unjoined]
    fatal += [other_horizon] * ("pd" not in answers.columns)  # a user who names the column knows what it holds
    is_wrong = bool(verdict.problems)
    for found in findings(sample, settings, [check for check in CHECKS if has_pds or not check.needs_pd]):
        if found.check.find in fatal:
            verdict.problems.append(found.message)
        elif not is_wrong:
            verdict.remarks.append(found.message)


def _judge_outcomes(verdict: Verdict, sample: Sample, settings: ModelSettings, has_pds: bool) -> None:
    found = Outcomes.of(sample, settings)
    unit = "loans of the reference" if sample.is_reference else "scores" if settings.is_repeated else "loans"
    if not found.has_both:
        # On a tape or in a feed of defaults, young loans have only the one outcome.
        if settings.label_feed == "outcomes" or sample.is_reference or known_outcomes(sample, settings):
            _judge_one_outcome(verdict, found, unit, has_pds)
        else:
            verdict.remarks.append(f"None of the {unit} has matured, so the outcomes were not tried.")
        return
    weighted = "" if found.weight is None else " by weight"
    counted = (
        f"Of {found.loans:,} {unit} with a known outcome, {found.defaults:,} defaulted ({found.rate:.1%}{weighted})."
    )
    verdict.figures.append(counted + (f" Mean PD {found.mean_pd:.1%}, AUC {found.auc:.2f}." if has_pds else ""))
    if found.is_settled and found.rate > MOST_DEFAULTS and found.defaults >= _ENOUGH_DEFAULTS:
        verdict.remarks.append(f"Most of the {unit} count as defaults, which is rare. {_WORDS}")
    if has_pds:
        _judge_pds(verdict, found, unit)


def _judge_one_outcome(verdict: Verdict, found: Outcomes, unit: str, has_pds: bool) -> None:
    if not found.loans:
        verdict.remarks.append(f"None of the {unit} has an outcome yet. If some should: {_WORDS}")
    elif found.defaults:
        expected = found.loans - found.pd.sum() if has_pds else found.loans / 2
        (verdict.problems if expected >= _SURELY_SOME else verdict.remarks).append(
            f"There are no good loans: all {found.loans:,} {unit} with an outcome defaulted. {_WORDS} If a loan that "
            'has not defaulted within the horizon is good, set label_feed = "defaults_only".'
        )
    else:
        expected = found.pd.sum() if has_pds else found.loans / 20
        (verdict.problems if expected >= _SURELY_SOME else verdict.remarks).append(
            f"There are no defaults among the {found.loans:,} {unit} with an outcome. {_WORDS} If they default "
            "after the horizon, give a longer --horizon."
        )


def _judge_pds(verdict: Verdict, found: Outcomes, unit: str) -> None:
    auc, is_enough = f"The AUC on the {unit} is {found.auc:.2f}", found.defaults >= _ENOUGH_DEFAULTS * found.overlap
    if found.ranking < -CLEAR:
        (verdict.problems if found.auc < _BACKWARDS_AUC else verdict.remarks).append(
            f"{auc}, under one half: those with the lower PDs defaulted more. The PDs or the labels may be the "
            "wrong way round: check which column is `pd`, input.pd_scale and input.inverted_labels."
        )
    elif found.ranking < 0 or (found.ranking < CLEAR and is_enough):
        verdict.remarks.append(
            f"{auc}, {'under one half, though ' * (found.ranking < 0)}no different from chance. Check which "
            "columns are `pd` and `default`."
        )
    elif found.auc > _TOO_GOOD_AUC and is_enough:
        verdict.problems.append(
            f"{auc}, too good to be true: the score gives the outcome away. It may have been updated after the "
            "default. Use the score that was given at the time."
        )
    seen = found.defaults / found.overlap
    expected = seen * found.mean_pd / found.rate
    low, high = sorted((expected, seen))
    if found.is_settled and high > _WRONG_FACTOR * (low + CLEAR * math.sqrt(low) + 1):
        (verdict.problems if high > _ABSURD_FACTOR * (low + 1) else verdict.remarks).append(
            f"{found.rate:.2%} of the {unit} defaulted, against a mean PD of {found.mean_pd:.2%}. Check the PD's "
            "units in input.pd_scale, and `horizon`."
        )

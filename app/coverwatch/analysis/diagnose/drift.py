"""Diagnosing a window of the ledger: what drives the shift, where the model is weak, and how much is population mix."""

import numpy as np
import pandas as pd

from coverwatch.analysis.calibrate.methods import threshold_of
from coverwatch.analysis.diagnose.drivers import find_drivers
from coverwatch.analysis.diagnose.pockets import as_in_reference, default_pockets, early_power, weak_spots, weights_of
from coverwatch.analysis.diagnose.windows import (
    ACCEPTED,
    HEADLINE,
    OUTCOME,
    REPORTED_AT,
    SCORE,
    SCORED_AT,
    UNRECORDED,
    Sides,
    Windows,
)
from coverwatch.services.diagnosis_result import Diagnosis, Driver, Mix, WeakSpot
from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries.context import read_snapshot

_FEWEST_LABELLED = 200
# The AUC, the drivers, the weak spots, the mix and any notes.
Findings = tuple[float | None, list[Driver], list[WeakSpot], list[Mix], list[str]]


def diagnose_window(
    database: Database,
    name: str,
    start: int,
    end: int,
    segment: str = "all",
    seed: int = 0,
    *,
    approved_only: bool = False,
    onset: int | None = None,
) -> Diagnosis:
    """Diagnose the applicants scored from `start` until just before `end`, or only those who were approved.

    With the `onset` of a change, weak spots are those that are new: they count the defaults reported since, against
    what like loans of the reference gave.
    """
    with read_snapshot(database) as scope:
        model = scope.of(name)[1]
        windows, describe = Windows(scope.connection, model, segment), model.settings.calendar.describe
        current = windows.between(start, max(start, end))
        current = _approved(current) if approved_only else current
        if current.applicants.empty:
            place = name if segment == "all" else f"{segment} of {name}"
            raise UsageError(
                f"{place} has no {'approved ' * approved_only}applicants from {describe(start)} to {describe(end)}: "
                "check --from, --to and --segment"
            )
        reference, declared = windows.reference(start)
    notes = (
        []
        if declared
        else ["No reference is declared for these applicants, so they are compared with the loans scored before them."]
    )
    if approved_only:
        reference = _approved(reference)
        notes.append(
            "Only approved applicants are compared, so the drivers show whom the policy now treats differently."
        )
    if onset is not None and model.settings.has_pd and current.has_outcomes:
        since = f" They count the defaults reported since {describe(onset)}." * (onset > start)
        notes.append(f"Weak spots are measured against similar loans in the reference.{since}")
    auc, drivers, spots, mix, caveats = examine(model.settings, reference, current, model.judged_until, seed, onset)
    window, sizes = (to_datetime(start), to_datetime(end)), (len(current.applicants), len(reference.applicants))
    return Diagnosis(name, segment, *window, *sizes, auc, drivers, spots, mix, notes + caveats, current.has_outcomes)


def _approved(sides: Sides) -> Sides:
    return Sides(sides.applicants[sides.applicants[ACCEPTED]], sides.accepted, sides.defaults)


def examine(
    settings: ModelSettings,
    reference: Sides,
    current: Sides,
    judged_until: int,
    seed: int = 0,
    onset: int | None = None,
) -> Findings:
    """Compare a window's loans with the reference's, and return the findings. `onset` is as in `diagnose_window`."""
    names = [name for name in settings.describing_fields if name not in settings.conformal.stored_outputs]
    unrecorded = [name for name in names if any(UNRECORDED + name in side.applicants for side in (reference, current))]
    names = [name for name in names if name not in unrecorded]
    # Leave out the model's output: it follows from the features, and would hide which of them moved.
    compared = [_shown(settings, side.applicants, names or [HEADLINE]) for side in (reference, current)]
    shift = find_drivers(compared[0], compared[1], seed)

    before, loans = reference.accepted.dropna(subset=SCORE), current.accepted
    matured = loans[loans[SCORED_AT] < judged_until].dropna(subset=SCORE)
    threshold = threshold_of(settings.conformal, before[SCORE].to_numpy(), settings.alpha)
    notes = (
        [f"These fields are left out, because some of the loans did not record them: {', '.join(unrecorded)}."]
        if unrecorded
        else []
    )
    spots = []
    if settings.has_pd and current.has_outcomes:
        if current.defaults is not None:
            loans = pd.concat([loans[loans[OUTCOME] != 1], current.defaults], ignore_index=True)
        if is_young := len(matured) < max(_FEWEST_LABELLED, len(current.accepted) / 2):
            notes.append("Most of these loans have not matured, so weak spots rest on the defaults reported so far.")
        # The newest loans may be those that an incident is about.
        is_open = (loans[SCORED_AT] >= judged_until) & (onset is not None)
        searched = loans[is_young | is_open | ((loans[SCORED_AT] < judged_until) & loans[SCORE].notna())]
        spots = _default_spots(settings, before, searched.fillna({OUTCOME: 0}), names, onset, is_young)
    elif len(matured) >= _FEWEST_LABELLED:
        missed = (matured[SCORE] > threshold).to_numpy(float)
        features, expected = _shown(settings, matured, names or [HEADLINE]), np.full(len(missed), missed.mean())
        spots = weak_spots(features, missed, expected, weights_of(matured), settings)
    enough = min(len(before), len(matured)) >= _FEWEST_LABELLED
    return shift.auc, shift.drivers, spots, _mix(settings, before, matured, names, threshold) if enough else [], notes


def _shown(settings: ModelSettings, loans: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return loans[columns].rename(columns={HEADLINE: settings.variables[0]})


def _default_spots(
    settings: ModelSettings,
    before: pd.DataFrame,
    loans: pd.DataFrame,
    names: list[str],
    onset: int | None,
    is_young: bool,
) -> list[WeakSpot]:
    if onset is not None:
        loans = loans[(loans[OUTCOME] == 0) | (loans[REPORTED_AT] >= onset)]
    if len(loans) < _FEWEST_LABELLED:
        return []
    chance = loans[HEADLINE].to_numpy()
    if onset is not None and len(before) >= _FEWEST_LABELLED:
        both = pd.concat([before, loans], ignore_index=True)
        usual = as_in_reference(both, names, before[OUTCOME].to_numpy(), both[HEADLINE].to_numpy())
        chance = usual[len(before) :] ** (early_power(before, usual[: len(before)], loans) if is_young else 1)
    columns = names if names and onset is None else [*names, HEADLINE]
    return default_pockets(loans, _shown(settings, loans, columns), chance, settings)


def _mix(
    settings: ModelSettings, before: pd.DataFrame, now: pd.DataFrame, names: list[str], threshold: float
) -> list[Mix]:
    """Split the change in default rate and coverage between population and outcomes.

    A model fitted to the reference's outcomes predicts what these applicants would have given, had nothing else
    changed.
    """
    both = pd.concat([before, now], ignore_index=True)
    is_before = np.arange(len(both)) < len(before)
    covered, headline = (both[SCORE] <= threshold).to_numpy(float), both[HEADLINE].to_numpy()
    y = both[OUTCOME].to_numpy() if settings.has_pd else covered
    chance = as_in_reference(both, names, y[is_before], headline if settings.has_pd else np.full(len(both), 0.5))

    def split(figure: str, actual: Floats, expected: Floats) -> Mix:
        first, last = float(actual[is_before].mean()), float(actual[~is_before].mean())
        population = float(expected[~is_before].mean() - expected[is_before].mean())
        return Mix(figure, first, last, population, last - first - population)

    if not settings.has_pd:
        return [split("coverage", covered, chance)]
    expected_cover = chance * (1 - headline <= threshold) + (1 - chance) * (headline <= threshold)
    return [split("default rate", y, chance), split("coverage", covered, expected_cover)]

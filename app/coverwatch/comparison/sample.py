"""Chooses the loans on which two models are compared, and gives each loan one outcome."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from coverwatch.rendering.formats import counted, show
from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.data.loans import UNLABELLED
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.times import BEGINNING, DATING_SLACK, NEVER, to_datetime
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries import paired_scores as queries
from coverwatch_storage.queries.paired_scores import PairedScores

Basis = Literal["auto", "matured", "reported"]
# With fewer defaults than this among the matured loans, the younger loans are used too.
_ENOUGH_DEFAULTS = 30
_FEWEST_DATED_DEFAULTS = 20
_AGE_BANDS = 12


@dataclass(frozen=True)
class Sample:
    """The applicants of a comparison."""

    basis: str
    lead: Model  # whose horizon and clock apply
    scored_at: Ints
    pd: Floats  # a row for each model, over the lead's horizon
    accepted: Bools
    outcome: Ints  # UNLABELLED for a declined applicant too
    age_band: Ints  # 0 for every matured loan
    share_due: Floats | None  # of each loan's PD, by its age; None if the timing of defaults is unknown
    notes: list[str]


def load_sample(connection: Connection, models: tuple[Model, Model], start: int, end: int, basis: Basis) -> Sample:
    """Return the applicants that both models scored, on the basis asked for or the best that there is."""
    labelled, notes = _labels_to_use(connection, models)
    sides = [side for side in (0, 1) if labelled[side]] or [0]
    side = max(sides, key=lambda each: models[each].computed_to or BEGINNING)
    lead = models[side]
    if lead.settings.is_repeated:
        start, end = _snapshot(connection, models, lead, (start, end), basis)
        notes.append(
            "Accounts are compared on one snapshot, since a default is the outcome of many of their scores: the last "
            f"scores of {show(to_datetime(start), 'month', models[0].settings.timezone)}, without the accounts then in "
            "default. A window chooses another month."
        )
    pairs = queries.paired_scores(connection, models, labelled, start, end)
    if not pairs.pd.size:
        raise UsageError(_why_none_in_common(connection, models, start, end))
    accepted, scored_at = pairs.accepted[0], pairs.scored_at[side]
    matured = scored_at < lead.judged_until
    silence = np.where(matured & labelled[side] & (lead.settings.label_feed == "defaults_only"), 0, UNLABELLED)
    is_owed = _is_owed(pairs)
    outcome = np.where(is_owed, np.maximum(pairs.outcome.max(axis=0), silence), UNLABELLED)
    used = _choose_basis(basis, lead, outcome, matured) if any(labelled) else "none"
    kept = matured if used == "matured" else np.ones_like(matured)
    age_band, share_due = np.zeros(len(outcome), np.int64), np.ones(len(outcome))
    timing_known = True
    if used == "reported":
        outcome = np.where(is_owed & ~matured, np.maximum(outcome, 0), outcome)
        age = (lead.clock or 0) - scored_at
        age_band = np.where(matured, 0, 1 + age * _AGE_BANDS // lead.settings.horizon_micros)
        ages, why_not = _report_ages(connection, models, lead, pairs.reported_at.min(axis=0), scored_at, outcome)
        timing_known = not why_not
        share_due = np.where(matured, 1, np.searchsorted(ages, age, "right") / max(len(ages), 1))
        notes += why_not
    notes = [_describe_basis(used, lead, outcome, matured), *notes, *_cautions(models, lead, pairs, kept, outcome)]
    pd = np.stack([over_horizon_of(lead, model, pd[kept]) for model, pd in zip(models, pairs.pd, strict=True)])
    due = share_due[kept] if timing_known else None
    return Sample(used, lead, pairs.scored_at[0, kept], pd, accepted[kept], outcome[kept], age_band[kept], due, notes)


def over_horizon_of(lead: Model, model: Model, pd: Floats) -> Floats:
    """Convert a model's PDs to the lead's horizon, as if defaults came at a constant rate."""
    if same_horizon(lead, model):
        return pd
    return 1 - (1 - pd) ** (lead.settings.horizon_micros / model.settings.horizon_micros)


def same_horizon(one: Model, other: Model) -> bool:
    """Return whether two horizons are the same but for the way of writing, as 360 days and a year are."""
    return abs(one.settings.horizon_micros / other.settings.horizon_micros - 1) < 0.02


def _labels_to_use(connection: Connection, models: tuple[Model, Model]) -> tuple[tuple[bool, bool], list[str]]:
    """Return for each model whether its labels give the outcomes, and notes that say so."""
    first, second = (queries.has_outcomes(connection, model) for model in models)
    alike = same_horizon(*models)
    second &= alike or not first
    lead, other = models[::-1] if second and not first else models
    notes = [f"The outcomes come from the labels of {lead.name} alone."] * (first != second)
    if not alike:
        notes.append(
            f"The horizons differ, and that of {lead.name} is used: {lead.settings.horizon}. The PDs of {other.name} "
            f"are converted from {other.settings.horizon}, as if defaults came at a constant rate. Its AUC does not "
            "depend on that, but its Brier score and calibration do."
        )
    return (first, second), notes


def _snapshot(
    connection: Connection, models: tuple[Model, Model], lead: Model, window: tuple[int, int], basis: Basis
) -> tuple[int, int]:
    """Return the latest matured month in which both models scored, or else the oldest that has not matured."""
    calendar, months = models[0].settings.months, []
    at, end = window[0], min(window[1], *((model.clock or 0) + 1 for model in models))
    while found := queries.first_score(connection, models[0], at, end):
        month = calendar.index(found[0])
        first, at = max(window[0], calendar.start(month)), min(end, calendar.end(month))
        if queries.first_score(connection, models[1], first, at):
            months.append((first, at))
    if not months:
        raise UsageError(
            f"there is no month{'' if window == (BEGINNING, NEVER) else ' of that window'} in which both "
            f"{models[0].name} and {models[1].name} scored: accounts are compared on scores of the same month"
        )
    young = [each for each in months if queries.first_score(connection, lead, max(each[0], lead.judged_until), each[1])]
    matured = [each for each in months if each not in young]
    return young[0] if young and (basis == "reported" or not matured) else matured[-1]


def _why_none_in_common(connection: Connection, models: tuple[Model, Model], start: int, end: int) -> str:
    champion, challenger = models
    first = queries.first_score(connection, champion, start, end)
    other = queries.first_score(connection, challenger, BEGINNING, NEVER)
    if first is None or other is None:
        if first is None and (start, end) != (BEGINNING, NEVER):
            return f"{champion.name} scored nobody in that window: widen it"
        return f"{(challenger if first else champion).name} has no scores: load them with `replay` or `run`"
    return (
        f"{champion.name} and {challenger.name} have no loan in common: both must score the same loans, under the same "
        f"ids. Their ids look like {first[1]!r} and {other[1]!r}"
    )


def _choose_basis(wanted: Basis, lead: Model, outcome: Ints, matured: Bools) -> str:
    if wanted == "matured" and not matured.any():
        raise UsageError(
            f"none of these loans has matured by the clock of {lead.name}: use the basis `reported`, "
            "or move the clock on with `replay --as-of`"
        )
    if wanted == "matured" or matured.all():
        return "matured"
    old, young = (np.count_nonzero(outcome[part] == 1) for part in (matured, ~matured))
    enough = old >= _ENOUGH_DEFAULTS or (old > 0 and young == 0)
    return "matured" if wanted == "auto" and enough else "reported"


def _report_ages(
    connection: Connection, models: tuple[Model, Model], lead: Model, reported_at: Ints, scored_at: Ints, outcome: Ints
) -> tuple[Ints, list[str]]:
    """Return the sorted ages at which past defaults were reported, and a note if they cannot be used."""
    matured, dated, defaulted = scored_at < lead.judged_until, reported_at < NEVER, outcome == 1
    sources = [queries.reference_report_ages(connection, model) for model in models if same_horizon(lead, model)]
    ages = np.sort(np.concatenate([max(sources, key=len), (reported_at - scored_at)[matured & defaulted & dated]]))
    effect = (
        " So the level of the PDs is not judged, and for the Brier score each model's PDs are scaled to the defaults "
        "reported among loans of the same age."
    )
    if np.count_nonzero(defaulted & ~dated) > np.count_nonzero(defaulted & dated):
        return ages, [f"The defaults are undated.{effect} If the labels are final, use `replay --as-of` a later day."]
    if len(ages) < _FEWEST_DATED_DEFAULTS:
        cause = "Too few past defaults show when reports arrive: give the reference scored_at and observed_at."
        return ages, [cause + effect]
    return ages, []


def _describe_basis(basis: str, lead: Model, outcome: Ints, matured: Bools) -> str:
    if basis == "none":
        return "Neither model has labels, so only the swap sets are given. Labels loaded for either would serve both."
    if basis == "reported":
        clock = show(to_datetime(lead.clock or 0), "date", lead.settings.timezone)
        return (
            f"Basis: the defaults reported so far, up to {clock}, as {np.mean(~matured):.0%} of the applicants have "
            "not matured. A default is ranked only against loans of about the same age, and a loan without one counts "
            "as good for now. Early defaults can favour another model than later ones will."
        )
    text = f"Basis: matured loans, with their defaults within {lead.settings.horizon}."
    if young := np.count_nonzero(~matured):
        defaults = counted(int(np.count_nonzero(outcome[~matured] == 1)), "default")
        text += f" Left out as too young: {counted(int(young), 'applicant')}, with {defaults} so far."
        text += " To include them, use the basis `reported`, which counts the defaults so far."
    return text


def _is_owed(pairs: PairedScores) -> Bools:
    """Return the loans that the champion's decision made, and that neither model's labels take away."""
    return pairs.is_owed[0] & (pairs.is_owed[1] | ~pairs.accepted[1])  # type: ignore[no-any-return]


def _cautions(models: tuple[Model, Model], lead: Model, pairs: PairedScores, kept: Bools, outcome: Ints) -> list[str]:
    """Say which applicants have no outcome, and on which the two models' records disagree."""
    accepted, (champion, challenger) = pairs.accepted[0], (model.name for model in models)
    known = pairs.outcome.min(axis=0) >= 0
    found = (
        (
            ~accepted,
            f"Declined, as the scores of {champion} say: {{}}. They are in the swap sets, but have no outcome. "
            "The tests on the rest tend to understate the model that chose them.",
        ),
        (
            accepted & ~_is_owed(pairs),
            "Left out of the tests, as they withdrew, were never booked or are excluded: {}.",
        ),
        (
            _is_owed(pairs) & (outcome < 0) & (pairs.outcome >= 0).any(),
            'Left out, as they have no label: {}. If the labels list only defaults, set label_feed = "defaults_only".',
        ),
        (
            accepted & known & (pairs.outcome[0] != pairs.outcome[1]),
            "The two models' labels disagree for {}. They are counted as defaults.",
        ),
        (
            np.abs(pairs.scored_at[0] - pairs.scored_at[1]) > min(DATING_SLACK, lead.settings.horizon_micros // 2),
            f"Scored by {champion} and {challenger} at times far apart: {{}}. The later score may have had more "
            "information, which favours its model.",
        ),
    )
    return [
        text.replace("{}", counted(int(count), "applicant"))
        for rows, text in found
        if (count := np.count_nonzero(rows & kept))
    ]

"""Compares two models' ranking, accuracy, calibration and decisions."""

from collections.abc import Iterator
from datetime import date
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy.special import bdtr

from coverwatch.comparison.result import ModelComparison
from coverwatch.comparison.sample import Basis, Sample, load_sample
from coverwatch.comparison.swaps import swap_sets
from coverwatch.rendering.formats import counted, known, show
from coverwatch.services.replay import parse_instant
from coverwatch_monitor.arrays import Bools, Floats, ratio
from coverwatch_monitor.data.impact import MATERIAL
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.stats.grade_tests import binomial_tail
from coverwatch_monitor.stats.paired_tests import PairedTest, paired_auc, paired_brier
from coverwatch_monitor.times import BEGINNING, NEVER, to_datetime
from coverwatch_storage.db.connection import Database
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.context import read_snapshot

# With fewer of either outcome, the normal approximation behind the paired test is too rough for a verdict.
_FEWEST_OF_EACH = 10
# The level of a model's PDs is in the verdict below this p-value, and is called far off beyond this factor.
_CLEARLY, _FAR = 0.01, 2


def compare_models(
    database: Database,
    champion: str,
    challenger: str,
    start: str | date | None = None,
    end: str | date | None = None,
    cutoff: float | None = None,
    basis: Basis = "auto",
) -> ModelComparison:
    """Compare two models on the loans that both scored, from one snapshot of the ledger."""
    if basis not in get_args(Basis):
        raise UsageError(f"the basis is {basis!r}: choose auto, matured or reported")
    if cutoff is not None and not 0 < cutoff < 1:
        raise UsageError(f"the cut-off is {cutoff:g}: give a PD between 0 and 1, such as 0.08")
    with read_snapshot(database) as scope:
        models = scope.of(champion)[1], scope.of(challenger)[1]
        _check(models)
        sample = load_sample(scope.connection, models, *_window(models[0], start, end), basis)
    rows = sample.outcome >= 0
    pds, defaulted, chances = sample.pd[:, rows], sample.outcome[rows] == 1, _chances_so_far(sample, rows)
    auc = paired_auc(pds[0], pds[1], defaulted, sample.age_band[rows])
    tests = {
        "auc": auc,
        "gini": PairedTest(2 * auc.first - 1, 2 * auc.second - 1, 2 * auc.standard_error),
        "brier": paired_brier(chances[0], chances[1], defaulted),
    }
    expected = np.full_like(chances, np.nan) if sample.share_due is None else chances
    sides = list(zip((champion, challenger), pds, expected, strict=True))
    deciles = [row for side in sides for row in _deciles(*side, defaulted)]
    swaps, notes = swap_sets(sample, models, cutoff)
    better, verdict = _verdict(champion, challenger, auc, defaulted, sample.basis)
    levels = [_calibration(*side, defaulted) for side in sides]
    verdict = " ".join([verdict, *filter(None, map(_on_level, levels))])
    zone = models[0].settings.calendar.zone
    return ModelComparison(
        champion=champion,
        challenger=challenger,
        basis=sample.basis,
        horizon=sample.lead.settings.horizon,
        scored_from=to_datetime(sample.scored_at.min(), zone),
        scored_to=to_datetime(sample.scored_at.max(), zone),
        applicants=len(rows),
        loans=len(defaulted),
        defaults=int(defaulted.sum()),
        better=better,
        verdict=verdict,
        notes=[*sample.notes, *notes],
        measures=pd.DataFrame([_measure(*entry) for entry in tests.items()]).set_index("measure"),
        calibration=pd.DataFrame(levels).set_index("model"),
        deciles=pd.DataFrame(
            deciles, columns=["model", "decile", "loans", "mean_pd", "expected_rate", "default_rate"]
        ).set_index(["model", "decile"]),
        swaps=swaps,
    )


def _check(models: tuple[Model, Model]) -> None:
    champion, challenger = models
    if champion.id == challenger.id:
        raise UsageError(f"{champion.name} is given twice: name the champion, then another model as its challenger")
    for model in models:
        if not model.settings.has_pd:
            raise UsageError(f"{model.name} has the task {model.settings.task!r}: only models of PDs can be compared")
        if model.clock is None:
            raise UsageError(f"{model.name} has no scores yet: load them with `replay` or `run`")
    if champion.settings.scoring != challenger.settings.scoring:
        raise UsageError(
            f"only one of {champion.name} and {challenger.name} scores accounts repeatedly, so their scores do not "
            "pair up: compare models with the same `scoring`"
        )


def _window(model: Model, start: str | date | None, end: str | date | None) -> tuple[int, int]:
    first, last = (
        otherwise if given is None else parse_instant(str(given), model.settings, name)
        for given, name, otherwise in ((start, "the window's start", BEGINNING), (end, "the window's end", NEVER))
    )
    if first >= last:
        raise UsageError("the window's end is not part of it, so it must be later than its start")
    return first, last


def _chances_so_far(sample: Sample, rows: Bools) -> Floats:
    """Return by each model each loan's chance of having been reported in default by now."""
    pds, band = sample.pd[:, rows], sample.age_band[rows]
    if sample.share_due is not None:
        return pds * sample.share_due[rows]
    defaults = np.bincount(band, sample.outcome[rows])
    scales = np.nan_to_num([ratio(defaults, np.bincount(band, each)) for each in pds])
    return np.minimum(1, pds * scales[:, band])


def _measure(name: str, test: PairedTest) -> dict[str, Any]:
    low, high = test.interval
    figures = {"champion": test.first, "challenger": test.second, "difference": test.difference}
    return {"measure": name, **figures, "low": low, "high": high, "p_value": test.p_value}


def _calibration(name: str, pds: Floats, chances: Floats, defaulted: Bools) -> dict[str, Any]:
    """Set the defaults beside those expected, with a two-sided binomial test."""
    loans, defaults, expected = len(pds), int(defaulted.sum()), float(chances.sum())
    rate = ratio(expected, loans)
    tails = bdtr(defaults, loans, rate), binomial_tail(np.array(loans), np.array(defaults), rate)
    return {
        "model": name,
        "mean_pd": float(ratio(pds.sum(), loans)),
        "expected_defaults": expected,
        "defaults": defaults,
        "ratio": float(ratio(defaults, expected)),
        "p_value": float(np.minimum(1, 2 * np.min(tails))),
    }


def _on_level(level: dict[str, Any]) -> str:
    """Say that a model expects the wrong number of defaults, if it is off materially and beyond chance."""
    factor = max(level["ratio"], 1 / max(level["ratio"], 1e-9))
    if not (level["p_value"] < _CLEARLY and factor > 1 + MATERIAL):
        return ""
    how = "far " * (factor > _FAR) + ("too few" if level["ratio"] > 1 else "too many")
    counts = f"{level['expected_defaults']:,.0f}, where there were {level['defaults']:,}"
    return f"The model {level['model']} expects {how} defaults: {counts}."


def _deciles(name: str, pds: Floats, chances: Floats, defaulted: Bools) -> Iterator[tuple[Any, ...]]:
    """Yield the totals of each tenth of the loans by PD. Equal PDs stay together, so some tenths may be missing."""
    _, place, counts = np.unique(pds, return_inverse=True, return_counts=True)
    decile = ((2 * np.cumsum(counts) - counts) * 5 // max(len(pds), 1))[place]
    for number in np.unique(decile).tolist():
        rows = decile == number
        yield name, number + 1, int(rows.sum()), pds[rows].mean(), chances[rows].mean(), defaulted[rows].mean()


def _verdict(champion: str, challenger: str, auc: PairedTest, defaulted: Bools, basis: str) -> tuple[str | None, str]:
    """Return the model that ranks better, if one is shown to, and a sentence that says so."""
    defaults, loans = int(defaulted.sum()), len(defaulted)
    if not loans:
        return None, "No loan that both scored has an outcome, so neither can be said to rank better."
    if min(defaults, loans - defaults) < _FEWEST_OF_EACH or not known(auc.p_value):
        return None, f"{counted(defaults, 'default')} among {counted(loans, 'loan')} cannot show which ranks better."
    when = " so far" * (basis == "reported")
    p_value = show(auc.p_value, "p")
    figures = (
        f"AUC {auc.second:.3f} for {challenger} against {auc.first:.3f} for {champion}, "
        f"p {p_value if '<' in p_value else f'= {p_value}'}."
    )
    if auc.p_value >= 0.05:
        return None, f"Neither is shown to rank better{when}: {figures}"
    better, role = (challenger, "challenger") if auc.difference > 0 else (champion, "champion")
    return better, f"The {role} ranks better{when}: {figures}"

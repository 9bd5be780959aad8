"""Makes a reference and starting settings from a model and a labelled table."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coverwatch.analysis.calibrate.comparison import BY_LABEL, MOST_JACKKNIFE_ROWS, Comparison
from coverwatch.analysis.common.datasets import Labelled
from coverwatch.analysis.common.loading import Columns, load_labelled, load_model_and_data
from coverwatch.config.loader import FILE_NAME, check_model_name
from coverwatch.config.toml_draft import Draft
from coverwatch.services.dataframes import Data
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.model import LABEL_FIELDS, SCORE_FIELDS
from coverwatch_monitor.settings.task import Task
from coverwatch_monitor.text import csv_line, without_formula
from coverwatch_monitor.times import parse_duration

_MOST_FEATURES = 30
_RESERVED = {
    *SCORE_FIELDS,
    *LABEL_FIELDS,
    "prediction",
    "lower",
    "upper",
    "value",
    "class",
    "probabilities",
    "confidence",
}


@dataclass(frozen=True)
class Calibration:
    """The result of `calibrate`: the methods compared, and what is needed to start monitoring.

    Attributes:
        methods: A row for each method, with coverage, worst_segment, worst_coverage, size and empty_rate.
            For PDs it also has default_coverage and good_coverage, and for any sets review_share.
        reference: The loans with the model's outputs, to serve as the model's reference.
        settings: Starting settings, as TOML.
        isotonic: The map from `pd` to `recalibrated` if the reference was recalibrated, else None.
        notes: Advice on reading the comparison, as sentences.
    """

    methods: pd.DataFrame
    reference: pd.DataFrame
    settings: str
    isotonic: pd.DataFrame | None
    notes: list[str]

    def write(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write coverwatch.toml, reference.csv and, if there is a map, isotonic.csv.

        Args:
            folder: Where to put them. It is created if need be.

        Returns:
            The paths written.

        Raises:
            UsageError: One of the files exists already, or the folder cannot be written to.
        """
        tables = {"reference.csv": self.reference} | ({} if self.isotonic is None else {"isotonic.csv": self.isotonic})
        contents = {Path(folder) / name: _as_csv(table) for name, table in tables.items()} | {
            Path(folder) / FILE_NAME: self.settings
        }
        for path in filter(Path.exists, contents):
            raise UsageError(f"{path} exists: choose another folder with --out, or remove it")
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            for path, text in contents.items():
                path.write_text(text, encoding="utf-8")
        except OSError as error:
            raise UsageError(f"cannot write to {folder}: {error.strerror}. Choose another place with --out.") from None
        return list(contents)


def calibrate(
    model: Any,
    data: Data,
    target: str,
    *,
    test: Data | None = None,
    train: Data | None = None,
    features: Sequence[str] | None = None,
    segments: Sequence[str] = (),
    default_values: Sequence[Any] = (),
    alpha: float = 0.1,
    isotonic: bool = False,
    name: str = "loans",
    horizon: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
) -> Calibration:
    """Compare conformal methods for a model on held-out loans, and make a reference and starting settings.

    Args:
        model: The path of an XGBoost model in JSON or UBJSON, a Booster, or a fitted scikit-learn estimator.
        data: Labelled loans that the model was not trained on, as a DataFrame or a file's path.
        target: The column of outcomes.
        test: Loans to compare the methods on. Else half of `data`.
        train: The loans that the model was trained on. CV+ and jackknife+ refit on these too.
        features: The features in order, if the model names none. Else all columns but the target, id and time.
        segments: Columns that divide the book. Each of their values gets its own threshold.
        default_values: The values of the target that mean a default; others are good. Else 1 and 0, or the like.
        alpha: The share of outcomes that sets may miss.
        isotonic: Whether to recalibrate the reference's PDs by isotonic regression.
        name: The model's name in the settings.
        horizon: The model's outcome window, such as "365d". Else the settings have 365d, marked as a guess.
        encoding: The files' code page, such as "cp1252".
        seed: Fixes the random splits.

    Returns:
        The comparison, the reference and the settings. Nothing is written until its `write` is called.

    Raises:
        UsageError: An argument is out of range, a column is missing, or the model cannot be read or score the table.
    """
    check_model_name(Path(FILE_NAME), name)
    try:
        parse_duration(horizon or "1d")
    except ValueError as error:
        raise UsageError(f"horizon: {error}") from None
    if not 0 < alpha < 1:
        raise UsageError(f"alpha is {alpha}: give the share that sets may miss, such as 0.1")
    if clash := sorted(_RESERVED.intersection(segments)):
        raise UsageError(f"{clash[0]!r} is a built-in field, and cannot be a segment: rename the column")
    layout = Columns(target, features, segments, default_values, encoding)
    predictor, whole = load_model_and_data(model, data, layout)
    if isotonic and predictor.kind != "default":
        raise UsageError("isotonic recalibration is for PDs: leave it out for this model")
    parts = whole.halves(seed) if test is None else (whole, load_labelled(test, predictor, layout))
    comparison = Comparison(
        predictor, *parts, None if train is None else load_labelled(train, predictor, layout), segments, alpha, seed
    )

    methods, mapping = comparison.table(), None
    if isotonic:  # the loans that the map was fitted on would make it look better than it is
        whole = parts[0].take(comparison.halves[1])
        whole = whole.joined(parts[1]) if test is None else whole
        mapping = pd.DataFrame({"pd": comparison.isotonic.pd, "recalibrated": comparison.isotonic.rate})
    outputs = predictor.outputs(whole.frame)
    watched = [field for field in predictor.features or () if field not in _RESERVED][:_MOST_FEATURES]
    reference = _reference(
        comparison.task, comparison.isotonic(outputs) if isotonic else outputs, whole, [*segments, *watched]
    )
    settings = _settings(comparison, watched, horizon, isotonic).render("models", name)
    return Calibration(methods, reference, settings, mapping, _notes(comparison, methods, isotonic))


def _reference(task: Task, outputs: np.ndarray, sample: Labelled, fields: list[str]) -> pd.DataFrame:
    predicted = dict(
        zip(
            task.stored_outputs or [task.headline],
            (outputs[:, [0, -1]] if task.method == "cqr" else outputs).T,
            strict=True,
        )
    )
    outcome = sample.y if task.is_interval else np.array(task.classes or (0, 1))[sample.y.astype(int)]
    times = [name for name in ("scored_at", "observed_at", "defaulted_at") if name in sample.frame.columns]
    kept = sample.frame[list(dict.fromkeys([*times, *fields]))]
    return pd.concat([pd.DataFrame({**predicted, task.outcome_field: outcome}), kept], axis=1)


def _settings(comparison: Comparison, features: list[str], horizon: str | None, isotonic: bool) -> Draft:
    draft, task = Draft(), comparison.task
    if task.method != "probability":
        draft.set("task", comparison.predictor.kind)
        draft.set("method", task.method, f"Score events need: {', '.join(task.stored_outputs or [task.headline])}.")
    if task.classes:
        draft.set("classes", task.classes)
    draft.set("horizon", horizon or "365d", "The outcome window that the model speaks of.", doubtful=horizon is None)
    mapped = "Its PDs have been through isotonic.csv, by linear interpolation. Live ones must be, too."
    draft.set("reference", "reference.csv", mapped if isotonic else "")
    draft.set("alpha", comparison.alpha)
    draft.set("segments", list(comparison.segments), "Each gets its own threshold, as in the Mondrian method.")
    draft.set("features", features, "Score events must carry these. Remove any that they do not.")
    return draft


def _notes(comparison: Comparison, methods: pd.DataFrame, isotonic: bool) -> list[str]:
    tested, alpha, names = len(comparison.test), comparison.alpha, set(methods["method"])
    noise = 2 * np.sqrt(alpha * (1 - alpha) * (1 / tested + 1 / len(comparison.calibration)))
    notes = [f"On {tested:,} held-out loans, a coverage within {noise:.1%} of {1 - alpha:.1%} is as good as exact."]
    if "CV+" not in names:
        notes.append("CV+ and jackknife+ are left out: the model could not be fitted again to each fold.")
    elif "jackknife+" not in names:
        notes.append(
            f"Jackknife+ is left out: it refits the model for each loan, so it runs on up to {MOST_JACKKNIFE_ROWS}."
        )
    if comparison.task.method == "probability":
        split, by_label = (methods.set_index("method").loc[name] for name in ("split", BY_LABEL))
        if split["default_coverage"] < 0.5:
            notes.append(
                f"Split sets cover {split['default_coverage']:.0%} of the defaulters, and send "
                f"{split['review_share']:.0%} of the loans to review. With per_label = true in the settings, these "
                f"would be {by_label['default_coverage']:.0%} and {by_label['review_share']:.0%}."
            )
        before, after = comparison.brier_scores()
        offer = "" if isotonic else " --isotonic applies it." if after < 0.99 * before else " It is not worth applying."
        notes.append(f"Isotonic recalibration takes the Brier score from {before:.4f} to {after:.4f}.{offer}")
    return notes


def _as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV.

    Text that a spreadsheet would run as a formula gets an apostrophe, which the decoder takes off again.
    """
    rows = table.astype(object).where(table.notna(), None).itertuples(index=False)
    return "".join(csv_line(map(without_formula, row)) for row in (table.columns, *rows))

"""Loads a model together with the labelled tables that it is examined on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coverwatch.analysis.common.datasets import (
    Labelled,
    default_flags,
    feature_columns,
    load_table,
    without_blanks,
    words_of,
)
from coverwatch.analysis.common.predictors import Predictor, predictor_of
from coverwatch.services.dataframes import Data
from coverwatch_monitor.errors import UsageError

_FEWEST_ROWS = 20


@dataclass(frozen=True)
class Columns:
    """Which columns of the user's tables hold what, and how to read them."""

    target: str
    features: Sequence[str] | None = None
    groups: Sequence[str] = ()
    default_values: Sequence[Any] = ()
    encoding: str | None = None


def load_model_and_data(model: Any, data: Data, columns: Columns) -> tuple[Predictor, Labelled]:
    """Load a model and a labelled table for it.

    A model that names no features takes all the table's columns but the target, id and time.
    """
    predictor = predictor_of(model, columns.features)
    if predictor.features is None:
        frame = load_table(data, [columns.target], columns.encoding)
        predictor, data = predictor_of(model, feature_columns(frame, columns.target)), frame
    if columns.target in (predictor.features or ()):
        raise UsageError(f"the target {columns.target!r} is one of the model's features: check --target")
    return predictor, load_labelled(data, predictor, columns)


def load_labelled(data: Data, predictor: Predictor, columns: Columns) -> Labelled:
    """Load a table with the model's features, and encode its target as the model's kind requires."""
    frame = load_table(data, [columns.target, *(predictor.features or ()), *columns.groups], columns.encoding)
    target = frame[columns.target]
    if predictor.kind == "default":
        y = default_flags(target, columns.default_values)
    elif predictor.kind == "multiclass":
        positions = {word: at for at, word in enumerate(words_of(pd.Series(predictor.classes)))}
        if unknown := sorted(set(words_of(target.dropna())) - positions.keys()):
            raise UsageError(
                f"{columns.target} holds {unknown[0]!r}, but the model's classes are {', '.join(positions)}: encode "
                "it as in training"
            )
        y = words_of(target).map(positions).to_numpy(float)
    elif pd.api.types.is_numeric_dtype(target) and not np.isinf(target.astype(float)).any():
        y = target.to_numpy(float, na_value=np.nan)
    else:
        raise UsageError(
            f"the model predicts an amount, but {columns.target} does not hold only finite numbers: check --target"
        )
    labelled = without_blanks(frame, y)
    if len(labelled) < _FEWEST_ROWS:
        raise UsageError(
            f"the table has only {len(labelled)} labelled rows: give at least {_FEWEST_ROWS}, and better 1,000"
        )
    return labelled

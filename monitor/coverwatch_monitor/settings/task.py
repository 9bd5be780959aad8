"""What a model predicts, and how an outcome is scored against it. Past this point, only the scores matter.

`outputs` has a row for each loan: its PD; its lower and upper bound, which for a point prediction are equal; or its
probability of each class. `value` is 0 or 1, the number that came about, or the position of the class.
"""

import math
from typing import Literal

import numpy as np
from msgspec import Struct

from coverwatch_monitor.arrays import Floats
from coverwatch_shared.outputs import LARGEST_VALUE as LARGEST_VALUE

Method = Literal["probability", "absolute", "cqr", "aps", "raps"]
# Unbounded scores reach the sketch's grid by a signed logarithm, which is linear below this size.
_SMALLEST_SCALE = 1e-6
_PER_LOG = 10 / math.asinh(4 * LARGEST_VALUE / _SMALLEST_SCALE)


class Task(Struct, frozen=True):
    """A conformal method, with what it needs to score an outcome."""

    method: Method = "probability"
    classes: tuple[str, ...] = ()
    penalty: float = 0.0  # for each rank past `free_ranks`
    free_ranks: int = 1

    @property
    def is_interval(self) -> bool:
        return self.method in ("absolute", "cqr")

    @property
    def headline(self) -> str:
        """The one number that stands for an applicant's score."""
        return "prediction" if self.is_interval else "confidence" if self.classes else "pd"

    @property
    def stored_outputs(self) -> tuple[str, ...]:
        """The fields that are kept beside the headline."""
        return ("lower", "upper") if self.method == "cqr" else tuple(f"p_{name}" for name in self.classes)

    @property
    def outcome_field(self) -> str:
        return "value" if self.is_interval else "class" if self.classes else "default"

    @property
    def full_set(self) -> float:
        """The threshold that no score exceeds."""
        return math.inf if self.is_interval else 1 + self.penalty * max(0, len(self.classes) - self.free_ranks)

    def scores(self, outputs: Floats, value: Floats, draw: Floats) -> Floats:
        """Return each loan's nonconformity score. Where its value is unknown, the score means nothing."""
        if self.method == "probability":
            return np.abs(value - outputs[:, 0])
        if self.is_interval:
            return np.nan_to_num(np.maximum(outputs[:, 0] - value, value - outputs[:, -1]))
        return self.label_scores(outputs, draw)[np.arange(len(value)), np.nan_to_num(value).astype(np.int64)]

    def label_scores(self, outputs: Floats, draw: Floats) -> Floats:
        """Return for each loan the score that each label would have."""
        if self.method == "probability":
            return np.abs(np.array([0.0, 1.0]) - outputs[:, :1])  # type: ignore[no-any-return]
        order = np.argsort(-outputs, axis=1, kind="stable")
        ranked = np.take_along_axis(outputs, order, axis=1)
        mass = np.minimum(np.cumsum(ranked, axis=1) - ranked + draw[:, None] * ranked, 1)
        mass += self.penalty * np.maximum(0, np.arange(1, outputs.shape[1] + 1) - self.free_ranks)
        return np.take_along_axis(mass, np.argsort(order, axis=1), axis=1)

    @property
    def full_size(self) -> float:
        """The size of a set that rules nothing out."""
        return math.inf if self.is_interval else len(self.classes) or 2

    def sizes(self, outputs: Floats, draw: Floats, threshold: Floats) -> Floats:
        """Return the number of labels in each set, or the width of each interval.

        `threshold` has a row for each loan, with one column or with one for each label.
        """
        if self.is_interval:
            return np.maximum(0, outputs[:, -1] - outputs[:, 0] + 2 * threshold[:, 0])
        return np.count_nonzero(self.label_scores(outputs, draw) <= threshold, axis=1).astype(np.float64)  # type: ignore[no-any-return]

    def to_unit(self, scores: Floats) -> Floats:
        """Map scores onto the range from 0 to 1 of the sketch's grid, keeping their order."""
        if self.is_interval:
            return 1 / (1 + np.exp(-_PER_LOG * np.arcsinh(scores / _SMALLEST_SCALE)))  # type: ignore[no-any-return]
        return scores / self.full_set

    def from_unit(self, thresholds: Floats) -> Floats:
        if not self.is_interval:
            return thresholds * self.full_set
        inside = np.clip(thresholds, 4e-5, 1 - 4e-5)
        return np.where(thresholds >= 1, np.inf, _SMALLEST_SCALE * np.sinh(np.log(inside / (1 - inside)) / _PER_LOG))

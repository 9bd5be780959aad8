"""The report on a model before go-live, or on two side by side."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coverwatch.analysis.common.loading import Columns, load_labelled, load_model_and_data
from coverwatch.analysis.validate.stress import NOISE, STRAINED_SHARE, Candidate
from coverwatch.rendering.charts import Chart, Line
from coverwatch.rendering.formats import show
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.reporting.document import Conclusion, Document, Section
from coverwatch.services.dataframes import Data
from coverwatch_monitor.errors import UsageError
from coverwatch_storage.queries.adhoc import Record

_USUAL_IMPACT_RATIO = 0.8
_APPROVED_BY_DEFAULT = 0.8
_STYLES = ("main", "second")
_CAVEAT = (
    "This report examines a model on the loans it was given, which should have played no part in its training. It is "
    "evidence for a validation, and makes no claim of compliance with any rule."
)


@dataclass(frozen=True)
class Review:
    """The result of `diagnose_model`.

    Attributes:
        tables: The figures by topic: accuracy, weak_spots, overfitting, uncertainty, robustness and resilience.
            With protected fields and a model of PDs, also fairness and cutoffs.
        document: The report itself, with its `conclusions` and `sections`.
    """

    tables: dict[str, pd.DataFrame]
    document: Document

    def write(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write the report as one HTML file, and beside it an xlsx of its tables. Existing files are replaced.

        Args:
            path: The HTML file. Its folder is created if need be.

        Returns:
            The paths of the HTML file and the workbook.

        Raises:
            UsageError: The path is a folder, or cannot be written to.
        """
        return self.document.write(Path(path))


def diagnose_model(
    model: Any,
    data: Data,
    target: str,
    *,
    against: Any = None,
    train: Data | None = None,
    features: Sequence[str] | None = None,
    segments: Sequence[str] = (),
    protected: Sequence[str] = (),
    default_values: Sequence[Any] = (),
    cutoff: float | None = None,
    alpha: float = 0.1,
    encoding: str | None = None,
    seed: int = 0,
) -> Review:
    """Examine a model before go-live, or two side by side, as `coverwatch diagnose --model-file` does.

    Args:
        model: The path of an XGBoost model in JSON or UBJSON, a Booster, or a fitted scikit-learn estimator.
        data: Labelled loans that the model was not trained on, as a DataFrame or a file's path.
        target: The column of outcomes.
        against: A second model of the same target, to set beside the first.
        train: The loans that the model was trained on. Without them, overfitting is not examined.
        features: The features in order, if the model names none. Else all columns but the target, id and time.
        segments: Columns by whose values accuracy is broken down.
        protected: Columns of protected groups. Without them, fairness is not examined.
        default_values: The values of the target that mean a default; others are good. Else 1 and 0, or the like.
        cutoff: The PD from which applicants are declined. Else the riskiest fifth are.
        alpha: The share of outcomes that sets may miss.
        encoding: The files' code page, such as "cp1252".
        seed: Fixes the random splits and the noise.

    Returns:
        The tables and the report. Nothing is written until its `write` is called.

    Raises:
        UsageError: An argument is out of range, a column is missing, a model cannot be read or score the table, or
            the two models predict different things.
    """
    if not 0 < alpha < 1 or not 0 < (0.5 if cutoff is None else cutoff) < 1:
        raise UsageError("alpha and the cut-off are shares: give each a value between 0 and 1")
    layout, candidates = Columns(target, features, [*segments, *protected], default_values, encoding), []
    given = [model] if against is None else [model, against]
    names = [Path(one).stem if isinstance(one, str | os.PathLike) else type(one).__name__ for one in given]
    for number, (name, one) in enumerate(zip(names, given, strict=True), 1):
        predictor, test = load_model_and_data(one, data, layout)
        trained = None if train is None else load_labelled(train, predictor, layout)
        candidates.append(
            Candidate(
                name if len(set(names)) == len(names) else f"{name} {number}", predictor, test, trained, alpha, seed
            )
        )
    if len({candidate.predictor.kind for candidate in candidates}) > 1:
        raise UsageError("the two models predict different things: compare two for the same target")
    return _Writer(candidates).review(segments, protected, cutoff)


class _Writer:
    """Builds the report's sections, conclusions and tables, topic by topic."""

    def __init__(self, candidates: list[Candidate]) -> None:
        self._candidates, self._first = candidates, candidates[0]
        self._skill, self._loss = self._first.measures
        self._has_pd = self._first.predictor.kind == "default"
        self._tables: dict[str, pd.DataFrame] = {}
        self._sections: list[Section] = []
        self._conclusions: list[Conclusion] = []

    def review(self, segments: Sequence[str], protected: Sequence[str], cutoff: float | None) -> Review:
        self._accuracy(segments)
        self._regions(
            "Weak spots",
            Candidate.weak_spots,
            self._loss,
            "Elsewhere",
            (
                "The loss is clearly higher here than elsewhere. For a PD that is also so wherever risk is high, and "
                "rightly predicted."
            ),
        )
        self._regions(
            "Overfitting",
            Candidate.overfit_regions,
            self._loss,
            "In training",
            "The loss on new loans stands further above that on like training loans here than elsewhere.",
        )
        doubt = "Width" if self._first.predictor.kind == "interval" else "Share unsure"
        self._regions(
            "Uncertainty",
            Candidate.uncertain_regions,
            doubt,
            "Elsewhere",
            (
                f"At a coverage of {1 - self._first.alpha:.0%}, intervals are widest here, or sets least often hold a "
                "single outcome."
            ),
        )
        self._robustness()
        self._resilience()
        if protected and self._has_pd:
            self._fairness(protected, cutoff)
        else:
            self._conclude("Fairness", "neutral", "Not examined: it needs a model of PDs, and protected fields.")
        title = " against ".join(candidate.name for candidate in self._candidates)
        subtitle = f"On {len(self._first.test):,} labelled loans."
        return Review(
            self._tables,
            Document("Model diagnosis before go-live", title, subtitle, self._conclusions, self._sections, _CAVEAT),
        )

    def _accuracy(self, segments: Sequence[str]) -> None:
        rows = self._gathered("accuracy", lambda one: one.by_segment(segments), side_by_side=True)
        amount = "fine_percent" if self._has_pd else "number"
        means = [("predicted", "Predicted", amount), ("actual", "Actual", amount)] * (
            self._first.predictor.kind != "multiclass"
        )
        table = self._table("Accuracy by segment", rows, ("segment", "Segment", "segment"), *self._figures, *means)
        self._sections.append(Section("Accuracy", tables=[table]))
        whole = rows[: len(self._candidates)]
        text = " ".join(
            f"{self._of(row)}{self._skill} {row['skill']:.3f}, {self._loss} {row['loss']:.4g}." for row in whole
        )
        if len(whole) == 2:
            gap = self._candidates[0].loss - self._candidates[1].loss
            clear = abs(gap.mean()) > 1.96 * gap.std() / np.sqrt(len(gap))
            text += (
                f" The loss of {whole[int(gap.mean() > 0)]['model']} is clearly lower."
                if clear
                else " The difference in loss is within noise."
            )
        self._conclude("Accuracy", "neutral", text)

    def _regions(
        self, title: str, find: Callable[[Candidate], list[Record]], figure: str, against: str, text: str
    ) -> None:
        rows = self._gathered(title.lower().replace(" ", "_"), find)
        untried = title == "Overfitting" and self._first.train is None
        empty = (
            "Not examined: it needs the training loans." if untried else "No region was confirmed on held-out loans."
        )
        shown = (
            ("region", "Region", "long"),
            ("share", "Of all loans", "percent"),
            ("inside", figure, "number"),
            ("against", against, "number"),
            ("p_value", "p", "p"),
        )
        self._sections.append(
            Section(
                title,
                "" if untried else f"{text} Regions are found on half of the loans, and shown on the other.",
                tables=[self._table(title, rows, *shown, empty=empty)],
            )
        )
        firsts = {row["model"]: row for row in reversed(rows)}.values()
        found = " ".join(
            f"{self._of(row)}Most of all where {row['region']}: {figure.lower()} {show(row['inside'], 'number')}, "
            f"against {show(row['against'], 'number')} {against.lower()}."
            for row in reversed(firsts)
        )
        self._conclude(
            title, "neutral" if untried else "warning" if rows else "good", found.replace("brier", "Brier") or empty
        )

    def _robustness(self) -> None:
        rows = self._gathered("robustness", Candidate.robustness, side_by_side=True)
        lines = [
            Line(one.name, [(row["noise"], row["skill"]) for row in rows if row["model"] == one.name], style)
            for one, style in zip(self._candidates, _STYLES, strict=False)
        ]
        text = (
            "Each number gets normal noise of this many standard deviations, and this share of each category is "
            "drawn anew."
        )
        table = self._table("Under noise", rows, ("noise", "Noise", "ratio"), *self._figures[1:])
        self._sections.append(
            Section("Robustness", text, [Chart(f"{self._skill} under noise", lines, x_title="Noise")], [table])
        )
        found = (
            f"{self._of({'model': line.name})}{self._skill} goes from {line.points[0][1]:.3f} to "
            f"{line.points[-2][1]:.3f} under noise of {NOISE[-2]}."
            for line in lines
        )
        self._conclude("Robustness", "neutral", " ".join(found))

    def _resilience(self) -> None:
        rows = self._gathered("resilience", Candidate.resilience, side_by_side=True)
        every_psi = [row | {"feature": name, "value": value} for row in rows for name, value in row["psi"].items()]
        tables = [
            self._table(
                "Under strain",
                rows,
                ("scenario", "If the book were only"),
                *self._figures,
                ("most_different", "Highest PSI against the rest", "long"),
            ),
            self._table(
                "PSI of each feature",
                sorted(every_psi, key=lambda row: -row["value"]),
                ("scenario", "Scenario"),
                ("feature", "Feature"),
                ("value", "PSI", "ratio"),
                most_shown=12,
            ),
        ]
        text = (
            f"Three scenarios take {STRAINED_SHARE:.0%} of the loans. The first and the last choose them by their "
            "outcomes, so they bound what can happen rather than predict it."
        )
        self._sections.append(Section("Resilience", text, tables=tables))
        clusters = zip(self._candidates, (row for row in rows if "cluster" in row["scenario"]), strict=True)
        self._conclude(
            "Resilience",
            "neutral",
            " ".join(
                f"{self._of(row)}In the worst cluster, the loss is {row['loss'] / max(one.loss.mean(), 1e-12):.1f} "
                "times the whole book's."
                for one, row in clusters
            ),
        )

    def _fairness(self, protected: Sequence[str], cutoff: float | None) -> None:
        chosen = cutoff or float(np.quantile(self._first.outputs[:, 0], _APPROVED_BY_DEFAULT))
        rows = self._gathered(
            "fairness",
            lambda one: [row for field in protected for row in one.approvals(field, chosen)],
            side_by_side=True,
        )

        def sweep(one: Candidate) -> list[Record]:
            """Return approval rates with the cut-off at each decile of the model's PDs.

            Two models then meet at like approval rates.
            """
            return [
                {
                    "model": one.name,
                    "field": field,
                    "cutoff": at,
                    "approved": (passed := one.outputs[:, 0] < at).mean(),
                    "default_rate": one.test.y[passed].mean() if passed.any() else np.nan,
                    "ratio": pd.Series([row["ratio"] for row in one.approvals(field, at)]).min(),
                }
                for field in protected
                for at in np.quantile(one.outputs[:, 0], np.arange(3, 10) / 10).tolist()
            ]

        moved, charts = self._gathered("cutoffs", sweep, side_by_side=True), []
        for field in protected:
            lines = [
                Line(
                    one.name,
                    [
                        (row["cutoff"], row["ratio"])
                        for row in moved
                        if (row["model"], row["field"]) == (one.name, field)
                    ],
                    style,
                )
                for one, style in zip(self._candidates, _STYLES, strict=False)
            ]
            flag = Line("The usual flag", [(x, _USUAL_IMPACT_RATIO) for x, _ in lines[0].points], "guide")
            charts.append(Chart(f"Lowest impact ratio by {field}", [*lines, flag], x_kind="percent", x_title="Cut-off"))
        tables = [
            self._table(
                "By group",
                rows,
                ("group", "Group", "segment"),
                *self._figures[:2],
                ("predicted", "Mean PD", "fine_percent"),
                ("actual", "Default rate", "fine_percent"),
                ("approved", "Approved", "percent"),
                ("ratio", "Impact ratio", "ratio"),
            ),
            self._table(
                "Moving the cut-off",
                moved,
                ("field", "Field"),
                ("cutoff", "Cut-off", "fine_percent"),
                ("approved", "Approved", "percent"),
                ("default_rate", "Their default rate", "fine_percent"),
                ("ratio", "Lowest impact ratio", "ratio"),
            ),
        ]
        text = (
            f"Applicants with a PD under {chosen:.2%} are approved{'' if cutoff else ', as no cut-off was given'}. "
            "The adverse impact ratio sets a group's approval rate against that of the group approved most."
        )
        self._sections.append(Section("Fairness", text, charts, tables))
        low = [
            f"{self._of(row)}{row['group']} at {row['ratio']:.2f}" for row in rows if row["ratio"] < _USUAL_IMPACT_RATIO
        ]
        found = (
            f"Impact ratios under {_USUAL_IMPACT_RATIO}: {', '.join(low)}."
            if low
            else f"No group's impact ratio is under {_USUAL_IMPACT_RATIO}."
        )
        self._conclude("Fairness", "warning" if low else "good", f"{found} The cut-off is {chosen:.2%}.")

    @property
    def _figures(self) -> list[tuple[str, ...]]:
        return [("loans", "Loans", "count"), ("skill", self._skill, "level"), ("loss", self._loss, "number")]

    def _gathered(
        self, name: str, find: Callable[[Candidate], list[Record]], side_by_side: bool = False
    ) -> list[Record]:
        """Return the rows that `find` gives for every model, and keep them as the table `name`."""
        each = [find(candidate) for candidate in self._candidates]
        rows = [row for group in (zip(*each, strict=True) if side_by_side else each) for row in group]
        self._tables[name] = pd.DataFrame(rows)
        return rows

    def _table(self, title: str, rows: list[Record], *shown: tuple[str, ...], **more: Any) -> DisplayTable:
        named = [("model", "Model")] * (len(self._candidates) > 1)
        return DisplayTable(title, columns(shown[0], *named, *shown[1:]), rows, **more)

    def _of(self, row: Record) -> str:
        return f"{row['model']}: " if len(self._candidates) > 1 else ""

    def _conclude(self, topic: str, tone: str, text: str) -> None:
        self._conclusions.append(Conclusion(topic, tone, text))

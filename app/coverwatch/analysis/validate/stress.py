"""Measures one model's performance on a table, as it is and under stress."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata
from sklearn.cluster import KMeans

from coverwatch.analysis.calibrate.comparison import Comparison
from coverwatch.analysis.calibrate.methods import sets_under, threshold_of
from coverwatch.analysis.common import boosting
from coverwatch.analysis.common.datasets import Labelled, words_of
from coverwatch.analysis.common.groups import FALSE_FINDINGS
from coverwatch.analysis.common.predictors import Predictor
from coverwatch.analysis.validate.regions import Region, find_regions
from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.data.values.groups import MOST_GROUPS, band_of, edges_of, is_non_answer, quartiles
from coverwatch_storage.queries.adhoc import Record

NOISE = (0.0, 0.05, 0.1, 0.2, 0.4)
STRAINED_SHARE = 0.2
_REPEATS, _CLUSTERS, _MOST_SEGMENTS = 3, 10, 30


def auc_of(score: Floats, y: Floats) -> float:
    """Return the area under the ROC curve, or NaN unless there are both outcomes."""
    bad, good = float(y.sum()), float((1 - y).sum())
    return float((rankdata(score)[y == 1].sum() - bad * (bad + 1) / 2) / (bad * good)) if bad and good else np.nan


def psi_of(column: pd.Series, chosen: Bools) -> float:
    """Return the PSI of the chosen loans against the rest, over the rest's deciles or the categories."""
    if pd.api.types.is_numeric_dtype(column) and column[~chosen].nunique() > 10:
        values = column.to_numpy(float, na_value=np.nan)
        edges = np.unique(np.nanquantile(values[~chosen], np.arange(1, 10) / 10))
        bins = np.where(np.isnan(values), -1, np.searchsorted(edges, values))
    else:
        bins = pd.factorize(column)[0]
    bins = pd.factorize(bins)[0]
    own, rest = (
        (counts := np.bincount(bins[side], minlength=bins.max() + 1) + 0.5) / counts.sum() for side in (chosen, ~chosen)
    )
    return float(((own - rest) * np.log(own / rest)).sum())


@dataclass(frozen=True)
class Candidate:
    """A model under review, with its loans. Each test gives the rows of one table of the report."""

    name: str
    predictor: Predictor
    test: Labelled
    train: Labelled | None
    alpha: float
    seed: int

    @property
    def measures(self) -> tuple[str, str]:
        """The names of the figures `skill` and `loss` for this kind of model."""
        return {
            "default": ("AUC", "Brier score"),
            "multiclass": ("Accuracy", "Log loss"),
            "interval": ("R2", "Mean error"),
        }[self.predictor.kind]

    @cached_property
    def outputs(self) -> Floats:
        return self.predictor.outputs(self.test.frame)

    @cached_property
    def loss(self) -> Floats:
        return self._loss(self.outputs, self.test.y)

    def figures(self, rows: Bools | None = None, outputs: Floats | None = None) -> Record:
        """Return skill, loss and the mean predicted and actual outcome, for all test loans or some `rows`."""
        rows = np.ones(len(self.test), bool) if rows is None else rows
        found, y, kind = (self.outputs if outputs is None else outputs)[rows], self.test.y[rows], self.predictor.kind
        if kind == "multiclass":
            skill, predicted, actual = (found.argmax(axis=1) == y).mean(), np.nan, np.nan
        else:
            point = found.mean(axis=1)
            skill = (
                auc_of(point, y)
                if kind == "default"
                else 1 - ((y - point) ** 2).mean() / y.var()
                if y.var()
                else np.nan
            )
            predicted, actual = point.mean(), y.mean()
        loss = self._loss(found, y).mean()
        return {
            "model": self.name,
            "loans": len(y),
            "skill": skill,
            "loss": loss,
            "predicted": predicted,
            "actual": actual,
        }

    def by_segment(self, fields: Sequence[str]) -> list[Record]:
        rows = [{"segment": "all", **self.figures()}]
        for field in fields:
            words = words_of(self.test.frame[field])
            for value in sorted(words.value_counts().index[:_MOST_SEGMENTS]):
                rows.append({"segment": f"{field}={value}", **self.figures((words == value).to_numpy())})
        return rows

    def weak_spots(self) -> list[Record]:
        """Return the regions where the loss is highest."""
        return self._regions(self.loss, self.loss)

    def overfit_regions(self) -> list[Record]:
        """Return the regions where the test loss most exceeds the loss on similar training loans."""
        if self.train is None:
            return []
        own, trained = self._loss(self.predictor.outputs(self.train.frame), self.train.y), len(self.train)
        table = boosting.encoded(self.train.joined(self.test).frame[self.predictor.features])
        usual = boosting.fit(
            boosting.matrix(table.iloc[:trained], own), "reg:squarederror", max_depth=4, min_child_weight=20
        )
        alike = usual.predict(boosting.matrix(table.iloc[trained:])).astype(np.float64)
        return self._regions(self.loss - alike, self.loss, alike)

    def uncertain_regions(self) -> list[Record]:
        """Return the regions where sets are least often a single label, or intervals widest."""
        halves = self.test.halves(self.seed)
        task = Comparison(self.predictor, *halves, None, (), self.alpha, self.seed).task
        draw = np.random.default_rng(self.seed).random(len(self.test))
        if (
            task.method == "absolute"
        ):  # all its intervals are equally wide, so a second model says how wide they should be
            table, fitting = boosting.encoded(self._features), draw < 0.5
            spread = np.empty(len(draw))
            for side in (fitting, ~fitting):
                model = boosting.fit(
                    boosting.matrix(table[side], self.loss[side]),
                    "reg:quantileerror",
                    quantile_alpha=1 - self.alpha,
                    min_child_weight=30,
                )
                spread[~side] = 2 * model.predict(boosting.matrix(table[~side]))
            return self._regions(self.loss, spread)
        sets = sets_under(
            task, self.outputs, draw, threshold_of(task, task.scores(self.outputs, self.test.y, draw), self.alpha)
        )
        doubt = sets.sizes if task.is_interval else (sets.sizes != 1).astype(np.float64)
        return self._regions(doubt, doubt)

    def robustness(self) -> list[Record]:
        """Return skill and loss at each level of noise in the features.

        Numbers get normal noise of that many standard deviations, and that share of categories is drawn anew.
        """
        random, rows = np.random.default_rng(self.seed), []
        for noise in NOISE:
            tries = [
                self.figures(outputs=self.predictor.outputs(self._noisy(noise, random)))
                for _ in range(_REPEATS if noise else 1)
            ]
            rows.append(
                {
                    "model": self.name,
                    "noise": noise,
                    **{key: np.mean([one[key] for one in tries]) for key in ("skill", "loss")},
                }
            )
        return rows

    def resilience(self) -> list[Record]:
        """Return the figures on four hard subsets of the loans, with the features in which each differs most."""
        numbers = pd.get_dummies(boosting.encoded(self._features)).astype(float)
        scaled = ((numbers - numbers.mean()) / numbers.std().replace(0, 1)).fillna(0).to_numpy()
        cluster = KMeans(min(_CLUSTERS, len(scaled) // 10), n_init=1, random_state=self.seed).fit_predict(scaled)
        sizes = np.bincount(cluster)
        worst = np.where(
            sizes >= min(sizes.max(), max(20, len(cluster) / 100)),
            np.bincount(cluster, self.loss) / np.maximum(sizes, 1),
            0,
        ).argmax()
        scenarios = {
            "The worst loans": self._top(self.loss),
            "The worst cluster": cluster == worst,
            "The farthest from the centre": self._top(np.linalg.norm(scaled, axis=1)),
            "Hard for a second model": self._top(self._second_models_loss()),
        }
        rows = []
        for scenario, chosen in scenarios.items():
            psi = (
                {name: psi_of(self._features[name], chosen) for name in self._features.columns}
                if not chosen.all()
                else {}
            )
            most = ", ".join(f"{name} {psi[name]:.2f}" for name in sorted(psi, key=psi.__getitem__, reverse=True)[:3])
            rows.append({"scenario": scenario, **self.figures(chosen), "psi": psi, "most_different": most})
        return rows

    def approvals(self, field: str, cutoff: float) -> list[Record]:
        """Return each group's approval rate at a PD cut-off, and its ratio to the highest group's."""
        column, approved = self.test.frame[field], pd.Series(self.outputs[:, 0] < cutoff)
        if pd.api.types.is_numeric_dtype(column) and column.nunique() > MOST_GROUPS:
            edges = edges_of(field, {}) or quartiles(column.dropna().to_numpy(float))
            column = column.map(lambda number: band_of(number, field, edges), na_action="ignore")
        words = words_of(column)
        rates, sizes = approved.groupby(words).mean(), words.value_counts()
        judged = [value for value in rates.index if sizes[value] >= 30 and not is_non_answer(value)]
        best = max((rates[value] for value in judged), default=0)
        return [
            {
                "group": f"{field}={value}",
                **self.figures((words == value).to_numpy()),
                "approved": rates[value],
                "ratio": rates[value] / best if best and value in judged else np.nan,
            }
            for value in sorted(sizes.index[:_MOST_SEGMENTS])
        ]

    @cached_property
    def _features(self) -> pd.DataFrame:
        return self.test.frame[self.predictor.features]

    def _loss(self, outputs: Floats, y: Floats) -> Floats:
        if self.predictor.kind == "multiclass":
            return -np.log(np.maximum(outputs[np.arange(len(y)), y.astype(np.int64)], 1e-9))
        return np.abs(y - outputs.mean(axis=1)) ** (2 if self.predictor.kind == "default" else 1)  # type: ignore[no-any-return]

    def _regions(self, figure: Floats, shown: Floats, against: Floats | None = None) -> list[Record]:
        return [
            {
                "model": self.name,
                "region": found.description,
                "features": found.features,
                "share": found.inside.mean(),
                "inside": shown[found.held_out].mean(),
                "against": shown[~found.inside].mean() if against is None else against[found.held_out].mean(),
                "p_value": found.p_value,
            }
            for found in find_regions(self._features, figure, self.seed)
            if against is None or self._exceeds_training(found, figure)
        ]

    def _exceeds_training(self, region: Region, excess: Floats) -> bool:
        """Return whether a region's excess loss is also beyond the luck of the training loans in it."""
        assert self.train is not None
        own, trained = excess[region.held_out], len(self.train) * region.inside.mean()
        return bool(own.mean() > -ndtri(FALSE_FINDINGS) * own.std() * np.sqrt(1 / len(own) + 1 / trained))

    def _noisy(self, noise: float, random: np.random.Generator) -> pd.DataFrame:
        frame = self.test.frame.copy()
        for name, column in self._features.items() if noise else ():
            if pd.api.types.is_numeric_dtype(column) and column.nunique() > 12:
                frame[name] = column + random.normal(0, noise * column.std(), len(column))
            else:
                own = np.arange(len(column))
                frame[name] = column.iloc[
                    np.where(random.random(len(own)) < noise, random.permutation(own), own)
                ].set_axis(frame.index)
        return frame

    def _second_models_loss(self) -> Floats:
        table, y, kind = boosting.encoded(self._features), self.test.y, self.predictor.kind
        objective = {"default": "binary:logistic", "multiclass": "multi:softprob", "interval": "reg:squarederror"}[kind]
        more = {"num_class": self.outputs.shape[1]} if kind == "multiclass" else {}
        loss, fitting = np.empty(len(y)), np.random.default_rng(self.seed).permutation(len(y)) % 2 == 0
        for side in (fitting, ~fitting):
            model = boosting.fit(boosting.matrix(table[side], y[side]), objective, **more)
            loss[~side] = self._loss(model.predict(boosting.matrix(table[~side])).reshape((~side).sum(), -1), y[~side])
        return loss

    @staticmethod
    def _top(figure: Floats) -> Bools:
        return rankdata(-figure, "ordinal") <= STRAINED_SHARE * len(figure)  # type: ignore[no-any-return]

"""The conformal methods: against MAPIE on the same inputs, and against their guarantees over many seeds."""

import numpy as np
import pandas as pd
import pytest
from mapie.classification import CrossConformalClassifier, SplitConformalClassifier
from mapie.regression import ConformalizedQuantileRegressor, CrossConformalRegressor, SplitConformalRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression, LogisticRegression, QuantileRegressor
from sklearn.model_selection import KFold, LeaveOneOut

from coverwatch.analysis.calibrate.comparison import Comparison
from coverwatch.analysis.calibrate.methods import cross_sets, sets_under, threshold_of
from coverwatch.analysis.common.datasets import Labelled
from coverwatch.analysis.common.predictors import predictor_of
from coverwatch_monitor.settings.task import Task

APS = Task("aps", ("0", "1", "2"))


def draw(kind, count, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(count, 2))
    if kind == "interval":
        return x, x[:, 0] + random.normal(size=count) * np.exp(x[:, 1] / 2)
    classes = 2 if kind == "default" else 3
    return x, (np.column_stack([x * 1.5, np.zeros(count)])[:, -classes:] + random.gumbel(size=(count, classes))).argmax(
        axis=1
    )


def split(task, own, y, new, own_draw=None, new_draw=None):
    return sets_under(task, new, new_draw, threshold_of(task, task.scores(own, y, own_draw), 0.1))


def test_split_sets_are_mapies():
    (x, y), (own, labels), (new, _) = (draw("default", count, seed) for seed, count in enumerate((300, 499, 2000)))
    model = LogisticRegression().fit(x, y)
    theirs = (
        SplitConformalClassifier(model, confidence_level=0.9).conformalize(own, labels).predict_set(new)[1][:, :, 0]
    )
    ours = split(Task(), model.predict_proba(own)[:, 1:], labels, model.predict_proba(new)[:, 1:])
    # MAPIE takes the "higher" quantile at (n + 1)(1 - alpha) / n, which can be the next score up.
    assert (ours.held <= theirs).all()
    assert (ours.held == theirs).mean() > 0.997


def test_split_intervals_and_cqr_are_mapies():
    (x, y), (own, labels), (new, _) = (draw("interval", count, seed) for seed, count in enumerate((300, 499, 200)))
    model = LinearRegression().fit(x, y)
    theirs = (
        SplitConformalRegressor(model, confidence_level=0.9).conformalize(own, labels).predict_interval(new)[1][:, :, 0]
    )
    assert split(
        Task("absolute"), model.predict(own)[:, None], labels, model.predict(new)[:, None]
    ).ends == pytest.approx(theirs)

    models = [QuantileRegressor(quantile=level, alpha=0).fit(x, y) for level in (0.05, 0.95, 0.5)]
    mapie = ConformalizedQuantileRegressor(models, confidence_level=0.9, prefit=True).conformalize(own, labels)
    bounds = [np.column_stack([each.predict(rows) for each in models[:2]]) for rows in (own, new)]
    # By default MAPIE corrects each end on its own; the published method is its symmetric correction.
    theirs = mapie.predict_interval(new, symmetric_correction=True)[1][:, :, 0]
    scores = np.sort(Task("cqr").scores(bounds[0], labels, None))
    assert split(Task("cqr"), bounds[0], labels, bounds[1]).ends == pytest.approx(
        theirs, abs=scores[450] - scores[449] + 1e-9
    )


@pytest.mark.parametrize("folds", [KFold(5), LeaveOneOut()], ids=["CV+", "jackknife+"])
def test_cross_intervals_are_mapies(folds):
    (x, y), (new, _), task = draw("interval", 99, 0), draw("interval", 200, 1), Task("absolute")
    fitted = [(LinearRegression().fit(x[kept], y[kept]), held) for kept, held in folds.split(x)]
    scores = [np.abs(y[held] - model.predict(x[held])) for model, held in fitted]
    ours = cross_sets(task, scores, [model.predict(new)[:, None] for model, _ in fitted], np.zeros(200), 0.1)
    mapie = CrossConformalRegressor(LinearRegression(), confidence_level=0.9, cv=folds).fit_conformalize(x, y)
    assert ours.ends == pytest.approx(mapie.predict_interval(new)[1][:, :, 0])


def test_cross_sets_are_mapies():
    (x, y), (new, _) = draw("default", 499, 0), draw("default", 2000, 1)
    fitted = [(LogisticRegression().fit(x[kept], y[kept]), held) for kept, held in KFold(5).split(x)]
    scores = [np.abs(y[held] - model.predict_proba(x[held])[:, 1]) for model, held in fitted]
    ours = cross_sets(Task(), scores, [model.predict_proba(new)[:, 1:] for model, _ in fitted], np.zeros(2000), 0.1)
    mapie = CrossConformalClassifier(LogisticRegression(), confidence_level=0.9, cv=KFold(5)).fit_conformalize(x, y)
    assert (ours.held == mapie.predict_set(new, agg_scores="crossval")[1][:, :, 0]).mean() > 0.997


def test_aps_is_mapies_given_the_same_uniform_numbers():
    (x, y), (own, labels), (new, truth) = (
        draw("multiclass", count, seed) for seed, count in enumerate((300, 1999, 20_000))
    )
    model = LogisticRegression().fit(x, y)
    mapie = SplitConformalClassifier(model, confidence_level=0.9, conformity_score="aps", random_state=0).conformalize(
        own, labels
    )
    # MAPIE takes u times the label's own probability off the total, where the monitor adds it to those above.
    own_draw = 1 - np.random.RandomState(0).uniform(size=len(own))
    assert APS.scores(model.predict_proba(own), labels, own_draw) == pytest.approx(
        mapie._mapie_classifier.conformity_scores_.ravel()
    )
    # It never gives an empty set, so its sets are ours with the likeliest class always put in.
    ours = split(
        APS,
        model.predict_proba(own),
        labels,
        model.predict_proba(new),
        own_draw,
        np.random.default_rng(0).random(len(new)),
    )
    theirs = mapie.predict_set(new, conformity_score_params={"include_last_label": "randomized"})[1][:, :, 0]
    assert ours.covers(truth).mean() == pytest.approx(theirs[np.arange(len(new)), truth].mean(), abs=0.01)
    assert ours.sizes.mean() == pytest.approx(theirs.sum(axis=1).mean(), abs=0.02)


class Memoriser(RegressorMixin, BaseEstimator):
    """As unstable as a model can be: the outcome of the nearest loan."""

    def fit(self, x, y):
        self.x_, self.y_ = np.asarray(x), np.asarray(y)
        return self

    def predict(self, x):
        return self.y_[np.abs(np.asarray(x)[:, None] - self.x_).sum(axis=2).argmin(axis=1)]


def labelled(kind, count, seed):
    x, y = draw(kind, count, seed)
    return Labelled(pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "side": x[:, 1] > 0.5}), y.astype(float))


def fitted_on_arrays(estimator, train):
    """For a predictor that is fitted many times: scikit-learn takes longer to check a DataFrame than to fit it."""
    return predictor_of(estimator.fit(train.frame[["a", "b"]].to_numpy(), train.y), ["a", "b"])


@pytest.mark.parametrize("kind", ["default", "multiclass", "interval"])
@pytest.mark.slow
def test_every_method_keeps_its_guarantee_over_many_seeds(kind, monkeypatch):
    monkeypatch.setattr("coverwatch.analysis.calibrate.comparison.MOST_JACKKNIFE_ROWS", 0)
    predictor = fitted_on_arrays(Memoriser() if kind == "interval" else LogisticRegression(), labelled(kind, 60, 0))
    tables = [
        Comparison(
            predictor,
            labelled(kind, 200, (seed, 1)),
            labelled(kind, 300, (seed, 2)),
            None,
            ["side"],
            0.1,
            seed,
        ).table()
        for seed in range(60)
    ]
    coverage = pd.concat(tables).groupby("method")["coverage"].agg(["mean", "sem"])
    assert len(coverage) == {"default": 7, "multiclass": 4, "interval": 5}[kind]
    for method, (mean, error) in coverage.iterrows():
        assert mean > (0.8 if method == "CV+" else 0.9) - 3 * error, method
        # Split methods are also no more cautious than one score in those that calibrate them. Isotonic PDs have ties.
        assert mean < 0.9 + 0.015 + 3 * error or method in ("CV+", "split, isotonic"), method


@pytest.mark.slow
def test_mondrian_covers_each_group_where_split_does_not_and_jackknife_keeps_its_guarantee():
    predictor = fitted_on_arrays(LinearRegression(), labelled("interval", 200, 0))
    rows = []
    for seed in range(30):
        test = labelled("interval", 400, (seed, 2))
        noisy = test.take(np.flatnonzero(test.frame["side"]))
        for name, tested in (("all", test), ("noisy", noisy))[: 1 + seed % 2]:
            count = 30 if name == "all" else 400
            rows.append(
                Comparison(predictor, labelled("interval", count, (seed, 1)), tested, None, ["side"], 0.1, seed)
                .table()
                .assign(of=name)
            )
    found = pd.concat(rows).groupby(["of", "method"])["coverage"].agg(["mean", "sem"])
    for key, promised in ((("noisy", "Mondrian by side"), 0.9), (("all", "jackknife+"), 0.8)):
        assert found["mean"][key] > promised - 3 * found["sem"][key]
    assert found["mean"]["noisy", "split"] < 0.8

"""`calibrate`, and `diagnose` before go-live."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import coverwatch
from coverwatch.analysis.common.predictors import _depth, _learning_rate
from tests.support.datasets.exports import as_csv
from tests.support.datasets.public import dataset


class Stored:
    """A model of which only the PDs are kept."""

    classes_ = (0, 1)

    def predict_proba(self, frame):
        return np.column_stack([1 - frame["pd"], frame["pd"]])

    predict = predict_proba


def test_split_and_mondrian_give_the_published_taiwan_figures():
    reference, scores, labels = (
        pd.read_csv(dataset("taiwan") / f"{name}.csv") for name in ("reference", "scores", "labels")
    )
    found = coverwatch.calibrate(
        Stored(), reference, "default", test=scores.merge(labels), features=["pd"], segments=["education"]
    )
    methods = found.methods.set_index("method")
    assert methods.loc["split", ["coverage", "size", "empty_rate"]].tolist() == pytest.approx(
        [0.896111, 1.219222, 0], abs=5e-7
    )
    mondrian = methods.loc["Mondrian by education"]
    assert (mondrian["worst_segment"], mondrian["worst_coverage"]) == ("education=4", pytest.approx(107 / 135))
    assert mondrian["coverage"] == pytest.approx((2887 + 3787 + 1296 + 107) / 9000)


@pytest.mark.slow
def test_cv_plus_on_taiwan_from_a_model_file_is_within_a_hundredth_of_the_published_figure(project):
    clients = (
        pd.read_csv(dataset("taiwan") / "clients.csv.gz")
        .drop(columns="ID")
        .rename(columns={"default.payment.next.month": "default"})
    )
    rest, test = train_test_split(clients, test_size=0.3, random_state=0, stratify=clients["default"])
    train, held = train_test_split(rest, test_size=0.25, random_state=0, stratify=rest["default"])
    model = xgboost.XGBClassifier(n_estimators=250, max_depth=5, learning_rate=0.06, n_jobs=1)
    model.fit(train.drop(columns="default"), train["default"]).save_model(project.folder / "model.ubj")
    methods = coverwatch.calibrate(project.folder / "model.ubj", held, "default", test=test, train=train).methods
    assert methods.set_index("method").loc["CV+", "coverage"] == pytest.approx(0.898, abs=0.01)


def simulated(count, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": random.normal(size=count).round(3), "b": random.normal(size=count).round(3)})
    frame["kind"], frame["sex"] = (
        random.choice(["=x", "y", "z"], count),
        np.where(frame.a + random.normal(size=count) > 0, "F", "M"),
    )
    return frame.assign(
        default=(frame.a - 2 + random.logistic(size=count) > 0).astype(int),
        grade=(frame.a + random.logistic(size=count)).clip(0, 2).round().astype(int),
        loss=(frame.a + random.normal(size=count) * np.exp(frame.b / 2)).round(3),
    )


def test_split_and_mondrian_cover_what_their_thresholds_give_by_hand():
    reference, test = (simulated(999, seed).eval("pd = 1 / (1 + exp(2 - a))") for seed in (0, 1))
    found = coverwatch.calibrate(Stored(), reference, "default", test=test, features=["pd"], segments=["kind"])

    def covered(rows, calibration):
        scores = np.sort((calibration["default"] - calibration.pd).abs())
        return (rows["default"] - rows.pd).abs() <= scores[-(-(len(scores) + 1) * 9 // 10) - 1]

    by_kind = {kind: covered(rows, reference[reference.kind == kind]) for kind, rows in test.groupby("kind")}
    worst, methods = min(by_kind, key=lambda kind: by_kind[kind].mean()), found.methods.set_index("method")
    assert methods.loc["split", "coverage"] == pytest.approx(covered(test, reference).mean())
    assert methods.loc["Mondrian by kind", ["coverage", "worst_segment"]].tolist() == [
        pytest.approx(pd.concat(by_kind).mean()),
        f"kind={worst}",
    ]
    assert any("could not be fitted again" in note for note in found.notes)


def test_the_learning_rate_and_the_depth_are_read_from_a_models_trees(tmp_path):
    model = trained(tmp_path, "model.json", "default", objective="binary:logistic", max_depth=3, eta=0.06)
    trees = json.loads(model.read_text())["learner"]["gradient_booster"]["model"]["trees"]
    assert (_learning_rate(trees), _depth(trees[0])) == (pytest.approx(0.06, abs=0.001), 3)


def trained(folder, name, target, count=3000, **parameters):
    frame = simulated(count, 0)
    matrix = xgboost.DMatrix(
        frame[["a", "b", "kind"]].astype({"kind": "category"}), frame[target], enable_categorical=True
    )
    xgboost.train({"max_depth": 2, "nthread": 1} | parameters, matrix, 30).save_model(folder / name)
    return folder / name


MODELS = {
    "PDs": ("default", {"objective": "binary:logistic"}, "Mondrian by kind"),
    "classes": ("grade", {"objective": "multi:softprob", "num_class": 3}, "RAPS"),
    "a point": ("loss", {}, "CQR on residuals"),
    "quantiles": ("loss", {"objective": "reg:quantileerror", "quantile_alpha": [0.05, 0.95]}, "CQR"),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_what_calibrate_writes_can_be_monitored_and_diagnose_reports_on_it(project, monkeypatch, kind):
    target, parameters, method = MODELS[kind]
    model, data, out = (
        trained(project.folder, "model.json", target, **parameters),
        project.folder / "data.csv",
        project.folder / "out",
    )
    data.write_text(simulated(2400, 1).to_csv(index=False, sep=";", decimal=","))
    given = ["--model-file", model, "--data", data, "--target", target, "--segment", "kind"]
    methods = json.loads(project.run("calibrate", *given, "--out", out, "--model", "m", "--format", "json"))
    assert {"CV+", method} <= {row["method"] for row in methods}
    assert [row["coverage"] for row in methods] == pytest.approx([0.9] * len(methods), abs=0.05)
    assert "exists" in project.attempt("calibrate", *given, "--out", out).err
    assert "'=x" in (out / "reference.csv").read_text()
    assert "Robustness:" in project.run("diagnose", *given, "--out", out / "review.html")

    monkeypatch.setenv("COVERWATCH_DATABASE_URL", project.url)
    with coverwatch.Monitor(out / "coverwatch.toml") as monitor:
        monitor.replay(pd.read_csv(out / "reference.csv").assign(scored_at="2021-01-01").rename_axis("id"))
    assert project.rows("SELECT segment, n > 500 AS enough FROM baselines ORDER BY 1") == [
        {"segment": name, "enough": True} for name in ("all", "kind==x", "kind=y", "kind=z")
    ]


def test_isotonic_recalibration_mends_a_model_whose_pds_are_far_too_high():
    train = simulated(3000, 0)
    model = make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced")).fit(
        train[["a", "b"]], train["default"]
    )
    plain, mended = (
        coverwatch.calibrate(model, simulated(8000, 1), "default", isotonic=chosen) for chosen in (False, True)
    )
    assert (
        "--isotonic applies it" in plain.notes[-1],
        plain.reference.pd.mean() > 2 * plain.reference["default"].mean(),
    ) == (True, True)
    assert (len(mended.reference), mended.reference.pd.mean()) == (
        6000,
        pytest.approx(mended.reference["default"].mean(), abs=0.025),
    )
    assert mended.isotonic.recalibrated.is_monotonic_increasing


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_pickle_is_never_opened_and_other_mistakes_are_named(project):
    good, data = (
        trained(project.folder, "model.json", "default", objective="binary:logistic"),
        project.folder / "data.csv",
    )
    data.write_bytes(as_csv(simulated(50, 1).to_dict("records")))
    (project.folder / "trap.json").write_bytes(pickle.dumps(Trap(project.folder / "sprung")))
    (project.folder / "cut.json").write_bytes(good.read_bytes()[:500])
    for model, more, message in (
        ("trap.json", [], "A pickle is never opened"),
        ("cut.json", [], "damaged"),
        ("model.json", ["--target", "absent"], "no column 'absent'"),
        ("model.json", ["--target", "sex"], "--default-value"),
        ("model.json", ["--target", "a"], "one of the model's features"),
    ):
        for command in ("calibrate", "diagnose"):
            outcome = project.attempt(command, "--model-file", project.folder / model, "--data", data, *more)
            assert (outcome.status, message in outcome.err) == (2, True), outcome
    assert not (project.folder / "sprung").exists()

    rows = simulated(50, 1).to_dict("records")
    rows[30]["a"] = "12 or so"
    data.write_bytes(as_csv(rows))
    assert "text such as '12 or so'" in project.attempt("calibrate", "--model-file", good, "--data", data).err


@pytest.mark.slow
def test_the_review_tells_an_overfitted_model_from_a_sound_one_and_sees_the_unfair_cut_off(tmp_path):
    sound = trained(tmp_path, "sound.json", "default", objective="binary:logistic")
    overfitted = trained(
        tmp_path, "overfitted.json", "default", objective="binary:logistic", max_depth=14, eta=0.8, min_child_weight=0
    )
    test = simulated(8000, 1)
    review = coverwatch.diagnose_model(
        overfitted, test, "default", against=sound, train=simulated(3000, 0), protected=["sex"], cutoff=0.2
    )
    tables, said = review.tables, {found.topic: found.text for found in review.document.conclusions}
    assert "The loss of sound is clearly lower" in said["Accuracy"]
    first = tables["overfitting"].iloc[0]
    assert (set(tables["overfitting"].model), first.inside > 10 * first.against) == ({"overfitted"}, True)
    assert tables["weak_spots"].query("model == 'sound'").region.iloc[0].startswith("a above")
    under_noise = tables["robustness"].query("model == 'sound'").skill
    assert under_noise.iloc[-1] < under_noise.iloc[0] - 0.005
    assert len(tables["resilience"]) == 8
    assert (tables["resilience"].query("model == 'sound'").loss > tables["accuracy"].loss[1]).all()

    pds = xgboost.Booster(model_file=sound).predict(
        xgboost.DMatrix(test[["a", "b", "kind"]].astype({"kind": "category"}), enable_categorical=True)
    )
    approved = (pd.Series(pds) < 0.2).groupby(test.sex).mean()
    assert tables["fairness"].query("model == 'sound'").ratio.tolist() == pytest.approx([approved.F / approved.M, 1])
    assert tables["cutoffs"].query("model == 'sound'").ratio.iloc[[0, -1]].diff().iloc[1] > 0.3
    assert tables["cutoffs"].approved.tolist() == pytest.approx(np.repeat(np.arange(3, 10) / 10, 2), abs=0.1)
    page = review.write(tmp_path / "review.html")[0].read_text()
    assert len(re.findall("<h2>", page)) == 8

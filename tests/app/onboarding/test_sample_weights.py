"""A reference that keeps every default and a tenth of the good loans, with its weights and without."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from coverwatch.config.loader import load_config

WARNING = "The reference looks down-sampled"


def loans(count, seed):
    random = np.random.default_rng(seed)
    risk = random.normal(size=count)
    chance = expit(risk - 3.3)
    return pd.DataFrame(
        {
            "id": [f"L{seed}-{number}" for number in range(count)],
            "scored_at": np.sort(random.choice(pd.date_range("2020-01-01", periods=200), count)),
            "pd": chance.round(5),
            "debt": risk.round(3),
            "default": (random.random(count) < chance).astype(int),
        }
    )


WHOLE = loans(30_000, 1)
SAMPLE = WHOLE[(WHOLE.default == 1) | (WHOLE.index % 10 == 0)].drop(columns="scored_at")
WEIGHTS = np.where(SAMPLE.default, 1, 10)


def saved(project, name, frame):
    frame.to_csv(project.folder / name, index=False)
    return project.folder / name


def init(project, reference, book):
    project.config.write_text(f'database_url = "{project.url}"\n')
    files = "--loans", saved(project, "loans.csv", book), "--reference", saved(project, "ref.csv", reference)
    return said(project, "init", "--model", "m", "--horizon", "30d", *files)


def said(project, *arguments):
    outcome = project.attempt(*arguments)
    assert outcome.status == 0, outcome
    return " ".join((outcome.out + outcome.err).split())


def everywhere(project):
    found = [said(project, command, "--loans", project.folder / "loans.csv") for command in ("check", "replay")]
    with project.serving() as client:
        return [*found, said(project, "status"), client.get("/models/m").text]


@pytest.mark.slow
def test_init_proposes_the_weights_and_the_figures_are_those_of_the_whole_reference(project):
    out = init(project, SAMPLE.assign(**{"Sample Weight": WEIGHTS}), loans(4000, 2))
    settings = load_config(project.config).models["m"]
    assert (settings.weight, settings.features) == ("sample_weight", ("debt",))
    assert not any(WARNING in text for text in [out, *everywhere(project)])
    baseline = project.rows("SELECT n, defaults, odds_ratio FROM baselines")
    assert baseline == [{"n": WEIGHTS.sum(), "defaults": WHOLE.default.sum(), "odds_ratio": 1}]
    assert project.value("SELECT sum(weight) FROM reference_loans") == WEIGHTS.sum()
    assert project.value("SELECT avg(expected_default_rate) FROM estimates") == pytest.approx(WHOLE.pd.mean(), rel=0.1)
    diagnosis = said(project, "diagnose", "--from", "2020-01-01", "--to", "2020-06-01")
    assert f"default rate {WHOLE.default.sum() / WEIGHTS.sum():.2%}" in diagnosis
    assert "% of applicants" not in diagnosis
    project.run("verify")

    saved(project, "ref.csv", SAMPLE.assign(**{"Sample Weight": np.where(SAMPLE.default, 1, 9)}))
    project.run("replay", "--loans", project.folder / "loans.csv")
    assert project.value("SELECT n FROM baselines") == np.where(SAMPLE.default, 1, 9).sum()


@pytest.mark.slow
def test_without_weights_every_command_and_the_page_say_so(project):
    out = init(project, SAMPLE, loans(4000, 2))
    assert [WARNING in text for text in [out, *everywhere(project)]] == [True] * 5


def test_a_scale_is_fitted_with_the_weights(project):
    def in_points(frame):
        return frame.assign(points=(600 + 20 * np.log2((1 - frame.pd) / frame.pd / 30)).round()).drop(columns="pd")

    init(project, in_points(SAMPLE).assign(weight=WEIGHTS), in_points(loans(1000, 2)))
    scale = load_config(project.config).models["m"].reading("scores").scale
    assert scale.odds * 2 ** ((600 - scale.points) / scale.points_to_double) == pytest.approx(30, rel=0.12)


def test_a_bad_weight_is_rejected_with_its_cause_and_zero_is_allowed(project):
    weights = ["-1", "", "heavy", "inf", "0", *["2.5"] * 95]
    saved(project, "ref.csv", WHOLE[:100].assign(w=weights))
    project.configure(horizon="30d", reference="ref.csv", weight="w")
    project.run("replay", "--loans", saved(project, "loans.csv", loans(100, 2)))
    reasons = " ".join(row["reason"] for row in project.rows("SELECT reason FROM rejected_events"))
    for cause in ("w '-1' is negative", "w is missing", "w 'heavy' is not a number", "w 'inf' is"):
        assert cause in reasons
    assert project.rows("SELECT count(*), sum(weight) FROM reference_loans") == [{"count": 96, "sum": 237.5}]


@pytest.mark.parametrize(("column", "cause"), [({}, "'w'"), ({"w": 0}, "has the weight 0")])
def test_a_reference_without_any_weight_is_refused(project, column, cause):
    saved(project, "ref.csv", WHOLE[:100].assign(**column))
    project.configure(horizon="30d", reference="ref.csv", weight="w")
    outcome = project.attempt("replay", "--loans", saved(project, "loans.csv", loans(100, 2)))
    assert outcome.status
    assert cause in " ".join(outcome.err.split())

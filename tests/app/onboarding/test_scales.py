"""Books that have grades or points and no PD."""

import json

import numpy as np
import pandas as pd
import pytest

from coverwatch import Client
from coverwatch.config.loader import load_config
from coverwatch.onboarding.grade_order import in_order
from coverwatch.services.database import open_database
from coverwatch_monitor.errors import UsageError
from coverwatch_streaming.daemon.feed_monitor import watch_input
from tests.support.reading import pd_at
from tests.support.servers.broker import produce

TRUE = {"A": 0.004, "B": 0.02, "C": 0.06, "D": 0.2}


def book(loans=4000, seed=0):
    random = np.random.default_rng(seed)
    grade = random.choice(list(TRUE), loans)
    chance = pd.Series(grade).map(TRUE)
    months = pd.period_range("2020-01", periods=8, freq="M").astype(str)
    return pd.DataFrame(
        {
            "id": range(loans),
            "scored_at": np.repeat(months, loans // 8),
            "grade": grade,
            "points": (600 + 30 * np.log2((1 - chance) / chance / 20)).round().astype(int),
            "default": (random.random(loans) < chance).astype(int),
        }
    )


def saved(project, name, frame):
    frame.to_csv(project.folder / name, index=False)
    return project.folder / name


def proposed(project, *files):
    project.config.write_text(f'database_url = "{project.url}"\n')
    out = project.run("init", "--model", "m", *files)
    return " ".join(out.split()), load_config(project.config).models["m"]


@pytest.mark.parametrize(
    "names",
    [
        "A B C",
        "A1 A2 A10 B1",
        "1 2 10",
        "A+ A A- B+",
        "AAA AA+ AA A- BBB BB+ B CCC D",
        "Aaa Aa1 A3 Baa2 Ba1 B1 Caa1 Ca C",
        "AA A B C D E HR",
        "R1 R2 R10",
        "1a 1b 2a",
        "1-Strong 2-Good 3-Weak",
        "Grade_A Grade_B",
    ],
)
def test_grades_are_put_in_the_order_of_their_names(names):
    placed, others = in_order(names.split()[::-1])
    assert [*placed, *others] == names.split()


@pytest.mark.slow
def test_init_fits_a_master_scale_on_the_reference_and_the_ledger_follows_it(project):
    loans, reference = book(800).drop(columns="points"), book(8000, 1).drop(columns=["points", "id", "scored_at"])
    reference.loc[reference.grade == "A", "default"] = 0
    loans.loc[0, "grade"], loans.loc[1, "grade"] = "E", " b"
    files = [
        saved(project, "s.csv", loans.drop(columns="default")),
        saved(project, "l.csv", loans[["id", "default"]]),
        saved(project, "past.csv", reference),
    ]
    out, model = proposed(project, *files)
    scale = {grade.upper(): pd for grade, pd in model.reading("scores").grades.items()}
    assert (list(scale), sorted(scale.values()), scale["A"] > 0) == (list("ABCDE"), list(scale.values()), True)
    assert scale["D"] == pytest.approx(reference[reference.grade == "D"].default.mean(), rel=0.05)
    assert ("reference's 8,000 loans" in out, "other grades: A, E" in out, model.segments) == (True, True, ("grade",))
    assert "wrong" not in project.attempt("replay", "--scores", files[0], "--labels", files[1]).err
    stored = {int(row["id"]): row["pd"] for row in project.rows("SELECT id, pd FROM loans")}
    assert stored == loans.grade.str.strip().str.upper().map(scale).to_dict()


@pytest.mark.slow
def test_init_fits_points_on_the_earliest_loans_and_not_on_later_drift(project):
    loans = book(12_000).drop(columns="grade")
    loans.loc[(loans.scored_at > "2020-04") & (loans.id % 5 == 0), "default"] = 1
    _, model = proposed(project, saved(project, "loans.csv", loans))
    scale = model.reading("scores").scale
    # About 320 defaults give a standard error of 6% in the level and 8% in the slope.
    assert (pd_at(scale, 600), scale.points_to_double) == pytest.approx((1 / 21, 30), rel=0.25)
    assert "observed_at" not in model.reading("labels").fields


def test_defaults_of_immature_loans_and_those_past_the_horizon_are_left_out_of_the_fit(project):
    loans = book(800).drop(columns="points")
    dates = pd.to_datetime(loans.scored_at) + pd.to_timedelta(np.where(loans.id % 2, 20, 100), "D")
    events = loans.assign(defaulted_at=dates).query("default == 1 and defaulted_at < '2020-08-02'")
    files = (
        saved(project, "s.csv", loans.drop(columns="default")),
        saved(project, "l.csv", events[["id", "defaulted_at"]]),
    )
    out, _ = proposed(project, "--horizon", "70d", *files)
    counted = loans.query("scored_at <= '2020-05'")
    assert f"matured 500 loans, of which {counted.default[counted.id % 2 == 1].sum()} defaulted" in out


def test_without_labels_the_scale_is_left_to_fill_in(project):
    out, model = proposed(project, "--force", saved(project, "s.csv", book(80)[["id", "scored_at", "grade"]]))
    assert ("there are no labels" in out, model.has_scale) == (True, False)
    assert '# pd_scale = { grades = { A = "?", B = "?"' in project.config.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("reference", ["reference.csv", None])
def test_a_wrong_scale_is_named_by_check_replay_and_the_daemon_and_is_no_drift(project, reference):
    loans = saved(project, "loans.csv", book())
    saved(project, "reference.csv", book(1600, 1))
    settings = {"horizon": "30d", "period": "month", "segments": ["grade"]} | (
        {"reference": reference} if reference else {}
    )
    project.configure(**settings, input={"pd_scale": {"grades": {grade: pd / 20 for grade, pd in TRUE.items()}}})
    assert "The PD scale looks wrong" in project.run("check", "--loans", loans)
    assert "The PD scale looks wrong" in project.attempt("replay", "--loans", loans, "--as-of", "2021-01-01").err
    with open_database(load_config(project.config)) as database:
        watch_input(database, "m")
        assert [alert["signal"] for alert in project.alerts()] == ["wrong_scale"]

        project.configure(**settings, input={"pd_scale": {"grades": TRUE}}).run("reset", "--feed", "scores", "--yes")
        assert "looks wrong" not in project.attempt("replay", "--scores", loans, "--as-of", "2021-01-01").err
        watch_input(database, "m")
    assert project.rows("SELECT state FROM alerts WHERE signal = 'wrong_scale'") in ([], [{"state": "resolved"}])


def test_drift_after_the_reference_is_not_called_a_wrong_scale(project):
    loans = book()
    loans.loc[(loans.scored_at > "2020-02") & (loans.id % 2 == 0), "default"] = 1
    project.configure(horizon="30d", period="month", input={"pd_scale": {"grades": TRUE}})
    assert "looks wrong" not in project.run("check", "--loans", saved(project, "loans.csv", loans))


def test_the_routes_and_the_client_take_a_grade(project):
    saved(project, "reference.csv", book(1600))
    scale = {"grades": TRUE | {"X": 0.99}}
    project.configure(horizon="30d", reference="reference.csv", input={"pd_scale": scale}).replay()
    with project.serving() as http, Client(str(http.base_url), "m") as client:

        def post(**applicant):
            return http.post("/api/v1/models/m/sets", json=applicant)

        assert client.wait_until_ready(30)
        for grade, chance in scale["grades"].items():
            assert post(grade=grade).json() == post(pd=chance).json()
            assert client.predict({"grade": grade.lower()}).set == client.predict(chance).set
        assert (client.predict("A").route, client.predict("X").route) == ("approve", "decline")
        assert (client.predict("Z").set, "no known grade" in post(grade="Z").text) == ([0, 1], True)
        assert post(grade="A", pd=0.1).is_client_error
        with pytest.raises(UsageError, match="give the pd"):
            client.predict({"points": 600})


@pytest.mark.parametrize(
    ("column", "values", "best"),
    [
        ("Risk Rating", (10, 9, 2, 1), "10"),
        ("score", ("A", "B", "C", "D"), "A"),
        ("risk_class", ("Prime", "Near prime", "Subprime", "Deep"), "Prime"),
        ("score", (90, 60, 40, 10), None),
        ("risk_score", (120, 300, 500, 900), None),
    ],
)
def test_grades_and_points_are_recognised_in_other_forms(project, column, values, best):
    loans = book(960).drop(columns="points")
    loans[column] = loans.pop("grade").map(dict(zip(TRUE, values, strict=True)))
    loans = pd.concat([loans.astype(str), pd.DataFrame({"id": ["Total"], "default": [loans.default.sum()]})])
    scale = proposed(project, saved(project, "loans.csv", loans))[1].reading("scores").scale
    pds = [scale.grades[str(value)] if best else pd_at(scale, value) for value in values]
    assert (pds, next(iter(sorted(scale.grades, key=scale.grades.get)), None)) == (sorted(set(pds)), best)


def test_a_master_scale_is_fitted_on_topics_and_reads_them(project, kafka, new_topic):
    loans, topics = book(400), (new_topic(), new_topic())
    for topic, columns in zip(topics, (["id", "scored_at", "grade"], ["id", "default"]), strict=True):
        produce(kafka, topic, [json.dumps(row).encode() for row in loans[columns].to_dict("records")])
    _, model = proposed(project, "--kafka", kafka, "--scores-topic", topics[0], "--labels-topic", topics[1])
    assert loans.grade.map(model.reading("scores").grades).sum() == pytest.approx(loans.default.sum(), rel=0.01)
    assert "unusable" not in project.run("check")

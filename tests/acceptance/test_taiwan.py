"""The published figures for the Taiwan credit card data (Yeh, 2009)."""

import numpy as np
import pytest

from tests.support.datasets.public import dataset, read_csv


@pytest.fixture(scope="module")
def taiwan(new_module_project):
    folder = dataset("taiwan")
    settings = {"horizon": "30d", "grace": "0d", "segments": ["education"], "min_reference": 50}
    project = new_module_project().configure(reference=folder / "reference.csv", **settings)
    project.replay(folder / "scores.csv", folder / "labels.csv")
    return project


def test_the_frozen_threshold_and_its_coverage(taiwan):
    first = taiwan.value("SELECT threshold FROM thresholds WHERE segment = 'all' ORDER BY valid_from")
    assert first == pytest.approx(0.738549, abs=5e-7)
    query = "SELECT segment, round(sum(n * reference_coverage)) AS covered, sum(n) AS n FROM coverage GROUP BY 1"
    assert {row["segment"]: (row["covered"], row["n"]) for row in taiwan.rows(query)} == {
        "all": (8065, 9000),
        "education=1": (2887, 3174),
        "education=2": (3787, 4241),
        "education=3": (1296, 1450),
        "education=4": (107, 135),
    }
    assert taiwan.value("SELECT sum(defaults) FROM coverage WHERE segment = 'all'") == 1991


def test_the_path_of_aci(taiwan):
    rows = taiwan.rows("SELECT * FROM coverage WHERE segment = 'all' ORDER BY cohort_start")
    assert 1 - sum(row["n"] * row["aci_coverage"] for row in rows) / 9000 == pytest.approx(0.099, abs=0.0005)
    assert all(0.05 <= row["alpha_t"] <= 0.16 for row in rows)
    # Between cohort ends, plain ACI on these files reaches the same extremes.
    extremes = min(row["alpha_min"] for row in rows), max(row["alpha_max"] for row in rows)
    assert extremes == pytest.approx((0.0475, 0.164))
    assert rows[-1]["alpha_t"] == pytest.approx(0.145, abs=0.005)


@pytest.mark.slow
def test_the_frozen_threshold_gives_the_published_mean_set_size(project):
    folder = dataset("taiwan")
    project.configure(reference=folder / "reference.csv", horizon="30d").replay()
    applicants = [{"pd": float(row["pd"])} for row in read_csv(folder / "scores.csv")]
    with project.serving() as site:
        found = site.post("/api/v1/models/m/sets/batch", json={"applicants": applicants}).json()["predictions"]
    sizes = [len(one["set"]) for one in found]
    assert (np.mean(sizes), min(sizes)) == (pytest.approx(1.219222, abs=5e-7), 1)

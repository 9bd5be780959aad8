"""The figures of Lending Club's loans of 2010 and 2011."""

import json

import pytest

from tests.support.datasets.public import dataset, lending_club_settings

pytestmark = pytest.mark.slow  # each test loads the whole book


def test_the_book_has_its_known_figures(project):
    folder = dataset("lendingclub")
    project.configure(**lending_club_settings()).replay(folder / "scores.csv", folder / "labels.csv", "2013-03-01")
    totals = "SELECT sum(n) n, sum(defaults) d, round(sum(expected_defaults)) e FROM coverage WHERE segment = 'all'"
    assert project.rows(totals) == [{"n": 34_258, "d": 971, "e": 1412}]
    query = "SELECT to_char(period_start, 'YYYY-MM') m, psi FROM stability WHERE (segment, variable) = ('all', 'pd')"
    psi = {row["m"]: row["psi"] for row in project.rows(query)}
    assert max(value for month, value in psi.items() if month < "2011-09") < 0.16
    assert [psi["2011-09"], psi["2011-10"]] == pytest.approx([0.2, 0.2], abs=0.03)
    first = project.value("SELECT min(fired_at) FROM alerts WHERE (signal, segment, variable) = ('psi', 'all', 'term')")
    assert first.isoformat() == "2010-06-01T00:00:00+00:00"
    diagnosis = json.loads(project.run("diagnose", "--from", "2010-05-01", "--to", "2010-09-01", "--format", "json"))
    assert diagnosis["drivers"][0]["feature"] == "term"


@pytest.mark.parametrize(("per_label", "expected"), [(False, [0, 0.937, 0.065]), (True, [0.880, 0.907, 0.609])])
def test_only_a_threshold_for_each_label_covers_its_defaulters(project, per_label, expected):
    folder = dataset("lendingclub")
    project.configure(**lending_club_settings() | {"segments": [], "features": [], "per_label": per_label})
    project.replay(folder / "scores.csv", folder / "labels.csv", "2013-03-01")
    query = """
        SELECT ARRAY[sum(defaults * default_coverage) / sum(defaults),
            sum((n - defaults) * good_coverage) / sum(n - defaults), sum(n * review_share) / sum(n)] FROM coverage
    """
    assert project.value(query) == pytest.approx(expected, abs=5e-4)

"""A field that was not recorded is not missing: adding one raises no alert, and a real break in it still does."""

import contextlib

import numpy as np
import pytest

from tests.support.books import on, score
from tests.support.releases import ReleasedProject

BASE = {"horizon": "365d", "min_reference": 200, "stability_window": "3d"}
WIDER = BASE | {"features": ["income", "purpose"], "segments": ["region"], "protected": ["gender"]}


def applicants(days, missing=0.2, count=150):
    for day in days:
        random = np.random.default_rng(day)
        for number in range(count):
            fields = {
                "income": None if random.random() < missing else round(random.lognormal(10, 0.4), -2),
                "purpose": None if random.random() < 0.3 else str(random.choice(["car", "home"])),
                "region": None if random.random() < 0.1 else str(random.choice(["north", "south"])),
                "gender": str(random.choice(["f", "m"])),
            }
            yield score(f"{day}-{number}", day + number / count, round(random.uniform(0.01, 0.2), 4), **fields)


def load(project, settings, days, **options):
    project.configure(**settings).replay(list(applicants(days, **options)))


def with_reference(project, settings):
    project.write("reference.jsonl", [one | {"default": one["pd"] > 0.18} for one in applicants(range(900, 910))])
    return settings | {"reference": "reference.jsonl"}


def psi(project, day):
    query = "SELECT psi FROM stability WHERE (segment, variable, period_start) = ('all', 'income', %s)"
    return project.value(query, on(day))


def alerts(project):
    return {(one["signal"], one["variable"]) for one in project.alerts() if one["segment"] == "all"}


@pytest.mark.slow
@pytest.mark.parametrize("has_file", [False, True])
def test_added_fields_raise_no_alert_until_they_break(project, has_file):
    base, wider = (with_reference(project, one) if has_file else one for one in (BASE, WIDER))
    load(project, base, range(8))
    project.replay(list(applicants([8]))[:70])  # the change comes in the middle of a period
    project.configure(**wider).replay(list(applicants(range(8, 18)))[70:])
    assert project.alerts() == []
    assert psi(project, 7) is None
    assert psi(project, 17) < 0.1
    unnamed = (
        "SELECT sum(n) FROM stability WHERE (segment, variable) = ('region=(missing)', 'pd') AND period_start < %s"
    )
    assert project.value(unnamed, on(8)) is None

    load(project, wider, range(18, 21), missing=0.9)
    assert alerts(project) == {("data_quality", "income"), ("psi", "income")}
    project.run("verify")


@pytest.mark.slow
def test_a_field_that_is_dropped_for_a_while_is_not_missing_then_and_can_be_filled_in(project, new_project):
    wider = with_reference(project, WIDER)
    load(project, wider, range(5))
    load(project, with_reference(project, BASE), range(4, 11))
    load(project, wider, range(11, 15))
    assert project.alerts() == []
    assert [psi(project, day) is None for day in (4, 10, 14)] == [False, True, False]
    shown = " ".join(project.run("diagnose", "--from", on(8), "--to", on(13)).split())
    assert "did not record them: gender, income, purpose, region" in shown

    clean = new_project()
    for each in (project, clean):
        load(each, with_reference(each, WIDER), range(15))
    assert project.figures() == clean.figures()


@pytest.mark.slow
def test_a_field_that_was_added_under_the_release_loses_its_false_alerts(new_project):
    project = new_project("template1")
    base, wider = with_reference(project, BASE), with_reference(project, WIDER)
    with contextlib.closing(ReleasedProject("3faec4d", project.folder, project.url)) as old:
        load(old, base, range(6))
        load(old, wider, range(6, 12))
        assert ("psi", "income") in alerts(old)
    load(project, wider, range(12, 15))
    assert project.alerts() == []

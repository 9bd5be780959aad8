"""Alerts are settled without reading the incidents that can no longer change."""

import numpy as np
import pytest

from coverwatch_storage.alerting import incidents
from tests.support.books import on, score

BROKEN = {"income": [range(2, 4), range(12, 14), range(21, 23), range(60, 62)], "age": [range(7, 70)]}


def week(number):
    values = [{"income": 10 + n % 7, "age": 30 + n % 9} for n in range(200)]
    missing = {name: None for name, spans in BROKEN.items() if any(number in span for span in spans)}
    return [score(f"{number}-{n}", 7 * number, **fields | missing) for n, fields in enumerate(values)]


def configured(project):
    project.write("reference.jsonl", [event | {"scored_at": None, "default": 0} for event in week(0) * 10])
    features = ["income", "age"]
    return project.configure(
        horizon="14d", period="week", features=features, stability_window="7d", reference="reference.jsonl"
    )


def weeks(first, last):
    return [event for number in range(first, last) for event in week(number)]


@pytest.mark.slow
def test_old_incidents_are_not_regrouped_even_while_another_stays_open(project, monkeypatch):
    configured(project).replay(weeks(0, 60), (), on(7 * 60))
    regrouped, group = [], incidents.group_into_incidents

    def recording(episodes, settings):
        regrouped.append(group(episodes, settings))
        return regrouped[-1]

    monkeypatch.setattr(incidents, "group_into_incidents", recording)
    project.replay(weeks(60, 62), (), on(7 * 62))
    assert [incident.variables for incident in regrouped[-1] if incident.variables] == [["age"], ["income"]]
    project.run("verify")
    assert len(regrouped[-1]) == project.value("SELECT count(*) FROM incidents") >= 5


@pytest.mark.slow
def test_settling_step_by_step_with_late_events_gives_the_incidents_of_one_replay(new_project):
    whole, stepped, random = configured(new_project()), configured(new_project()), np.random.default_rng(0)
    whole.replay(weeks(0, 75), (), on(7 * 75))
    late, ends = week(2) + week(21), [*sorted(random.choice(np.arange(24, 70), 7, replace=False).tolist()), 75]
    with stepped.stepping() as step:
        for first, last in zip([0, *ends], ends, strict=False):
            step([event for event in weeks(first, last) if event not in late], (), on(7 * last))
    stepped.run("verify")
    assert stepped.incidents() != whole.incidents()
    for events in (week(21), week(2)):
        stepped.replay(events)
        stepped.run("verify")
    assert (stepped.incidents(), stepped.alerts()) == (whole.incidents(), whole.alerts())

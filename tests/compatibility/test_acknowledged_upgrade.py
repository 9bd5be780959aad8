"""A problem that was acknowledged alert by alert stays acknowledged when a new release finds more alerts on it."""

from contextlib import closing

import pytest

from tests.streaming.delivery.test_incidents import applicants
from tests.support.books import on
from tests.support.releases import RELEASES, ReleasedProject


@pytest.mark.slow
def test_the_first_releases_acknowledgements_cover_the_alerts_that_join_and_nothing_is_sent(new_project, receiver):
    project = new_project("template1")
    project.write("reference.jsonl", [event | {"scored_at": None, "default": 0} for event in applicants(0) * 5])
    project.configure(horizon="365d", features=["income", "age"], stability_window="1d", reference="reference.jsonl")
    with closing(ReleasedProject(next(iter(RELEASES)), project.folder, project.url)) as old:
        old.run("subscriptions", "add", receiver.url)
        old.replay(
            [event for day in range(4) for event in applicants(day, income=100 * (day > 1))], (), on(4), "--notify"
        )
        known = [row["id"] for row in project.rows("SELECT id FROM alerts")]
        old.run("acknowledge", *known)
    sent = len(receiver.messages())
    project.replay(applicants(4, income=100), (), on(5), "--notify")
    alerts = project.rows("SELECT id, state FROM alerts")
    assert {alert["id"] for alert in alerts} > set(known)
    assert {alert["state"] for alert in alerts} == {"acknowledged"}
    assert project.rows("SELECT id, state FROM incidents") == [{"id": 1, "state": "acknowledged"}]
    assert len(receiver.messages()) == sent == 1

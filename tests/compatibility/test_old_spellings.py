"""The first release stored amounts, infinity and SAS's missing values as text. Reading them as numbers is no drift."""

import contextlib

import pytest

from tests.support.books import on
from tests.support.releases import ReleasedProject
from tests.support.spelled_book import SETTINGS, book, spelled

pytestmark = pytest.mark.slow  # the release's own code writes the database

UPGRADE_DAY, TRIPLED_DAY, WEEKS = 94, 136, 25
OLD_FORMS = {"pd": 1, "amount": 2, "ratio": 3, "owner": 1}
FROM_FILE, FROM_LEDGER = {"reference": "reference.jsonl"}, {"reference": {"until": "2021-02-01"}}
MODELS = {
    "m": FROM_FILE,
    "pruned": FROM_FILE | {"retention": "30d"},
    "learned": FROM_LEDGER | {"retention": "30d"},
    "unnamed": {"retention": "30d"},
}


def configure(project):
    project.write("reference.jsonl", spelled(book(WEEKS)["reference"], OLD_FORMS))
    models = {name: SETTINGS | own for name, own in MODELS.items()}
    return project.configure(**models.pop("m"), others=models)


def load(project, start, end, forms, factor=1):
    files = []
    for feed, field in (("scores", "scored_at"), ("labels", "observed_at")):
        rows = [row for row in book(WEEKS)[feed] if on(start)[:10] <= str(row[field].date()) < on(end)[:10]]
        rows = [row | {"amount": factor * row["amount"]} if "amount" in row else row for row in rows]
        files += [f"--{feed}", project.write(f"{feed}.jsonl", spelled(rows, forms))]
    for model in MODELS:
        project.run("replay", "--model", model, *files, "--as-of", on(end))


def test_the_upgrade_raises_no_alert_and_then_sees_the_amounts(new_project):
    project = new_project("template1")
    with contextlib.closing(ReleasedProject("3faec4d", project.folder, project.url)) as old:
        load(configure(old), 0, UPGRADE_DAY, OLD_FORMS)
    assert project.value("SELECT bool_and(fields ->> 'amount' LIKE 'USD %') FROM loans")
    assert project.value("SELECT count(DISTINCT model) FROM loans WHERE id = 'L00300'") == 1  # retention has run
    assert project.rows("SELECT model, signal, variable FROM alerts") == []

    load(project, UPGRADE_DAY, UPGRADE_DAY + 21, OLD_FORMS)
    load(project, UPGRADE_DAY + 21, TRIPLED_DAY, {})
    assert project.rows("SELECT model, signal, variable, message FROM alerts") == []
    project.run("verify")

    load(project, TRIPLED_DAY, TRIPLED_DAY + 42, OLD_FORMS, factor=3)
    alerts = project.rows("SELECT DISTINCT model, variable FROM alerts WHERE signal = 'psi'")
    assert {(alert["model"], alert["variable"]) for alert in alerts} == {(model, "amount") for model in MODELS}

"""A book with amounts and versions, from its files to the views, incidents, pages and report."""

import shlex

import numpy as np
import pandas as pd
import pytest

from coverwatch.config.loader import load_config
from coverwatch.simulation.portfolio import Drift
from tests.support.books import day, on, score, simulated_book

SETTINGS = {"exposure": "amount", "version": "release"}
FLAWED = {0: None, 1: -50, 2: "12k"}


@pytest.fixture(scope="module")
def book():
    """From day 59, a Monday, version 1.10 scores the north, whose defaults then rise. Large loans default more."""
    found = simulated_book(days=140, loans_per_year=10_000, drifts=(Drift(59, 5, region=0, utilisation_shift=1.2),))
    bad, random = {one["id"] for one in found.labels if one["default"]}, np.random.default_rng(0)
    for number, one in enumerate(found.scores):
        amount = round(random.lognormal(9, 0.5) * (1.5 if one["id"] in bad else 1))
        is_new = one["region"] == "north" and one["scored_at"] >= on(59)[:10]
        release = "<b>stray" if number % 1000 == 7 else "1.10" if is_new else "1.1"
        one |= {"amount": FLAWED.get(number % 100, amount), "release": release}
    return found


def frame(project):
    loans = pd.DataFrame(project.rows("SELECT *, fields ->> 'region' AS region FROM loans WHERE accepted"))
    amounts = pd.to_numeric(loans.fields.map(lambda fields: fields.get("amount")), errors="coerce")
    return loans.assign(amount=amounts.clip(lower=0).fillna(0))


@pytest.mark.slow
def test_views_incidents_pages_and_report(project, book):
    book.configure(project, **SETTINGS)
    said = project.attempt("replay", "--scores", project.write("s", book.scores), "--as-of", on(1)).err
    assert all(words in " ".join(said.split()) for words in ("missing in", "negative in", "12k"))
    project.replay(labels=book.labels, as_of=on(140))

    loans = frame(project)
    rows = project.rows("SELECT * FROM exposures WHERE segment = 'region=north' AND n > 0")
    assert len(rows) > 10
    for row in rows:
        week = (loans.scored_at - row["period_start"]).dt.days.between(0, 6)
        own = loans[week & (loans.region == "north")]
        assert row["exposure"] == own.amount.sum()
        assert row["missing"] + row["negative"] + row["unreadable"] == (own.amount == 0).sum()
        assert row["weighted_pd"] == pytest.approx(np.average(own.pd, weights=own.amount))
        assert row["weighted_default_rate"] == pytest.approx(np.average(own.outcome, weights=own.amount))

    changes = project.rows("SELECT segment, version, began_at, completed_at FROM version_changes ORDER BY 1")
    assert [tuple(change.values()) for change in changes] == [
        ("all", "1.10", day(59), None),
        ("region=north", "1.10", day(59), day(59)),
    ]
    incident = project.rows("SELECT * FROM incidents WHERE excess_exposure > 0")[0]
    assert "more than expected." in incident["summary"]
    assert "version 1.10 replaced 1.1 on 2021-03-01" in incident["summary"]
    assert incident["summary"].endswith(incident["rebaseline_command"])
    with project.serving() as client:
        assert client.get(f"/api/v1/incidents/{incident['id']}").json()["exposure"] == incident["exposure"]
        assert "Version 1.10" in client.get(f"/incidents/{incident['id']}").text
        page = client.get("/models/m/segment", params={"name": "region=north"}).text
    assert all(words in page for words in ("Version 1.10", "weighted by exposure", "is not a number for"))
    project.run("report", "--month", "2021-04", "--out", project.folder / "report.html")
    report = (project.folder / "report.html").read_text()
    assert all(words in report for words in ("Version 1.10 begins", "Weighted default rate", "&lt;b&gt;stray"))

    project.run(*shlex.split(incident["rebaseline_command"])[1:])
    assert project.value("SELECT max(valid_from) FROM reference_history") == day(59)
    project.run("verify")


@pytest.mark.slow
def test_an_incident_has_its_exposure_before_any_of_its_loans_has_matured(project, book):
    book.configure(project, exposure="amount", features=[]).replay(book.scores, book.labels, on(94))
    query = """
        SELECT i.*, a.signal,
            (SELECT max(at) FROM coverwatch.alert_changes c WHERE (c.signal, c.segment) = (a.signal, a.segment)) AS at
        FROM incidents i JOIN alerts a ON a.id = i.lead_alert_id WHERE i.cause = 'outcomes'
    """
    (incident,) = project.rows(query)
    assert (incident["signal"], incident["segment"]) == ("early_defaults", "region=north")
    loans = frame(project).query("region == 'north'")
    own = loans[(loans.scored_at >= incident["onset_at"]) & (loans.scored_at < incident["at"])]
    assert (incident["loans"], incident["exposure"]) == (len(own), own.amount.sum())
    bad = own[own.default_reported_at < incident["at"]]
    expected = (len(bad) - incident["excess_defaults"]) * np.average(own.amount, weights=own.pd)
    assert incident["excess_exposure"] == pytest.approx(bad.amount.sum() - expected)


@pytest.mark.slow
def test_late_events_and_retention_give_the_figures_of_one_replay(new_project, book):
    whole, kept = book.configure(new_project(), **SETTINGS), book.configure(new_project(), **SETTINGS, retention="40d")
    whole.replay(book.scores, book.labels, on(190))
    kept.replay(book.scores[:-300], book.labels[:-300], on(140))
    kept.replay(book.scores[-300:], book.labels[-300:], on(190))
    assert kept.value("SELECT pruned_before FROM models") > day(59)
    assert (kept.figures(), kept.incidents()) == (whole.figures(), whole.incidents())
    kept.run("verify")


@pytest.mark.parametrize("both_score_each_loan", [False, True])
def test_init_proposes_both_unless_the_versions_are_rivals(project, both_score_each_loan):
    rows = [
        score(f"loan{i // (1 + both_score_each_loan)}", i // 10, 0.01 + i / 1000, modelVersion=f"v{i % 2}", EAD=100 + i)
        for i in range(100)
    ]
    project.run("init", "--scores", project.write("scores.jsonl", rows))
    (settings,) = load_config(project.config).models.values()
    assert (settings.exposure, settings.version) == ("ead", None if both_score_each_loan else "model_version")
    assert bool(settings.reading("scores").where) == both_score_each_loan
    assert "model_version" not in settings.describing_fields


@pytest.mark.slow
def test_matured_loans_give_the_excess_where_defaults_are_undated(project, book):
    labels = [{"id": one["id"], "default": one["default"]} for one in book.labels]
    book.configure(project, exposure="amount", features=[]).replay(book.scores, labels, on(140))
    (incident,) = project.rows("SELECT * FROM incidents WHERE excess_defaults > 0")
    loans = frame(project).query("region == 'north'")
    own = loans[loans.scored_at >= incident["onset_at"]].sort_values("scored_at").head(incident["loans"])
    expected = (own.outcome.sum() - incident["excess_defaults"]) * np.average(own.amount, weights=own.pd)
    assert incident["exposure"] == own.amount.sum()
    assert incident["excess_exposure"] == pytest.approx((own.outcome * own.amount).sum() - expected, rel=1e-4)

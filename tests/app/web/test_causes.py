"""Effects, weak spots and characteristics in the views and on the pages, beside the ledger."""

import html
import io
import json
import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from coverwatch.simulation.events import label_events, reference_events, score_events
from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book, simulate_reference
from coverwatch_monitor.data.loans import encode_column
from tests.support.books import day, on
from tests.support.outcome_failures import new_loans, raised

BOOK = Scenario(
    days=300,
    loans_per_year=15_000,
    reference_rows=6000,
    regions=1,
    default_rate=0.1,
    declined_share=0.1,
    horizon_days=90,
    first_default_day=10,
    drifts=(Drift(181, 1, utilisation_shift=0.5),),
)
ODD_NAME, ODD_VALUE = 'shop\'s "kind"', "O'Neil & <Sons> 100%"
FIELDS = ("utilisation", "income", ODD_NAME)
SETTINGS = {"horizon": "90d", "grace": "0d", "features": list(FIELDS), "reference": "reference.jsonl", "period": "week"}


def with_shops(loans):
    shops = encode_column([ODD_VALUE, "b", "c", "d"], loans.texts)[(loans.draw * 4).astype(int)]
    return replace(loans, fields=loans.fields | {ODD_NAME: shops})


def is_weak(scenario, loans):
    return (loans.draw < 0.25) & (loans.fields["income"] > np.quantile(loans.fields["income"], 0.8))


def replayed(project, loans, change_labels=lambda labels: labels):
    project.write(
        "reference.jsonl", list(reference_events(with_shops(simulate_reference(BOOK)), FIELDS, BOOK.horizon_days))
    )
    labels = change_labels(list(label_events(loans, BOOK.horizon_days)))
    project.configure(**SETTINGS).replay(list(score_events(loans, FIELDS)), labels, on(BOOK.days))
    return project


@pytest.fixture(scope="module")
def book(new_module_project):
    """One shop's richer applicants go bad in February, and from July all loans do."""
    outcomes = raised(BOOK, Outcomes(), 8, 45, is_weak)
    project = replayed(new_module_project(), new_loans(2)(BOOK, with_shops(simulate_book(BOOK)), 181, outcomes))
    with project.serving() as client:
        yield project, client


def test_a_weak_spots_query_lists_the_loans_and_the_defaults_that_its_incident_counts(book):
    project, client = book
    (incident,) = project.rows("SELECT * FROM incidents WHERE condition IS NOT NULL")
    assert incident["variables"] == ["income", ODD_NAME]
    assert f"{ODD_NAME} = {ODD_VALUE}" in incident["condition"]
    page = client.get(f"/incidents/{incident['id']}").text
    assert "<Sons>" not in page
    command = html.unescape(
        page.partition("List the group&#39;s loans")[2].partition("</textarea")[0].rpartition(">")[2]
    )
    loans = pd.read_csv(io.StringIO(project.run(*shlex.split(command)[1:])), parse_dates=["default_reported_at"])
    defaults = (loans.default_reported_at < incident["measured_at"]).sum()
    assert (len(loans), defaults) == (incident["loans"], incident["defaults"])
    diagnosis = json.loads(project.run("diagnose", "--incident", incident["id"], "--format", "json"))
    assert sorted(diagnosis["weak_spots"][0]["features"]) == incident["variables"]


def test_the_view_has_each_month_once_and_the_incident_and_the_chart_agree_with_it(book):
    project, client = book
    effects = pd.DataFrame(project.rows("SELECT * FROM default_effects WHERE segment = 'all'"))
    assert not effects.duplicated(["effect", "month_start"]).any()
    assert ((effects.low < effects.ratio) & (effects.ratio < effects.high)).all()
    ratio = effects.set_index(["effect", "month_start"]).ratio
    assert ratio["vintage", day(212)] / ratio["vintage", day(120)] == pytest.approx(1.7, rel=0.25)
    chart = pd.read_csv(io.StringIO(client.get("/models/m?download=is-it-the-lending-or-the-economy").text))
    assert chart["Lending: loans made in that month"].dropna().tolist() == pytest.approx(ratio["vintage"].tolist())
    rise = project.rows("SELECT * FROM incidents WHERE vintage_share > 0 ORDER BY excess_defaults DESC")[0]
    assert all(f" {rise[key]:.0%} " in rise["summary"] for key in ("vintage_share", "calendar_share"))
    assert "Is it the lending or the economy?" in client.get(f"/incidents/{rise['id']}").text


def test_a_projection_is_set_beside_the_rate_that_its_month_ended_with(book):
    project, client = book
    ended = project.rows("SELECT DISTINCT month_start, default_rate FROM projections WHERE default_rate IS NOT NULL")
    rates = project.rows(
        "SELECT date_trunc('month', date_trunc('week', scored_at)) AS month, avg(outcome)::float8 FROM loans GROUP BY 1"
    )
    rates = {row["month"]: row["avg"] for row in rates}
    assert len(ended) >= 6
    assert [row["default_rate"] for row in ended] == pytest.approx([rates[row["month_start"]] for row in ended])
    assert "past projections were typically out by" in client.get("/models/m").text


def test_characteristics_equal_the_ledgers_and_name_what_moved_the_pd(book):
    project, client = book
    found = pd.DataFrame(project.rows("SELECT * FROM characteristics"))
    loans = pd.DataFrame(project.rows("SELECT *, date_trunc('quarter', date_trunc('week', scored_at)) AS q FROM loans"))
    loans["bin"] = [fields[ODD_NAME] for fields in loans.fields]
    for row in found[found.variable == ODD_NAME].itertuples():
        own = loans[(loans.q == row.quarter_start) & (loans.bin == row.bin) & loans.accepted]
        own = own[own.scored_at < row.measured_at]
        assert (row.n, row.mean_pd) == (len(own), pytest.approx(own.pd.mean()))
        assert row.defaults == (own.default_reported_at < row.measured_at).sum()
        assert not row.is_matured or row.expected_defaults == pytest.approx(own.pd.sum())
    assert found.groupby(["variable", "quarter_start"]).share.sum().to_numpy() == pytest.approx(1)
    assert set(found.is_matured) == {True, False}
    shift = found[found.quarter_start == day(181)].groupby("variable").pd_shift.sum()
    usual = project.value("SELECT avg(pd) FROM reference_loans")
    assert shift["pd"] == pytest.approx(loans.pd[loans.q == day(181)].mean() - usual)
    assert shift["utilisation"] == pytest.approx(shift["pd"], rel=0.2)
    assert "Share of applicants by utilisation" in client.get("/models/m/characteristics").text
    assert "&lt;Sons&gt;" in client.get("/models/m/characteristics", params={"variable": ODD_NAME}).text
    assert client.get("/models/m/characteristics?variable=age").status_code == 404
    assert "all match" in project.run("verify")


def test_an_estimate_is_not_drawn_beside_measurements_that_contradict_it(project):
    loans = with_shops(simulate_book(replace(BOOK, days=280)))
    with replayed(project, replace(loans, pd=np.random.default_rng(0).permutation(loans.pd))).serving() as client:
        assert "Estimated" not in client.get("/models/m?download=gini").text
        assert "Estimated, if the PDs hold" not in client.get("/models/m").text


def test_undated_defaults_never_read_as_none(project):
    def undated_until_august(labels):
        old = {event["id"] for event in score_events(loans, ()) if event["scored_at"] < on(230)}
        return [{"id": one["id"], "default": one["default"]} if one["id"] in old else one for one in labels]

    loans = with_shops(simulate_book(BOOK))
    with replayed(project, loans, undated_until_august).serving() as client:
        page = client.get("/models/m").text
    rate = project.value(
        "SELECT avg(outcome)::float8 FROM loans WHERE date_trunc('week', scored_at) BETWEEN %s AND %s", day(59), day(89)
    )
    assert f"Ended at {rate:.1%} (undated)" in page
    assert "Not known: its undated defaults count at maturity" in page
    assert "at 0.0%" not in page
    assert project.rows("SELECT bin FROM characteristics WHERE defaults = 0 AND n > 200") == []

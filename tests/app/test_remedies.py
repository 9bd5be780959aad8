"""From an incident to a proved fix, through the commands, the routes, the pages and the Python API."""

import csv
import html
import io
import json
import shlex
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from coverwatch import Client, Monitor
from coverwatch.simulation.events import label_events, reference_events, score_events
from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Scenario, simulate_book, simulate_reference
from tests.app.test_accepting import configure, days
from tests.support.books import day, on, score
from tests.support.outcome_failures import lost_ranking, new_loans

BOOK = Scenario(
    seed=3,
    days=280,
    loans_per_year=14_000,
    reference_rows=8000,
    regions=2,
    default_rate=0.12,
    declined_share=0.1,
    horizon_days=60,
    first_default_day=5,
    start=day(0),
)
ONSET, DECIDED = 42, 105
FIELDS = ("region", "income")
MONEY = {"exposure": "income", "loss_given_default": 0.4}
SETTINGS = {"horizon": "60d", "grace": "0d", "period": "week", "segments": ["region"], "reference": "reference.jsonl"}
ADD = ("adjustments", "add", "--model", "m", "--reason", "<b>Why</b>")
SECRETS = {name: f"{name}-{'x' * 20}" for name in ("ann", "bob", "cy")}


def alerted(project, strike, **settings):
    """Replay a book until its incident is open. The later events wait in the ledger."""
    book = replace(BOOK, days=settings.pop("days", BOOK.days))
    loans = strike(book, simulate_book(book), ONSET, Outcomes())
    project.write("reference.jsonl", list(reference_events(simulate_reference(book), FIELDS, book.horizon_days)))
    labels = [label | {"loss": 100 if label["default"] else ""} for label in label_events(loans, book.horizon_days)]
    project.configure(**SETTINGS | settings).replay(list(score_events(loans, FIELDS)), labels, on(DECIDED))
    return project.value("SELECT min(id) FROM incidents WHERE cause = 'outcomes' AND resolved_at IS NULL")


def remedy(project, number):
    return json.loads(project.run("remedy", "--incident", number, "--format", "json"))


@pytest.mark.slow
def test_a_rise_is_sized_in_money_adjusted_and_proved(project):
    number = alerted(project, new_loans(2), **MONEY, thresholds_follow="applicants")
    (incident,) = project.rows("SELECT * FROM incidents WHERE id = %s", number)
    assert incident["excess_loss"] == pytest.approx(0.4 * incident["excess_exposure"])
    monthly = project.value("SELECT expected_loss FROM losses WHERE month_start = %s", day(59))
    assert 0.5 * monthly < incident["monthly_excess_loss"] < monthly
    assert "each further month" in incident["summary"]

    found = remedy(project, number)
    assert (found["action"], found["segment"], found["slope"]) == ("recalibrate", "all", 1)
    # The interval is about 25% each way, which is 1.645 standard errors.
    assert found["low"] < found["odds_ratio"] < found["high"] < 1.7 * found["low"]
    assert found["odds_ratio"] == pytest.approx(2, rel=0.3)
    today, *tighter = found["cutoffs"]
    assert today["approval_rate"] == pytest.approx(0.9, abs=0.02)
    assert all(row["loss"] < today["loss"] and row["default_rate"] < today["default_rate"] for row in tighter)
    assert "Nothing is known of declined applicants" in project.run("remedy", "--incident", number)
    with Monitor(project.config) as monitor:
        assert monitor.remedy(number).odds_ratio == found["odds_ratio"]
    with project.serving() as web:
        assert web.get(f"/api/v1/incidents/{number}/remedy").json() == found
        assert found["summary"] in html.unescape(web.get(f"/incidents/{number}").text)
        assert "Real loss" in web.get("/models/m").text

    before = project.figures()
    project.run(*shlex.split(found["command"])[1:])
    assert project.figures() == before
    project.replay((), (), on(DECIDED + 14))
    assert "There should be enough to tell by" in project.run("incidents", number)
    project.replay((), (), on(BOOK.days))
    assert project.value("SELECT resolution FROM incidents WHERE id = %s", number) == "fixed"
    assert "so the fix is proved" in project.run("incidents", number)
    project.run("verify")

    (proof,) = project.rows("SELECT * FROM proofs WHERE segment = 'all' ORDER BY measured_at DESC LIMIT 1")
    query = """
        SELECT count(*) AS n, count(*) FILTER (WHERE default_reported_at < %s) AS defaults FROM loans
        WHERE accepted AND scored_at >= %s AND scored_at < %s
    """
    recounted = project.rows(query, proof["measured_at"], proof["since"], proof["measured_at"])
    assert recounted == [{"n": proof["n"], "defaults": proof["defaults"]}]
    query = """
        SELECT scored_at >= %s AS is_later, min(ratio) AS low, max(ratio) AS high
        FROM loans, LATERAL (SELECT adjusted_pd / (1 - adjusted_pd) / (pd / (1 - pd)) AS ratio) odds
        GROUP BY 1 ORDER BY 1
    """
    ratios = [(row["low"], row["high"]) for row in project.rows(query, day(DECIDED))]
    assert ratios == [(1, 1), pytest.approx((round(found["odds_ratio"], 2),) * 2)]
    (first, *_) = project.rows("SELECT * FROM losses ORDER BY month_start")
    assert (first["loss"], first["with_loss"], first["is_matured"]) == (
        100 * first["defaults"],
        first["defaults"],
        True,
    )


@pytest.mark.slow
def test_lost_ranking_cannot_be_recalibrated(project):
    found = remedy(project, alerted(project, lost_ranking(0), days=DECIDED))
    assert (found["action"], found["odds_ratio"], found["command"]) == ("rebuild", None, None)
    assert found["summary"].startswith("Recalibrating cannot help")


@pytest.mark.slow
def test_a_broken_field_lists_the_applicants_to_score_again(project):
    broken = days(2, 5, income=30)
    configure(project).replay(days(0, 2) + broken, (), on(5))
    listed = csv.DictReader(io.StringIO(project.run("remedy", "--incident", 1, "--format", "csv")))
    assert {row["id"] for row in listed} == {event["id"] for event in broken if event["income"] is None}
    assert remedy(project, 1)["odds_ratio"] is None


def test_an_adjustment_applies_forward_to_its_segment_and_what_is_absurd_is_refused(project):
    kinds = [("a", 36), ("a", 60.0), ("b", True), (None, 36)]
    scores = [score(f"{at}-{n}", at, 0.2, region=r, term=t) for at in range(0, 40, 3) for n, (r, t) in enumerate(kinds)]
    project.configure(horizon="365d", segments=["region", "term"]).replay(scores, (), on(10))
    project.run(*ADD, "--segment", "term=60", "--odds-ratio", 4, "--from", on(12), "--for", "6d")
    project.run(*ADD, "--segment", "term=true", "--odds-ratio", 2, "--from", on(15), "--for", "3d")
    project.run(*ADD, "--segment", "region=(missing)", "--odds-ratio", 0.5, "--from", on(18), "--for", "1y")
    refusals = {
        ("--odds-ratio", 200): "not plausible",
        ("--odds-ratio", "nan"): "not plausible",
        ("--odds-ratio", 1): "changes nothing",
        ("--from", on(9)): "in the past",
        ("--from", on(17)): "overlaps adjustment 1",
        ("--segment", "region=c"): "no loan in",
        ("--segment", "colour=red"): "no segment",
        ("--for", "0d"): "lasts for some time",
        ("--for", "soon"): "duration",
        ("--slope", 0.5): "needs a pivot",
        ("--reason", " "): "needs a reason",
    }
    for change, words in refusals.items():
        refused = project.attempt(*ADD, "--odds-ratio", 2, "--for", "1d", *change)
        assert (refused.status, words in refused.err) == (2, True), refused.err
    project.replay((), (), on(22))
    with Monitor(project.config) as monitor:
        served = [monitor.predict(0.2, {"region": region, "term": 60}).adjusted_pd for region in (None, "a")]
    assert served == [pytest.approx(1 / 9), 0.2]
    project.run("adjustments", "end", 3)
    project.replay((), (), on(40))
    changed = project.rows("SELECT id, adjusted_pd FROM loans WHERE adjusted_pd <> pd")
    expected = {"12-1": 0.5, "15-1": 0.5, "15-2": 1 / 3, "18-3": 1 / 9, "21-3": 1 / 9}
    assert {row["id"]: row["adjusted_pd"] for row in changed} == pytest.approx(expected)
    listed = json.loads(project.run("adjustments", "list", "--format", "json"))
    assert [row["state"] for row in listed] == ["expired", "expired", "ended"]
    assert "already ended" in project.attempt("adjustments", "end", 3).err
    project.run("verify")


def test_a_second_person_approves_and_the_client_serves_it_through_an_outage(project, tmp_path):
    tokens = {name: {"secret": secret, "role": "read" if name == "cy" else "admin"} for name, secret in SECRETS.items()}
    yesterday = (datetime.now(UTC) - timedelta(days=1)).isoformat()
    project.configure(horizon="365d", http={"tokens": tokens}).replay([score("a", 0) | {"scored_at": yesterday}])
    ann, bob, cy = ({"authorization": f"Bearer {secret}"} for secret in SECRETS.values())
    body = {"model": "m", "odds_ratio": 4, "duration": "30d", "reason": "<b>Why</b>"}
    daemon = project.start_daemon(command="serve")
    with (
        Client(daemon.url, "m", token=SECRETS["cy"], cache_file=tmp_path / "cache") as client,
        project.serving() as web,
    ):

        def served():
            assert client.refresh()
            return web.post("/api/v1/models/m/sets", json={"pd": 0.2}, headers=cy).json()["adjusted_pd"]

        assert web.post("/api/v1/adjustments", json=body, headers=cy).status_code == 403
        assert web.post("/api/v1/adjustments", json=body | {"start": yesterday}, headers=ann).status_code in (400, 422)
        assert web.post("/api/v1/adjustments", json=body, headers=ann).json()["state"] == "proposed"
        assert (served(), client.predict(0.2).adjusted_pd) == (0.2, 0.2)
        assert "needs a second person" in web.post("/api/v1/adjustments/1/approve", headers=ann).text
        page = web.get("/models/m/adjustments", headers=bob).text
        assert "Approve" in page
        assert "&lt;b&gt;Why" in page
        approved = web.post("/api/v1/adjustments/1/approve", headers=bob).json()
        assert (approved["state"], approved["owner"], approved["approved_by"]) == ("active", "ann", "bob")
        assert served() == pytest.approx(0.5)
    daemon.stop()
    with Client(daemon.url, "m", cache_file=tmp_path / "cache") as offline:
        assert offline.predict(0.2).adjusted_pd == pytest.approx(0.5)
    cache = (tmp_path / "cache").read_text()
    (tmp_path / "cache").write_text(cache.replace(json.loads(cache)[0]["adjustments"][0]["expires_at"], yesterday))
    with Client(daemon.url, "m", cache_file=tmp_path / "cache") as offline:
        assert offline.predict(0.2).adjusted_pd == 0.2


def test_a_loss_says_nothing_of_the_outcome_and_a_bad_one_costs_no_label_unless_losses_are_used(project):
    scores = [score(name, 0, amount=1000) for name in "abcd"]
    labels = [
        {"id": "a", "default": 1, "observed_at": on(5), "loss": "soon"},
        {"id": "b", "default": 1, "observed_at": on(5), "loss": 700},
        {"id": "b", "observed_at": on(9), "loss": "$650"},
        {"id": "c", "observed_at": on(9), "loss": 5},
    ]
    project.configure(horizon="30d").replay(scores, labels, on(10))
    found = [tuple(row.values()) for row in project.rows("SELECT outcome, loss FROM loans ORDER BY id")]
    assert found == [(1, None), (1, 650), (None, None), (None, None)]
    project.configure(horizon="30d", exposure="amount", loss_given_default=0.5).replay(
        (), [labels[0] | {"id": "d"}, labels[1]]
    )
    assert project.value("SELECT reason FROM rejected_events").startswith("loss")

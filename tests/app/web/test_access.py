"""Who may do what, over HTTP and in Postgres."""

import uuid
from collections import defaultdict
from contextlib import closing

import psycopg
import pytest
from fastapi import HTTPException

from coverwatch.web.access.throttle import Throttle
from coverwatch_storage.db.connection import Database
from coverwatch_storage.db.grants import LOAN_LEVEL_VIEWS, renew_grants
from coverwatch_streaming.delivery.destinations import is_allowed
from tests.support.books import label
from tests.support.servers.receiver import SECRET_PATH
from tests.support.shifts import applicants, configure

ADMIN, READER, SCORER = "admin-secret-0123456789", "reader-secret-0123456789", "scoring-secret-0123456789"
TOKENS = {"ana": {"secret": ADMIN, "role": "admin"}, "viewer": {"secret": READER}}
TOKENS["decisions"] = {"secret": SCORER, "role": "scoring"}
ACKNOWLEDGE = "/api/v1/alerts/1/acknowledge"


def bearer(secret):
    return {"authorization": f"Bearer {secret}"}


@pytest.fixture
def site(project, receiver):
    http = {"tokens": TOKENS, "allowed_destinations": [receiver.url.removesuffix(SECRET_PATH) + "/hooks"]}
    configure(project, http=http).replay(applicants(0))
    with project.serving() as client:
        yield client


@pytest.mark.slow
def test_every_route_needs_a_token_and_every_change_an_admin(site):
    open_to_all, tried = {"/healthz", "/readyz"}, 0
    for template, methods in site.get("/openapi.json").json()["paths"].items():
        path = template.format_map(defaultdict(lambda: 1, model="m", period="2021Q1", kind="html", suffix="html"))
        for method in methods if template not in open_to_all else ():
            changes = method != "get" and "/sets" not in template
            assert (
                site.request(method, path).status_code
                == site.request(method, path, headers=bearer("x")).status_code
                == 401
            )
            assert (site.request(method, path, headers=bearer(READER)).status_code == 403) == changes, (method, path)
            for_scoring = "/sets" in template or template.endswith("/thresholds")
            assert (site.request(method, path, headers=bearer(SCORER)).status_code != 403) == for_scoring, path
            tried += 1
    assert tried >= 18
    assert {site.get(path).status_code for path in open_to_all} == {200}
    assert site.post("/api/v1/models/m/sets", json={"pd": 0.1}, headers=bearer(SCORER)).json()["set"] == [0]
    assert {site.get(path, headers=bearer(SCORER)).status_code for path in ("/", "/alerts/1", "/reports")} == {403}
    assert site.post("/sign-in", data={"token": SCORER}).status_code == 403


def test_the_lifecycle_over_http_records_who_acted(site, project):
    site.headers.update(bearer(ADMIN))
    assert site.post(ACKNOWLEDGE, json={"note": "Looking"}).json()["acknowledged_by"] == "ana"
    silence = site.post("/api/v1/silences", json={"alert_id": 1, "duration": "1d", "reason": "Known"}).json()
    assert site.get("/api/v1/alerts", params={"state": "acknowledged"}).json()[0]["silenced_until"]
    assert site.delete(f"/api/v1/silences/{silence['id']}").status_code == 204
    done = project.rows("SELECT action FROM activity WHERE actor = 'ana' ORDER BY at")
    assert [row["action"] for row in done] == ["acknowledged", "silenced", "unsilenced"]
    assert site.post("/api/v1/alerts/9/acknowledge").status_code == 404
    for note in ('"a\\u0000"', '"\\ud800"', "7"):
        refused = site.post(ACKNOWLEDGE, content=f'{{"note": {note}}}', headers={"content-type": "application/json"})
        assert (refused.status_code, "note" in refused.json()["error"]) == (422, True)
    assert site.post(ACKNOWLEDGE, content=b" " * 9 * 2**20).status_code == 413


def test_a_browser_signs_in_and_other_sites_cannot_use_its_session(site, project):
    own = {"origin": str(site.base_url).rstrip("/")}
    assert site.post("/sign-in", data={"token": "wrong"}, headers=own).status_code == 401
    assert site.post("/sign-in", data={"token": ADMIN}, headers={"origin": "https://other.example"}).status_code == 403
    signed_in = site.post("/sign-in", data={"token": ADMIN, "next": "//other.example"}, headers=own)
    assert (signed_in.headers["location"], "HttpOnly" in signed_in.headers["set-cookie"]) == ("/", True)
    assert ADMIN not in signed_in.headers["set-cookie"]
    for foreign in (
        {"origin": "https://other.example"},
        {"origin": "null"},
        {**own, "sec-fetch-site": "same-site"},
        {},
    ):
        assert site.post(ACKNOWLEDGE, headers=foreign).status_code == 403
    assert site.post(ACKNOWLEDGE, headers=own).status_code == 200
    site.post("/sign-out", headers=own)
    assert site.get("/api/v1/alerts").status_code == 401


def test_a_session_holds_on_every_worker_until_it_is_signed_out_expires_or_its_token_changes(site, project):
    def sign_in():
        site.cookies.clear()
        return {"cookie": site.post("/sign-in", data={"token": ADMIN}).headers["set-cookie"].partition(";")[0]}

    def accepted(worker, *cookies):
        return [worker.get("/api/v1/alerts", headers=cookie).is_success for cookie in cookies]

    expired = sign_in()
    project.rows("UPDATE coverwatch.sessions SET expires_at = now()")
    assert accepted(site, expired, {"cookie": "coverwatch_session=a.b.c"}) == [False, False]
    first, second = sign_in(), sign_in()
    assert project.value("SELECT count(*) FROM coverwatch.sessions") == 2
    with project.serving() as other:
        assert accepted(other, first, second) == [True, True]
        site.post("/sign-out", headers=first)
        assert accepted(other, first, second) == [False, True]
    configure(project, http={"tokens": {"ana": {"secret": "changed-secret-0123456789", "role": "admin"}}})
    with project.serving() as restarted:
        assert accepted(restarted, second) == [False]


def test_wrong_tokens_are_logged_and_make_only_their_address_wait(site, caplog):
    def status(secret, address="192.0.2.1", path="/api/v1/models/m/thresholds"):
        return site.get(path, headers=bearer(secret) | {"x-forwarded-for": address}).status_code

    def sign_in(secret):
        return site.post("/sign-in", data={"token": secret}, headers={"x-forwarded-for": "192.0.2.1"})

    assert {status("outdated-token") for _ in range(12)} == {401}
    assert sign_in(READER).status_code == 303
    assert [sign_in("mistyped-token").status_code for _ in range(5)] == [401] * 5
    assert [status(f"wrong-token-{n}") for n in range(5)] == [401] * 4 + [429]
    refused = sign_in(ADMIN)
    assert (refused.status_code, 0 < int(refused.headers["retry-after"]) <= 300) == (429, True)
    assert (status(ADMIN), status(SCORER), status(ADMIN, "192.0.2.2")) == (429, 200, 200)
    assert site.get("/api/v1/alerts", headers={"x-forwarded-for": "192.0.2.1"}).is_success  # by the session
    assert caplog.text.count("failed sign-in from 192.0.2.1") == 10
    assert "-token" not in caplog.text


def test_the_wait_ends_when_the_oldest_failure_is_five_minutes_old():
    now = 0
    throttle = Throttle(lambda: now)
    for now in range(0, 100, 10):  # noqa: B007
        throttle.check("a")
        throttle.note_failure("a", "a typo")
    with pytest.raises(HTTPException, match="in 210 seconds"):
        throttle.check("a")
    now = 300
    throttle.check("a")
    throttle.note_failure("a", "a typo")
    with pytest.raises(HTTPException, match="in 10 seconds"):
        throttle.check("a")


def test_without_tokens_only_this_machines_names_and_pages_are_served(project):
    configure(project).replay(applicants(0))
    with project.serving() as site:
        assert site.get("/api/v1/alerts", headers={"host": "rebound.example"}).status_code == 403
        assert site.post(ACKNOWLEDGE, headers={"origin": "https://other.example"}).status_code == 403
        assert site.post(ACKNOWLEDGE).json()["state"] == "acknowledged"
        assert site.post("/api/v1/subscriptions", json={"url": str(site.base_url)}).status_code == 403


def test_a_subscription_made_over_http_reaches_only_what_the_settings_allow(site, project, receiver):
    site.headers.update(bearer(ADMIN))
    refused = site.post("/api/v1/subscriptions", json={"url": receiver.url.replace("/hooks/", "/admin/")})
    invalid = site.post("/api/v1/subscriptions", json={"url": [receiver.url]})
    made = site.post("/api/v1/subscriptions", json={"url": receiver.url, "match": {"signal": "psi"}}).json()
    assert (refused.status_code, invalid.status_code, made["secret"][:6]) == (403, 422, "whsec_")
    assert site.post(f"/api/v1/subscriptions/{made['id']}/test").json()["accepted"]
    listed = site.get("/api/v1/subscriptions").text
    assert [text for text in (refused.text, invalid.text, listed) if "webhook-secret" in text or "whsec" in text] == []

    assert "no longer allows" in configure(project).attempt("subscriptions", "test").err
    assert len(receiver.requests) == 1


@pytest.mark.parametrize(
    ("url", "allowed"),
    [
        ("https://hooks.bank.example/risk/abc?x=1", True),
        ("https://a.teams.bank.example/x", True),
        ("mailtos://u:p@bank.example?smtp=mail.bank.example&to=a@bank.example", True),
        ("http://hooks.bank.example/risk/abc", False),
        ("https://hooks.bank.example:8443/risk/abc", False),
        ("https://hooks.bank.example.other.example/risk", False),
        ("https://hooks.bank.example@other.example/risk", False),
        ("https://other.example\\@hooks.bank.example/risk", False),
        ("https://other.example#.teams.bank.example", False),
        ("https://hooks.bank.example/risky", False),
        ("https://hooks.bank.example/risk/%2e%2e/admin", False),
        ("mailtos://u:p@bank.example?smtp=other.example", False),
        ("mailtos://u:p@bank.example?smtp=mail.bank.example&template=/etc/hosts", False),
    ],
)
def test_what_an_entry_allows(url, allowed):
    entries = [
        "https://hooks.bank.example/risk",
        "https://*.teams.bank.example",
        "mailtos://bank.example?smtp=mail.bank.example",
    ]
    assert is_allowed(url, "apprise" if url.startswith("mail") else "webhook", entries) == allowed


def test_an_analyst_reads_the_views_and_nothing_else(project, postgres):
    role = f'Risk "analyst" {uuid.uuid4().hex[:6]}'
    configure(project).replay(applicants(0), [label("0--1", 1, 0)])
    assert "has no role" in project.attempt("grant", role).err
    postgres.administer(f"CREATE ROLE {psycopg.sql.Identifier(role).as_string()} LOGIN")
    relations = project.rows("""
        SELECT oid::regclass::text AS name, relnamespace::regnamespace::text AS schema FROM pg_class
        WHERE relnamespace::regnamespace::text IN ('monitoring', 'coverwatch') AND relkind IN ('r', 'v')
    """)
    views = {found["name"] for found in relations if found["schema"] == "monitoring"}

    def readable():
        names = set()
        with psycopg.connect(project.url, user=role, autocommit=True, options="-c search_path=monitoring") as analyst:
            for statement in ("CREATE TABLE monitoring.x ()", "DELETE FROM monitoring.silences"):
                with pytest.raises(psycopg.errors.InsufficientPrivilege):
                    analyst.execute(statement)
            for name in (found["name"] for found in relations):
                try:
                    analyst.execute(f"TABLE {name}")
                    names.add(name)
                except (psycopg.errors.InsufficientPrivilege, psycopg.errors.UndefinedTable):
                    pass
        return names

    project.run("grant", role, "--loans")
    assert readable() == views
    project.run("grant", role)
    assert readable() == views - set(LOAN_LEVEL_VIEWS)
    project.rows("CREATE VIEW monitoring.added_later AS SELECT 1")
    with closing(Database(project.url)) as database, database.session() as connection:
        renew_grants(connection)
    assert project.value("SELECT has_table_privilege(%s, 'added_later', 'SELECT')", role)
    project.run("grant", role, "--revoke")
    assert readable() == set()

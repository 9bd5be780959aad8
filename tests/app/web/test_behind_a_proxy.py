"""Access through a real nginx, with and without sign-on."""

import re

import pytest

from coverwatch.config.loader import load_config
from coverwatch_monitor.errors import UsageError
from tests.support.datasets.public import REPOSITORY
from tests.support.servers.nginx import nginx
from tests.support.shifts import applicants, configure

SECRET, TOKEN = "proxy-secret-" + "0123456789" * 3, "reader-secret-0123456789"
SIGN_ON = {"secret": SECRET, "admin_groups": ["risk", "CN=Owners, OU=Bank"], "read_groups": ["audit"]}
SILENCE = {"match": {"model": "*"}, "duration": "300d", "reason": "Known"}
BROWSER = {"sec-fetch-site": "same-origin"}


@pytest.fixture(scope="module")
def project(new_module_project):
    project = configure(new_module_project())
    project.replay(applicants(0))
    return project


def statuses(client):
    answers = client.get("/"), client.get("/metrics"), client.post("/api/v1/silences", json=SILENCE)
    return {answer.status_code for answer in answers}


@pytest.mark.parametrize(
    "directives",
    [
        "",
        "proxy_http_version 1.1; proxy_set_header X-Forwarded-For $remote_addr;",
        "proxy_http_version 1.1; proxy_set_header X-Real-IP $remote_addr;",
        "proxy_http_version 1.1; proxy_set_header Forwarded for=$remote_addr;",
    ],
)
def test_a_forwarded_request_does_not_get_the_rights_of_a_local_one(project, directives):
    with (
        configure(project).serving() as site,
        nginx(project.folder, f"location / {{ proxy_pass {site.base_url}; {directives} }}") as front,
    ):
        assert statuses(front) == {403}
        assert "came through a proxy" in front.get("/api/v1/alerts").json()["error"]
        assert site.get("/api/v1/alerts").is_success


def test_with_a_public_url_even_a_proxy_that_leaves_no_trace_lets_nobody_in(project):
    configure(project, http={"public_url": "https://risk.example"})
    with (
        project.serving() as site,
        nginx(project.folder, f"location / {{ proxy_pass {site.base_url}; proxy_http_version 1.1; }}") as front,
    ):
        assert statuses(front) == {403}
        assert front.get("/healthz").is_success
    assert "add [http.tokens] or [http.sign_on]" in project.run("check")
    with configure(project, http={"public_url": "http://localhost:8080"}).serving() as site:
        assert site.get("/api/v1/alerts").is_success


@pytest.fixture(scope="module")
def site(project):
    http = {"sign_on": SIGN_ON | {"sign_out_url": "/oauth2/sign_out"}, "tokens": {"viewer": {"secret": TOKEN}}}
    with configure(project, http=http).serving() as client:
        yield client


def test_the_documented_nginx_names_the_user_and_their_groups(project, site):
    documented = re.search(
        r"```nginx\n(.*?)```", (REPOSITORY / "docs/how-to/control-access.md").read_text(), re.DOTALL
    )[1]
    # In place of an identity provider, the visitor's cookies say who has signed in.
    signed_in = "set $user $cookie_user; set $groups $cookie_groups;"
    location = f"location / {{ proxy_pass {site.base_url}; {signed_in} {documented.replace('THE SECRET', SECRET)} }}"
    with nginx(project.folder, location) as front:

        def acknowledge(cookie, headers=BROWSER):
            return front.post("/api/v1/alerts/1/acknowledge", headers={"cookie": cookie.encode(), **headers})

        own_headers = BROWSER | {"x-forwarded-user": "ana", "x-forwarded-groups": "risk"}
        assert acknowledge("other=1", own_headers).status_code == 401
        assert "can only read" in acknowledge("user=ben; groups=audit", own_headers).json()["error"]
        for foreign in ({}, {"sec-fetch-site": "cross-site"}):
            assert acknowledge("user=ana; groups=risk", foreign).status_code == 403
        assert acknowledge("user=zoë@bank.example; groups=staff,risk").is_success
        page = front.get("/", headers={"cookie": "user=<ben>; groups=audit"}).text
        assert re.search(r'href="/oauth2/sign_out"[^>]*>Sign out &lt;ben&gt;', page)
        assert front.get("/metrics", headers={"authorization": f"Bearer {TOKEN}"}).is_success
    assert project.value("SELECT actor FROM activity WHERE action = 'acknowledged'") == "zoë@bank.example"


@pytest.mark.parametrize(
    ("groups", "may_read", "may_change"),
    [
        (["staff, risk"], True, True),
        (["staff", "risk"], True, True),
        (["CN=Staff,OU=Bank,CN=Owners,OU=Bank"], True, True),
        (["audit,risk-interns"], True, False),
        (["CN=Owners,OU=Other", "no risk"], False, False),
        ([], False, False),
    ],
)
def test_groups_give_the_role(site, groups, may_read, may_change):
    headers = [("x-forwarded-user", "ana"), *BROWSER.items(), *(("x-forwarded-groups", one) for one in groups)]
    options = {"headers": headers, "auth": ("ana", SECRET)}  # as oauth2-proxy sends it
    assert site.get("/api/v1/alerts", **options).is_success == may_read
    assert site.post("/api/v1/silences", json=SILENCE, **options).is_success == may_change


def test_the_headers_count_only_with_the_secret_and_one_name(site, caplog):
    def status(*more):
        headers = [("x-forwarded-user", "ana"), ("x-forwarded-groups", "risk"), *more]
        return site.get("/api/v1/alerts", headers=headers).status_code

    secret = ("x-coverwatch-proxy-secret", SECRET)
    assert status() == status((secret[0], SECRET[:-1])) == status(("authorization", "Basic !")) == 401
    assert "without the secret of http.sign_on" in caplog.text
    assert SECRET[:-1] not in caplog.text
    assert status(secret, ("x-forwarded-user", "ben")) == 403
    assert status(secret, ("authorization", "Bearer from-the-identity-provider")) == 200


def test_sign_on_alone_gives_a_local_caller_no_rights(project):
    with configure(project, http={"sign_on": {"secret": SECRET}}).serving() as site:
        answer = site.get("/", headers={"accept": "text/html"})
        assert (answer.status_code, "sign-on proxy" in answer.text) == (401, True)
        assert site.get("/", headers={"x-forwarded-user": "anyone"}, auth=("", SECRET)).is_success


@pytest.mark.parametrize(
    ("http", "problem"),
    [
        ({"sign_on": {"secret": "short"}}, "32 characters"),
        ({"sign_on": {}}, "secret"),
        ({"sign_on": {"secret": SECRET, "admin_group": ["a"]}}, "did you mean 'admin_groups'"),
        ({"sign_on": {"secret": SECRET, "admin_groups": [""]}}, "name is empty"),
        ({"sign_on": {"secret": SECRET}, "tokens": {"a": {"secret": SECRET}}}, "same secret"),
    ],
)
def test_unsafe_settings_are_refused(project, http, problem):
    with pytest.raises(UsageError, match=problem):
        load_config(configure(project, http=http).config)

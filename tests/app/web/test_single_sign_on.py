"""The manual's recipe for single sign-on, in a real oauth2-proxy behind a real nginx with TLS."""

import os
import re
import shutil
import socket
import subprocess
from contextlib import contextmanager

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.support.datasets.public import REPOSITORY
from tests.support.requirements import unavailable
from tests.support.servers.alertmanager import free_port
from tests.support.servers.identity_provider import IdentityProvider
from tests.support.servers.nginx import nginx
from tests.support.shifts import applicants, configure
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow
SECRET = "proxy-secret-" + "0123456789" * 3
RECIPE = re.search(r"```sh\n(.*?)```", (REPOSITORY / "docs/how-to/control-access.md").read_text(), re.DOTALL)[1]


@contextmanager
def signing_on(project, recipe):
    """Yield a client of the public address, and the identity provider."""
    if shutil.which("oauth2-proxy") is None:
        unavailable("oauth2-proxy is not installed: take it from conda-forge")
    public, inner = free_port(), free_port()
    sign_on = {"secret": SECRET, "admin_groups": ["risk"], "read_groups": ["audit"], "sign_out_url": "/oauth2/sign_out"}
    configure(project, http={"public_url": f"https://127.0.0.1:{public}", "sign_on": sign_on}).replay(applicants(0))
    location = f"location / {{ proxy_pass http://127.0.0.1:{inner}; proxy_set_header Host $http_host; }}"

    def listening():
        assert proxy.poll() is None, "oauth2-proxy did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", inner)) == 0

    with project.serving() as site, IdentityProvider("zoë@bank.example", ["staff", "risk"]) as provider:
        own = {"OIDC_ISSUER_URL": provider.url, "CLIENT_ID": "coverwatch", "CLIENT_SECRET": "secret"}
        own |= {"COOKIE_SECRET": "0123456789abcdef", "HTTP_ADDRESS": f"127.0.0.1:{inner}"}
        own |= {"REDIRECT_URL": f"https://127.0.0.1:{public}/oauth2/callback"}
        variables = {f"OAUTH2_PROXY_{name}": value for name, value in own.items()} | {"SIGN_ON_SECRET": SECRET}
        script = recipe.replace("http://127.0.0.1:8080", str(site.base_url)).replace("\noauth2-", "\nexec oauth2-")
        with subprocess.Popen(["sh", "-c", script], env=os.environ | variables) as proxy:
            try:
                eventually(listening, "oauth2-proxy")
                with nginx(project.folder, location, public, tls=True) as front:
                    yield front, provider
            finally:
                proxy.terminate()


def test_a_person_signs_on_at_an_incidents_link_and_acts_under_their_own_name(project, browser):
    with signing_on(project, RECIPE) as (front, provider):
        assert front.get("/api/v1/alerts").status_code == 403
        page = browser.new_page(base_url=str(front.base_url), ignore_https_errors=True)

        def sign_in():
            page.get_by_role("button", name="Sign in with OpenID Connect").click()

        page.goto("/incidents/1")
        sign_in()
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.get_by_text("zoë@bank.example took this on")).to_be_visible()

        # The proxy stops a form that comes after its session has ended, and then leads back to the form's address.
        page.context.clear_cookies()
        page.get_by_role("button", name="Hand it back").click()
        provider.email, provider.groups = "ben@bank.example", ["audit"]
        sign_in()
        expect(page.get_by_text("You can only read")).to_be_visible()
        assert page.url.endswith("/incidents/1")
        assert Axe().run(page, "header", {"runOnly": ["color-contrast"]}).response["violations"] == []
        page.get_by_role("link", name="Sign out ben@bank.example").click()
        expect(page.get_by_role("button", name="Sign in with OpenID Connect")).to_be_visible()
    assert project.value("SELECT acknowledged_by FROM incidents") == "zoë@bank.example"


def test_without_the_recipes_options_the_refusal_names_the_missing_scope(project):
    with signing_on(project, RECIPE.partition(" \\\n")[0]) as (front, _):
        answer = front.get("/oauth2/start", follow_redirects=True)
    assert answer.status_code == 403
    assert re.search("no groups of 00u8f3k2 .* the scope <code>groups", answer.text)

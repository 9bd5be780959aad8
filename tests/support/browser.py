"""Headless Chromium, which can reach only loopback and notes what a page does wrong."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.requirements import unavailable

OPTIONS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
OPTIONS += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@contextmanager
def chromium():
    if (program := shutil.which("chromium") or shutil.which("google-chrome")) is None:
        unavailable("Chromium is not installed")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program, args=OPTIONS) as browser:
        yield browser


@contextmanager
def watched_page(browser, origin, width=1280, refusals=()):
    """It fails on a dialog, a request to anywhere else, or a console error other than for a status in `refusals`."""
    page, faults = browser.new_page(base_url=origin, viewport={"width": width, "height": 800}), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url.startswith((origin, "data:")) or faults.append(request.url))
    yield page
    page.close()
    faults = [fault for fault in faults if not any(f"with a status of {status}" in fault for status in refusals)]
    assert faults == [], faults

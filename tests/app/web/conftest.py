"""The browser that the tests of a file share."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium
from tests.support.waiting import PATIENCE_SECONDS

expect.set_options(timeout=1000 * PATIENCE_SECONDS)


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started

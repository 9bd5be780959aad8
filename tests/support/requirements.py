"""What a test does when the machine lacks something it needs."""

import os

import pytest


def unavailable(reason):
    """Skip on a developer's machine; fail in CI, where nothing may skip."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)

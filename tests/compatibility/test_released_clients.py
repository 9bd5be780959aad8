"""A scoring service that still runs a release's `Client` gets the same sets from today's server."""

import json

import pytest

from coverwatch import Client
from tests.support.releases import RELEASES, run_released

pytestmark = pytest.mark.slow  # a process for each release

PDS = [0.001, 0.05, 0.3, 0.6, 0.999] * 3
SEGMENTS = [{"region": region} for region in ("north", "south", "unheard of") for _ in range(5)]
PROGRAM = """
import json, sys
from coverwatch import Client

with Client(sys.argv[1], "m") as client:
    assert client.refresh(), client.last_error
    print(json.dumps([[one.set, one.route, one.threshold] for one in client.predict_many(*json.loads(sys.argv[2]))]))
"""
# The first release had no sets by label. What its client makes of them is in `test_sets_by_label.py`.
CASES = [(release, {}) for release in RELEASES] + [(release, {"per_label": True}) for release in list(RELEASES)[1:]]


@pytest.mark.parametrize(("release", "settings"), CASES)
def test_a_released_client_makes_the_sets_that_todays_does(release, settings, replayed_book):
    with replayed_book(140, **settings).serving() as site, Client(str(site.base_url), "m") as client:
        assert client.refresh()
        expected = [[list(one.set), one.route, one.threshold] for one in client.predict_many(PDS, SEGMENTS)]
        assert json.loads(run_released(release, PROGRAM, site.base_url, json.dumps([PDS, SEGMENTS]))) == expected
    assert len({route for _, route, _ in expected}) > 1

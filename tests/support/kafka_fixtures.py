"""A pytest plugin: fixtures for tests against a real Kafka broker."""

import contextlib
import os
import tempfile
import uuid

import pytest

from coverwatch_streaming.kafka.sign_in import aws
from tests.support.requirements import unavailable
from tests.support.servers.broker import ADDRESS_VARIABLE, Broker, create_topic, delete_topic, missing_requirement


def _require_broker():
    if reason := missing_requirement():
        unavailable(reason)


@pytest.fixture(scope="session")
def broker_installed():
    """For a test that starts a Broker with settings of its own. It skips if Kafka cannot be run."""
    _require_broker()


@contextlib.contextmanager
def _temporary_broker():
    _require_broker()
    with tempfile.TemporaryDirectory(prefix="coverwatch-kafka-") as folder, Broker(folder) as broker:
        yield broker
        # Its data is about to be deleted, so an orderly shutdown would only cost time.
        broker.kill()


@pytest.fixture(scope="session")
def kafka():
    """The bootstrap servers of a broker that all tests share."""
    if servers := os.environ.get(ADDRESS_VARIABLE):
        yield servers
    else:
        with _temporary_broker() as broker:
            yield broker.bootstrap_servers


@pytest.fixture
def new_topic(kafka):
    """A function that creates a topic on the shared broker and returns its name; deleted after the test."""
    with contextlib.ExitStack() as deletions:

        def create(partitions=1, config=None):
            name = f"coverwatch-test-{uuid.uuid4().hex[:12]}"
            deletions.callback(delete_topic, kafka, name)
            create_topic(kafka, name, partitions, config)
            return name

        yield create


@pytest.fixture
def own_broker():
    """A started Broker that this test alone uses, and may stop, kill and start again."""
    with _temporary_broker() as broker:
        yield broker


@pytest.fixture
def fake_aws(monkeypatch, tmp_path):
    """Made-up AWS keys in the environment, and no other source of any: no file, and no metadata service."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    keys = {"ACCESS_KEY_ID": "made-up-id", "SECRET_ACCESS_KEY": "made-up-key", "SESSION_TOKEN": "made/up+token="}
    for name, value in (keys | {"REGION": "us-east-1", "EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    aws._session.cache_clear()
    yield
    aws._session.cache_clear()

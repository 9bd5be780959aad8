"""Channels' URLs and signing secrets at rest."""

import subprocess

import pytest
from standardwebhooks import Webhook

from coverwatch_storage.db.encryption import Keyring
from tests.support.servers.receiver import SECRET_PATH
from tests.support.shifts import applicants, configure

OLD, NEW = "old-key-" + "0123456789" * 3, "new-key-" + "0123456789" * 3


@pytest.fixture
def with_keys(project, receiver):
    """A function that gives the project these keys. One webhook is declared, and one was added without a key."""

    def set_keys(*keys, path=""):
        top = {"subscriptions": {"team": {"url": receiver.url + path}}, "encryption_keys": keys}
        return configure(project, top=top)

    set_keys().run("subscriptions", "add", receiver.url + "/added")
    return set_keys


def stored(project):
    return project.rows("SELECT url, secret FROM coverwatch.subscriptions ORDER BY id")


def test_a_key_takes_the_secrets_out_of_backups_and_can_be_rotated_and_given_up(
    with_keys, project, postgres, receiver, monkeypatch
):
    def in_backup():
        dump = subprocess.check_output([postgres.programs / "pg_dump", "--data-only", project.url], text=True)
        return [text for text in (SECRET_PATH, "whsec_", OLD, NEW) if text in dump]

    secret = project.run("subscriptions", "secret", "team").strip()
    plain = stored(project)
    assert in_backup() == [SECRET_PATH, "whsec_"]
    with_keys(OLD).run("apply")
    assert in_backup() == []
    project.run("subscriptions", "add", receiver.url + "/added")  # the same one again
    assert len(stored(project)) == 2

    under_old = stored(project)
    with_keys(NEW, OLD).run("subscriptions", "test")
    assert stored(project) == under_old  # a command that only looks must not lock out the workers
    assert "encrypted: 2" in project.run("subscriptions", "encrypt")
    assert "encrypted: 0" in project.run("subscriptions", "encrypt")
    assert with_keys(OLD).attempt("subscriptions", "test").status == 1
    monkeypatch.setenv("COVERWATCH_ENCRYPTION_KEYS", f"{NEW}\n")
    project.run("subscriptions", "test", "team")
    _, headers, body = receiver.raw[-1]
    assert Webhook(secret).verify(body, headers)["type"] == "test"

    project.run("subscriptions", "encrypt", "--undo")
    assert stored(project) == plain
    project.run("subscriptions", "add", receiver.url + "/later")
    assert SECRET_PATH not in str(stored(project)[-1])


@pytest.mark.parametrize("keys", [(), (NEW,)], ids=["no key", "another key"])
def test_without_the_key_alerts_wait_and_nothing_is_overwritten(with_keys, project, receiver, keys):
    with_keys(OLD).run("apply")
    before = stored(project)
    with_keys(*keys, path="/moved")
    replayed = project.attempt("replay", "--scores", project.write("scores.jsonl", applicants(0)), "--notify")
    assert "undelivered" in replayed.err
    assert "a key that this process lacks" in project.value("SELECT last_error FROM notifications")
    for command in (["check"], ["subscriptions", "add", receiver.url], ["subscriptions", "secret", "team"]):
        outcome = project.attempt(*command)
        assert outcome.status
        assert "a key that this process lacks" in " ".join((outcome.out + outcome.err).split())
    assert (stored(project), receiver.requests) == (before, [])

    with_keys(OLD, path="/moved").run("subscriptions", "retry")
    assert {path for path, _, _ in receiver.raw} == {f"{SECRET_PATH}/added", f"{SECRET_PATH}/moved"}


def test_after_a_key_is_lost_the_subscriptions_can_be_made_again(with_keys, project, receiver):
    with_keys(OLD).run("apply")
    for which in ("1", "team"):
        with_keys(NEW).run("subscriptions", "remove", which)
    project.run("apply")
    project.run("subscriptions", "test")
    assert [path for path, _, _ in receiver.raw] == [SECRET_PATH]


def test_a_missing_or_weak_key_is_refused_without_being_shown(with_keys):
    assert "no key is given" in with_keys().attempt("subscriptions", "encrypt").err
    refused = with_keys("tiny-key").attempt("subscriptions", "encrypt")
    assert (refused.status, "32 random characters" in refused.err, "tiny-key" in refused.err) == (2, True, False)


def test_a_damaged_value_is_not_read():
    keyring = Keyring([OLD])
    value = keyring.encrypt("https://hooks.example/é")
    assert keyring.decrypt(value) == "https://hooks.example/é"
    for damaged in (value[:-8], value[:40] + "é" + value[41:], value[:40] + value[40:].swapcase()):
        with pytest.raises(LookupError):
            keyring.decrypt(damaged)

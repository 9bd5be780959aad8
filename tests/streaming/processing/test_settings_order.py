"""Settings have an order: an outdated file changes nothing, and going back is deliberate."""

import shutil
from collections import Counter
from contextlib import closing

import pytest
from kafka import TopicPartition

from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.offsets import Position
from coverwatch_storage.models.records import load_model
from coverwatch_streaming.kafka.ingestion import Ingestion, PollResult, SettingsChanged
from coverwatch_streaming.processing import registration
from tests.support.books import score
from tests.support.project import Project
from tests.support.shifts import applicants, configure

TOPICS = {"scores_topic": "s", "labels_topic": "l"}


def elsewhere(project, name="other"):
    """A copy of the project's folder, on the same database."""
    shutil.copytree(project.folder, folder := project.folder.with_name(project.folder.name + name))
    return Project(folder, project.url)


def stored(project, key):
    return project.value("SELECT settings -> %s FROM models WHERE model = 'm'", key)


def subscribed(project):
    return [row["name"] for row in project.rows("SELECT name FROM subscriptions ORDER BY 1")]


def hooks(receiver, *names):
    return {"subscriptions": {name: {"url": f"{receiver.url}/{name}"} for name in names}}


@pytest.mark.slow
def test_an_outdated_file_follows_the_newer_settings_until_it_is_applied(project, caplog):
    project.configure(horizon="30d").replay([score("a")])
    old = elsewhere(project)
    project.configure(horizon="30d", features=["income"]).run("replay")
    old.replay([score("b", income=5)])
    assert (stored(project, "features"), "replaced by newer ones" in caplog.text) == (["income"], True)
    assert project.value("SELECT fields FROM loans WHERE id = 'b'") == {"income": 5}
    assert "replaced by newer ones" in old.run("check")

    assert 'features from ["income"] to []' in old.run("apply")
    assert stored(project, "features") == []
    project.run("replay")  # it is now the outdated one
    assert stored(project, "features") == []
    notes = [row["note"] for row in project.rows("SELECT note FROM activity WHERE model = 'm' ORDER BY at")]
    assert [note.partition(", by ")[0] for note in notes] == [
        "added",
        'changed features from [] to ["income"]',
        'changed features from ["income"] to []',
    ]
    assert str(old.config) in notes[-1]


def test_a_file_that_is_edited_back_goes_back(project):
    for alpha in (0.1, 0.2, 0.1):
        project.configure(horizon="30d", alpha=alpha).run("replay")
        assert stored(project, "alpha") == alpha


def test_settings_from_before_there_was_an_order_count_as_the_oldest(project):
    project.configure(horizon="30d").run("replay")
    project.rows("DELETE FROM coverwatch.settings_versions")
    old = elsewhere(project)
    project.configure(horizon="60d").run("replay")
    old.run("replay")
    assert stored(project, "horizon") == "60d"


@pytest.mark.slow
def test_an_outdated_reference_does_not_replace_the_newer(project):
    configure(project).run("replay")
    old, path = elsewhere(project), project.folder / stored(project, "reference")
    path.write_text("".join(lines := path.read_text().splitlines(keepends=True)[:-1]))
    assert "the content of the reference" in project.run("check")
    project.run("replay")
    old.run("replay")
    assert project.value("SELECT count(*) FROM reference_loans") == len(lines)


@pytest.mark.slow
def test_a_reference_is_read_again_only_if_it_may_read_otherwise_or_gave_a_warning(project, monkeypatch):
    def is_read(pds, **settings):
        reference = project.write("reference.jsonl", [{"pd": pd, "default": 0} for pd in pds])
        reads.clear()
        project.configure(reference=reference, horizon="30d", **settings).replay()
        return bool(reads), project.value("SELECT max(pd) FROM coverwatch.reference_rows")

    reads, read = [], registration.read_reference
    monkeypatch.setattr(registration, "read_reference", lambda *given: reads.append(given) or read(*given))
    assert [is_read([0.1]), is_read([0.1]), is_read([0.5])] == [(True, 0.1), (False, 0.1), (True, 0.5)]
    assert is_read([0.5], input={"pd_scale": "percent"}) == (True, 0.005)
    assert [is_read([0.1, "unreadable"]), is_read([0.1, "unreadable"])] == [(True, 0.1), (True, 0.1)]


def test_a_file_for_replays_leaves_alone_how_topics_are_read(project):
    project.configure(horizon="30d", fields={"pd": "p"}, **TOPICS).run("replay")
    elsewhere(project).configure(horizon="30d").replay([score("a")])
    assert (stored(project, "fields"), stored(project, "scores_topic")) == ({"pd": "p"}, "s")
    assert project.value("SELECT pd FROM loans") == 0.1


def test_a_consumer_commits_nothing_that_it_read_by_replaced_settings(project):
    project.configure(horizon="30d", **TOPICS).run("apply")
    with closing(Database(project.url)) as database, database.session() as connection:
        ingestion = Ingestion(database, [load_model(connection, "m")], Counter())
        ingestion.check({})
        project.configure(horizon="30d", features=["income"], **TOPICS).run("apply")
        with pytest.raises(SettingsChanged):
            ingestion.check({})
        with pytest.raises(SettingsChanged):
            ingestion.commit(PollResult(spans={TopicPartition(TOPICS["scores_topic"], 0): (Position("", 0), 1)}))


@pytest.mark.slow
def test_check_shows_what_would_be_restated_and_deleted_and_stores_nothing(project, receiver):
    project.configure(horizon="30d", top=hooks(receiver, "risk"))
    project.replay([score("a"), score("b", 400)], (), None, "--notify")
    shown = " ".join(project.configure(horizon="30d", alpha=0.2, retention="100d").run("check").split())
    for words in ("alpha from 0.1 to 0.2", "all figures would be restated", "delete up to 1 scores", "it is removed"):
        assert words in shown
    assert (stored(project, "alpha"), subscribed(project)) == (0.1, ["risk"])
    assert "no figure would be restated" in project.configure(horizon="30d", max_lag="1h").run("check")


@pytest.mark.slow
def test_an_outdated_file_neither_removes_nor_restores_a_subscription(project, receiver, monkeypatch):
    def start(host, *names):  # a container: always the same path
        monkeypatch.setattr("socket.gethostname", lambda: host)
        project.configure(horizon="30d", top=hooks(receiver, *names)).run("replay", "--notify")
        return subscribed(project)

    assert start("one", "a") == ["a"]
    assert start("two", "b") == ["b"]
    assert start("three", "a") == ["b"]
    project.run("apply")
    assert subscribed(project) == ["a"]


@pytest.mark.slow
def test_a_second_file_leaves_the_subscriptions_of_the_first(project, receiver):
    project.configure(horizon="30d", top=hooks(receiver, "risk")).run("replay", "--notify")
    same_model = elsewhere(project, "same").configure(horizon="30d")
    same_model.run("replay", "--notify")
    second = elsewhere(project).configure(horizon="30d", top={"subscriptions": {"risk": {"url": receiver.url}}})
    second.config.write_text(second.config.read_text().replace('"m"', '"n"'))
    for each in (second, project, second):
        each.run("replay", "--notify")
    assert subscribed(project) == ["risk", "risk@n"]
    same_model.run("subscriptions", "remove", "risk")
    assert subscribed(project) == ["risk@n"]


@pytest.mark.slow
def test_a_removed_model_ends_its_incidents_and_leaves_only_the_audit_log(project, receiver):
    configure(project).run("subscriptions", "add", receiver.url)
    project.replay(applicants(0, 60), (), None, "--notify")
    project.run("acknowledge", "--incident", 1)
    project.run("silence", "--incident", 1, "--for", "1d", "--reason", "known")
    renamed = elsewhere(project)
    renamed.config.write_text(renamed.config.read_text().replace('"m"', '"n"'))
    renamed.run("replay")
    listed = [line.split(",") for line in renamed.run("models", "list", "--format", "csv").splitlines()[1:]]
    assert [(row[0], row[4], row[-1].lower()) for row in listed] == [("m", "1", "false"), ("n", "0", "true")]

    assert "add --yes" in renamed.attempt("models", "remove", "m").err
    renamed.run("models", "remove", "m", "--yes")
    assert [one["incident"]["event"] for one in receiver.messages()] == ["opened", "resolved"]
    assert (project.rows("SELECT model FROM models"), project.rows("TABLE alerts")) == ([{"model": "n"}], [])
    assert project.value("SELECT count(*) FROM coverwatch.scores") == 0
    actions = {row["action"] for row in project.rows("SELECT action FROM activity WHERE model = 'm'")}
    assert actions == {"configured", "acknowledged", "silenced", "removed"}
    assert "`run` leaves it out" in " ".join(project.run("check").split())
    project.replay(applicants(0, 60))
    assert project.value("SELECT count(*) FROM incidents") == 1

"""Which of two readings of one settings file prevails."""

from contextlib import closing

from coverwatch_storage.db.connection import Database
from coverwatch_storage.models.history import SettingsFile, Version, add_version, note_holder, standing_of, versions


def read_at(time):
    return SettingsFile("host", "coverwatch.toml", time, ("m",))


def test_a_worker_that_read_a_mistake_stays_outdated_after_an_older_worker_reconnects(project):
    right, wrong = Version("right"), Version("wrong")
    with closing(Database(project.url)) as database, database.session() as connection:
        for time, version in ((1, right), (2, wrong), (3, right)):
            add_version(connection, "subscription", "risk", version, read_at(time))
        note_holder(connection, versions(connection, "subscription", "risk")[-1], right, read_at(1))
        history = versions(connection, "subscription", "risk")
    assert standing_of(wrong, history, read_at(2)) == "outdated"
    assert standing_of(wrong, history, read_at(4)) == "newer"

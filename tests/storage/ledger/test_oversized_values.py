"""No event blocks the others, however long its values are."""

import random
from contextlib import closing

import pytest

from coverwatch_monitor.errors import CoverwatchError, TransientError
from coverwatch_monitor.settings.events import Label
from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.events import Batch, Events
from coverwatch_storage.ledger.write import write_batch
from tests.support.books import on, score


def incompressible(length, seed=0):
    return "".join(map(chr, random.Random(seed).choices(range(0x4E00, 0x9FFF), k=length)))


@pytest.mark.parametrize("scoring", ["once", "repeated"])
def test_long_segment_values_are_stored_whole_and_named_apart(project, scoring):
    regions = [incompressible(950), incompressible(950) + "x", incompressible(600), "north"]
    scores = [score(number, region=region, town=incompressible(600, 1)) for number, region in enumerate(regions)]
    project.configure(horizon="1d", segments=["region", ["region", "town"]], scoring=scoring).replay(scores, (), on(40))
    names = {row["segment"] for row in project.rows("SELECT segment FROM coverage")}
    assert len(names) == 9
    assert {"region=north", f"region={regions[2]}"} < names
    assert [
        row["region"] for row in project.rows("SELECT fields ->> 'region' AS region FROM loans ORDER BY id")
    ] == regions


def test_an_id_of_many_long_parts_is_set_aside(project):
    parts = {name: incompressible(250, seed) for seed, name in enumerate("abcd")}
    scores = [score("", **parts), score("", a=1, b=2, c=3, d=4)]
    project.configure(horizon="1d", fields={"id": list(parts)}).replay(scores)
    assert project.rows("SELECT id FROM loans") == [{"id": "1|2|3|4"}]
    assert "limit of 2,000 bytes" in project.value("SELECT reason FROM rejected_events")


def test_an_event_that_postgres_refuses_is_set_aside_and_is_no_outage(project):
    project.configure(horizon="1d").replay()
    ids = ["a", incompressible(2000), "b", "c"]
    batch = Batch(
        Events.of((loan, 10**15, 0.1, True, b"[]", None) for loan in ids),
        Events.of(Label(loan, is_default=True) for loan in ids),
    )
    with closing(Database(project.url)) as database:
        with database.transaction() as connection:
            write_batch(connection, 1, batch)
        with pytest.raises(CoverwatchError, match="index row") as raised, database.session() as connection:
            connection.execute("INSERT INTO coverwatch.erased_everywhere VALUES (%s)", [ids[1].encode()])
    assert not isinstance(raised.value, TransientError)
    for view in ("loans", "labels"):
        assert [row["id"] for row in project.rows(f"SELECT id FROM {view} ORDER BY id")] == ["a", "b", "c"]
    assert project.value("SELECT array_agg(feed ORDER BY feed) FROM rejected_events") == ["labels", "scores"]

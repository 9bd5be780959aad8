"""Erasure of records that cannot be parsed."""

import io
import json
from contextlib import closing

import fastavro
import pytest
from kafka import KafkaProducer

from coverwatch_storage.ledger.id_search import possible_ids
from tests.support.books import score
from tests.support.waiting import eventually

ENCODINGS = ("utf-8", "utf-16", "utf-16-be", "utf-32", "utf-32-be", "cp1252", "cp037", "cp500")
KEPT = """
    SELECT coalesce(raw_payload, textsend(payload)) AS payload FROM coverwatch.rejected_events
    WHERE num_nonnulls(payload, raw_payload, context) > 0
"""


def broken(loan):
    return f'{{"id": "{loan}", "scored_at": "2021-01-01T11:00:00", "pd": 0.05, "name": "Ada "Countess" Example"}}'


def avro(loan):
    fields = [{"name": "id", "type": "string"}, {"name": "name", "type": "string"}]
    fastavro.schemaless_writer(
        out := io.BytesIO(), {"type": "record", "name": "score", "fields": fields}, {"id": loan, "name": "A" * 33}
    )
    return b"\0\0\0\0\7" + out.getvalue()


def kept(project):
    return sorted(row["payload"] for row in project.rows(KEPT))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("loan", ["PERSON-1", "2016/00123 A", "o'brien@example.com", "Müller 7", "#12", "aGk=", "4711"])
def test_an_id_is_found_as_a_whole_word_only(loan, encoding):
    for shape in (broken("{}"), "{};2021-01-01;0.05", "['x', '{}', '0.05']"):
        assert loan in possible_ids(shape.replace("{}", loan).encode(encoding))
        if loan[-1].isalnum():
            assert loan not in possible_ids(shape.replace("{}", f"{loan}3").encode(encoding))


@pytest.mark.parametrize(
    ("loan", "record"),
    [
        ("Müller/7", json.dumps({"id": "Müller/7"}).replace("/", r"\/").encode()[:-1]),
        ("L12", json.dumps(json.dumps({"id": "L12"})).encode()),
        ("4711", b"4711.0,0.05"),
        ("L12", b"no score for L12."),
        ("Иванов-1", broken("Иванов-1").encode("cp1251")),
        ("Иванов-1", b"\0" + broken("Иванов-1").encode("utf-16-le")),
        ("顧客12", broken("顧客12").encode("cp932")),
        ("0f8fad5b-d9cb-469f-a165-70867728950e", avro("0f8fad5b-d9cb-469f-a165-70867728950e")),
        ("L12", b"\x0a\x03L12Z\x01x"),  # Protobuf
    ],
)
def test_an_id_is_found_however_it_is_written(loan, record):
    assert loan in possible_ids(record)


def test_an_unreadable_line_stays_erased_when_the_next_export_has_it_again(project):
    def export(name, day):
        path = project.write(name, [score(f"L{number}", day) for number in range(day * 10, day * 10 + 10)])
        lines = [broken("PERSON-1").encode(), broken("PERSON-1").encode("utf-16"), broken("PERSON-12").encode()]
        path.write_bytes(path.read_bytes() + b"\n".join(lines))
        return path

    project.configure(horizon="30d").replay(export("monday.jsonl", 0))
    assert project.run("erase", "PERSON-1") == "m: 2 rows erased; 0 of the ids had none. They stay erased.\n"
    project.replay(export("tuesday.jsonl", 1))
    assert set(kept(project)) == {broken("PERSON-12").encode()}
    assert project.value("SELECT count(*) FROM rejected_events WHERE reason = 'erased'") == 4

    columns = "model_id, month, conclusions, html, xlsx"
    project.rows(f"INSERT INTO coverwatch.reports ({columns}) VALUES (1, '2021-01', '{{}}', '', '')")
    assert "Monthly reports that stay as they were issued: 1. They hold no ids" in project.run("erase", "L3")


@pytest.mark.slow
def test_unreadable_records_on_a_topic_are_erased_and_stay_so(project, kafka, new_topic):
    def send_and_wait(times):
        with closing(KafkaProducer(bootstrap_servers=kafka)) as producer:
            for key, value in records:
                producer.send(topics["scores_topic"], value, key)
        read = "SELECT sum(next_offset) FROM coverwatch.offsets"
        eventually(lambda: project.value(read) == times * len(records), lambda: daemon.log)

    topics, another = {"scores_topic": new_topic(), "labels_topic": new_topic()}, broken("PERSON-12").encode("utf-16")
    records = [(None, broken("PERSON-1").encode(encoding)) for encoding in ENCODINGS]
    records += [(None, avro("PERSON-1")), (b"PERSON-1", b"{Ada Example"), (b"PERSON-12", another)]
    daemon = project.configure(kafka, horizon="30d", **topics).start_daemon()
    send_and_wait(1)
    assert f"{len(records) - 1} rows erased" in project.run("erase", "PERSON-1")
    assert kept(project) == [another]
    send_and_wait(2)
    assert kept(project) == [another] * 2

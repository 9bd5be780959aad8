"""Large batches, which are sent as columns and first tried without ON CONFLICT, are stored like any other."""

from contextlib import closing

from coverwatch_monitor.settings.events import Label
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.events import Batch, Events
from coverwatch_storage.ledger.plain_insert import PlainInserts
from coverwatch_storage.ledger.write import write_batch

START = 1_700_000_000_000_000


def score(n, pd=0.25):
    return f"l\u00f6an-{n}", START + n, pd, n % 2 == 0, b"[%d]" % n, None


def label(n):
    seen, state = START + n if n % 3 else None, ["open", None, "default"][n % 3]
    default, value = [True, False, None, True][n % 4], n / 2 if n % 5 else None
    return Label(f"l\u00f6an-{n}", is_default=default, observed_at=seen, tape_status=state, value=value)


def test_a_duplicate_after_many_new_events_is_settled_as_usual(project, monkeypatch):
    project.configure(horizon="1d").replay()
    outcomes, attempt = [], PlainInserts.attempt
    monkeypatch.setattr(PlainInserts, "attempt", lambda *given: outcomes.append(attempt(*given)) or outcomes[-1])
    batches = [range(3000), range(3000, 4000), [*range(4000, 5000), 7]]
    with closing(Database(project.url)) as database:
        for numbers in batches:
            scores = Events.of(score(n, 0.5 if (n, len(numbers)) == (7, 1001) else 0.25) for n in numbers)
            with database.transaction() as connection:
                write_batch(connection, 1, Batch(scores, Events.of(map(label, numbers))))
        with database.session() as connection:
            scores, labels, notes = (
                connection.execute(query).fetchall()
                for query in (
                    "SELECT loan_id, scored_at, pd, accepted, attributes::bytea, no_loan FROM coverwatch.scores "
                    "ORDER BY 2",
                    "SELECT loan_id, is_default, observed_at, defaulted_at, tape_status, value FROM coverwatch.labels",
                    "SELECT first_score, last_score, has_labels FROM coverwatch.batches ORDER BY id",
                )
            )
    assert outcomes[2:] == [True, True, False, False]
    wanted = (score(n, 0.5 if n == 7 else 0.25) for n in range(5000))
    assert scores == [(loan, to_datetime(at), *rest) for loan, at, *rest in wanted]
    wanted = [(loan, bad, at and to_datetime(at), *rest[:3]) for loan, bad, at, *rest in map(label, range(5000))]
    assert sorted(labels) == sorted(wanted)
    spans = (0, 2999), (3000, 3999), (7, 4999)
    assert notes == [(to_datetime(START + first), to_datetime(START + last), True) for first, last in spans]

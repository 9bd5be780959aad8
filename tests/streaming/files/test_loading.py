"""Several files on their way into the ledger, in many batches."""

import pytest

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_streaming.files import loading
from tests.support.books import label, score


@pytest.fixture
def files(project, monkeypatch):
    """Two files of each feed, each of several batches."""
    monkeypatch.setattr(loading, "_BATCH_EVENTS", 1)
    monkeypatch.setattr("coverwatch_streaming.files.tables._BLOCK_ROWS", 5)
    project.configure(horizon="30d")
    arguments = ["replay"]
    for part, count in enumerate((20, 30)):
        loans = [f"loan-{part}-{number}" for number in range(count)]
        arguments += ["--scores", project.write(f"s{part}.jsonl", [score(loan) for loan in loans])]
        arguments += ["--labels", project.write(f"l{part}.jsonl", [label(loan, 0, 30) for loan in loans[3:]])]
    return arguments


def test_each_file_keeps_its_own_count_and_each_feed_its_order(project, files):
    out = project.run(*files)
    for line in ("s0.jsonl: 20 scores", "s1.jsonl: 30 scores", "l0.jsonl: 17 labels", "l1.jsonl: 27 labels"):
        assert line in out
    assert "50 loans, 44 joined to a label" in out
    stored = project.rows("SELECT loan_id FROM coverwatch.labels ORDER BY batch_id, ctid")
    expected = [f"loan-{part}-{number}" for part, count in enumerate((20, 30)) for number in range(3, count)]
    assert [row["loan_id"] for row in stored] == expected


@pytest.mark.parametrize("loan", ["loan-0-4", "loan-1-29"])
def test_a_batch_that_fails_stops_the_load_and_loading_again_completes_it(project, files, monkeypatch, loan):
    def write(connection, model_id, batch, write_batch=loading.write_batch):
        if loan in batch.labels.ids:
            raise CoverwatchError("the disk is full")
        return write_batch(connection, model_id, batch)

    with monkeypatch.context() as patch:
        patch.setattr(loading, "write_batch", write)
        outcome = project.attempt(*files)
    assert (outcome.status, outcome.err.strip()) == (1, "error: the disk is full")
    assert project.value("SELECT clock FROM models") is None
    assert "50 loans, 44 joined to a label" in project.run(*files)
